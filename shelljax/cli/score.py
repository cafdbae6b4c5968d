"""`shelljax score`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import flags, info, outputs, terminal
from shelljax.cli import reading as files


def score(
    model: flags.ModelPath,
    data: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="New data, oldest file first.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write each row's scores."),
    ] = None,
    events: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the events.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a report, as one HTML page.")
    ] = None,
    exclude: flags.Exclude = None,
    priority: flags.Priority = None,
    *,
    options: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Score files of new data. The model file is left as it is."""
    least = flags.least_priority(priority)
    run(model, data, output, events, report, options, reading, exclude or (), least)


@contextmanager
def _ahead(items: Iterator[Any]) -> Iterator[Iterator[Any]]:
    """The same items, each made on another thread while the one before it is in use."""
    with ThreadPoolExecutor(1) as pool:

        def in_order() -> Iterator[Any]:
            coming = pool.submit(next, items, None)
            while (item := coming.result()) is not None:
                coming = pool.submit(next, items, None)
                yield item

        yield in_order()


def run(
    path: Path,
    data: list[Path],
    scores_path: Path | None,
    events_path: Path | None,
    report_path: Path | None,
    options: dict[str, Any],
    reading: dict[str, Any],
    exclude: Sequence[str] = (),
    least: str | None = None,
) -> list["sj.Event"]:
    """Do the command's work, and return the events of the `least` priority and above."""
    from shelljax.api.events import siblings
    from shelljax.api.result import sibling_rule
    from shelljax.cli import events
    from shelljax.cli.periods import Periods
    from shelljax.cli.rows import Scorer
    from shelljax.report.ranking import at_least
    from shelljax.tables import TableWriter

    written = [scores_path, events_path, report_path]
    outputs.check(written, [path, *data])
    model = sj.load(path)
    if options:
        model.adjust(**options)
    scorer, recalled = Scorer(model), files.recall(model, reading)
    tables = files.open_files(data, reading, model)
    for table in tables:
        for name in scorer.columns:
            table.find(name, text=name in scorer.modes.columns)
    periods = Periods(exclude, tables, recalled.get("time_format"))
    page = sj.report.Report(model, title=path.stem) if report_path else None
    if page:
        page._least = least

    counts: Counter[str] = Counter()
    found: dict[str, sj.Event] = {}
    with ExitStack() as stack:
        show = stack.enter_context(terminal.progress("Scoring"))
        scores, log = (stack.enter_context(TableWriter(p)) if p else None for p in written[:2])
        for table in tables:
            if scores:
                scores.section(reverse=table.newest_first)
            chunks = files.chunks(table, scorer.columns, show, tables, scorer.modes)
            # Reading, scoring and writing each work on a chunk of their own.
            chunks = stack.enter_context(_ahead(periods.outside(chunks)))
            for scored in stack.enter_context(_ahead(map(scorer, chunks))):
                frame = scored.frame()
                counts.update(dict(frame["status"].value_counts().iter_rows()))
                if scores:
                    scores.write(frame, scored.chunk.row if table.shuffled else None)
                if scored.result is not None:
                    found.update((event.id, event) for event in scored.result.events())
                    if page:
                        page.add(scored.result, scored.conditions, scored.responses)
        ordered = sorted(found.values(), key=lambda event: (event.asset or "", event.start))
        if isinstance(model, sj.Fleet):
            ordered = siblings.gathered(ordered, sibling_rule(model._live.fitted))
        ordered = [event for event in ordered if at_least(event.priority, least)]
        if log:
            log.write(events.frame(ordered, isinstance(model, sj.Fleet)))
    scorer.warn_of_unknown()
    scorer.warn_of_unread()
    periods.warn_of_unused()
    if page and report_path:
        page.write(report_path)

    terminal.table(
        ("Status", "Rows", "Share"),
        ((name, f"{n:,}", f"{100 * n / counts.total():.2f} %") for name, n in counts.most_common()),
    )
    events.show_worst(ordered, least)
    if stale := info.staleness(model):
        terminal.say("", *stale)
    if any(written):
        terminal.say("", "Wrote " + ", ".join(map(str, filter(None, written))))
    return ordered
