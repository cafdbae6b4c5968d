"""`shelljax backtest`."""

from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import flags, outputs, settings, terminal
from shelljax.errors import InputError

if TYPE_CHECKING:
    from shelljax.backtesting.plan import Plan
    from shelljax.cli.history import History


@terminal.unrepeated()
def backtest(
    data: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="All the rows, oldest file first.")
    ],
    fit_until: Annotated[
        str, typer.Option(metavar="TIME", help="The end of the history. Later rows are scored.")
    ],
    lead: Annotated[
        str, typer.Option(metavar="60d", help="How long before a failure an event finds it.")
    ],
    failures: Annotated[
        Path | None,
        typer.Option(metavar="LOG", help="A table of failures, or a model or state with verdicts."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write a line for each failure."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a time line, as one HTML page.")
    ] = None,
    config: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Settings, as TOML. Give several to compare them."),
    ] = None,
    priority: Annotated[
        str, typer.Option(metavar="LEVEL", help="The least priority that finds a failure.")
    ] = "advisory",
    exclude: flags.Exclude = None,
    *,
    columns: dict[str, Any],
    options: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Fit on the past, and see which of the later failures would have been found."""
    import polars as pl

    from shelljax.backtesting import log, outcome
    from shelljax.backtesting.plan import Plan
    from shelljax.cli.history import History
    from shelljax.tables import TableWriter

    paths = [*dict.fromkeys(config or [])]
    outputs.check([output, report], [*data, *paths, *filter(None, [failures])])
    stems = Counter(path.stem for path in paths)
    named = {str(p) if stems[p.stem] > 1 else p.stem: p for p in paths} if paths[1:] else {}
    trials = {}
    # Whatever is wrong with the last settings is told before the first are fitted.
    for name, path in named.items() or [("", paths[0] if paths else None)]:
        given = settings.read(path).under(columns, exclude, options, reading)
        history = History(data, given)
        if not all(table.time_column for table in history.tables):
            raise InputError("A backtest needs the rows' times. Name their column in --time.")
        first = history.tables[0]
        entries = log.read(failures, given.reading, first.asset_column)
        entries = entries if history.is_fleet else log.of_one(entries, first.stem)
        plan = Plan.of(entries, fit_until, lead, priority, given.reading.get("time_format"))
        trials[name] = history, plan
    if len({history.is_fleet for history, _ in trials.values()}) > 1:
        raise InputError(
            "Some of the settings read a fleet, and others one machine. Align `asset`."
        )

    with TableWriter(output) if output else nullcontext() as writer:
        runs = {name: _run(name, *trial) for name, trial in trials.items()}
        if writer:
            frames = [run.failures.with_columns(config=pl.lit(n)) for n, run in runs.items()]
            lines = pl.concat(frames).sort("time", maintain_order=True)
            writer.write(lines if named else lines.drop("config"))
    if report:
        from shelljax.backtesting import page

        page.write(runs, report)
    for grid in (outcome.failure_grid(runs), outcome.total_grid(runs)):
        if grid[1]:
            terminal.table(*grid)
            terminal.say("")
    terminal.say(*outcome.LEGEND)
    if output or report:
        terminal.say("", "Wrote " + ", ".join(map(str, filter(None, [output, report]))))


def _run(name: str, history: "History", plan: "Plan") -> "sj.Backtest":
    from shelljax.backtesting.tally import Tally
    from shelljax.cli import rows

    counts = [0, 0]

    def earlier(chunk: Any, excluded: Any) -> tuple[Any, Any]:
        fitted = chunk.time <= plan.until
        counts[:] = counts[0] + fitted.sum(), counts[1] + (chunk.time > plan.until).sum()
        chunk, excluded = rows.select(chunk, fitted), excluded[fitted]
        for asset, at in rows.by_asset(chunk).items():
            excluded[at] |= plan.near_failure(asset, chunk.time[at])
        return chunk, excluded

    with terminal.progress(f"Fitting {name}".strip()) as show:
        try:
            model = history.fitted(show, earlier)
        except InputError as error:
            if any(counts):
                plan.require_rows(*counts)
            raise InputError(f"{name}: {error}" if name else str(error)) from None
    plan.require_rows(*counts)
    scorer, tally = rows.Scorer(model), Tally(plan, model)
    with terminal.progress(f"Scoring {name}".strip()) as show:
        for chunk in (chunk for chunks in history.read(show, scorer.modes) for chunk in chunks):
            later: Any = chunk.time > plan.until  # type: ignore[operator]
            if later.any() and (result := scorer(rows.select(chunk, later)).result) is not None:
                tally.add(result)
    scorer.warn_of_unknown()
    scorer.warn_of_unread()
    return tally.finish()
