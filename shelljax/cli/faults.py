"""`shelljax learn-fault` and `shelljax forget-fault`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import answers, info, terminal
from shelljax.cli import reading as files
from shelljax.errors import InputError, listing, suggestion

_Name = Annotated[str, typer.Argument(metavar="NAME", help="What to call the fault.")]


def learn_fault(
    model: answers.File,
    name: _Name,
    data: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Data that holds it, oldest file first.")
    ],
    period: Annotated[
        list[str] | None,
        typer.Option(metavar="START..END", help="Times (or rows) of a spell. Repeatable."),
    ] = None,
    event: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="An event that `score` finds in the files. Repeatable."),
    ] = None,
    on: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="In a fleet, the assets that had it in the periods."),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Learn a fault's signature, from periods, events, or whole files of it."""
    from shelljax.cli import checkpoint

    with checkpoint.edited(model) as loaded:
        events = []
        if event:
            found = answers.scored(sj.load(model), data, reading)
            for wanted in set(event) - found.keys():
                raise InputError(
                    f"These files have no event {wanted}. They have: {listing(found) or 'none'}."
                )
            events = [found[wanted] for wanted in event]
        spells = list(_spells(loaded, data, reading, period or [], events, on or []))
        info.as_fleet(loaded)._teach(name, spells)
    terminal.say(f"Known faults in {model}: {listing(loaded.faults, len(loaded.faults))}")


def _spells(
    model: "sj.Monitor | sj.Fleet",
    data: list[Path],
    reading: dict[str, Any],
    periods: list[str],
    events: list["sj.Event"],
    on: list[str],
) -> Iterator[tuple[Any, ...]]:
    """Each asset's chosen rows in each chunk, as `Fleet.learn_fault` takes them."""
    import numpy as np

    from shelljax.cli import rows
    from shelljax.cli.periods import Periods

    fleet, scorer, recalled = info.as_fleet(model), rows.Scorer(model), files.recall(model, reading)
    chosen = files.listed(on, fleet.assets)
    for asset in set(chosen) - set(fleet.assets if model is fleet else ()):
        raise InputError(f"The model has no asset {asset!r}.{suggestion(asset, scorer.assets)}")
    tables = files.open_files(data, reading, model)
    spans = Periods(periods, tables, recalled.get("time_format"), "--period")
    seen, width, heard = fleet.rows_seen, len(model.conditions), set()
    with terminal.progress("Reading") as show:
        for table in tables:
            chunks = files.chunks(table, scorer.columns, show, tables, scorer.modes)
            for chunk, inside in spans.marked(chunks):
                for label, at in rows.by_asset(chunk).items():
                    if label not in scorer.assets:
                        continue
                    asset = label if model is fleet else fleet.assets[0]
                    row, seen[asset] = seen[asset] + np.arange(len(at)), seen[asset] + len(at)
                    wanted = inside[at] | (not periods and not events)
                    wanted &= not chosen or asset in chosen
                    heard |= {asset} if wanted.any() else set()
                    for one in (one for one in events if (one.asset or "") == label):
                        wanted |= (row >= one.start) & (row <= one.end)
                    if wanted.any():
                        own = rows.select(chunk, at[wanted])
                        x = scorer.modes.decode(own.values[:, :width], model.conditions)
                        time = None if own.time is None else [own.time]
                        yield [asset], [x] if width else None, [own.values[:, width:]], None, time
    spans.warn_of_unused()
    if len(heard) > 1 and not chosen:
        raise InputError(
            f"These rows are of {len(heard)} assets. Say with --on which had the fault."
        )


def forget_fault(model: answers.File, name: _Name) -> None:
    """Drop a known fault. `shelljax info` lists them."""
    from shelljax.cli import checkpoint

    with checkpoint.edited(model) as loaded:
        loaded.forget_fault(name)
    terminal.say(f"Known faults in {model}: {listing(loaded.faults, len(loaded.faults)) or 'none'}")
