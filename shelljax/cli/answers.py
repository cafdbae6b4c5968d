"""`shelljax accept` and `shelljax mute`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import info, terminal
from shelljax.cli import reading as files
from shelljax.errors import InputError, listing, suggestion

File = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model, or a watch's state. It is rewritten.")
]


def accept(
    model: File,
    event: Annotated[str, typer.Argument(metavar="EVENT", help="The id of an open event.")],
    data: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="The files in which `score` found it, if any."),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Take an open event's present behaviour for normal."""
    from shelljax.cli import checkpoint

    if not data:
        return _answer(model, {"accept": event})
    with checkpoint.edited(model) as loaded:
        loaded.accept(_standing(scored(sj.load(model), data, reading), event))
    return terminal.say(f"Accepted event {event} in {model}")


def _answer(path: Path, request: dict[str, Any]) -> None:
    """Have the watch that is using the file carry out the request, or else do so here."""
    from shelljax.cli import checkpoint

    if (said := checkpoint.passed_on(path, request)) is None:
        with checkpoint.edited(path) as loaded:
            said = carry_out(loaded, str(path), request)
    terminal.say(said)


def carry_out(model: "sj.Monitor | sj.Fleet", name: str, request: dict[str, Any]) -> str:
    """Accept or mute, and say what was done."""
    if "accept" in request:
        if not info.open_events(model):
            raise InputError(
                f"{name} holds no open event. If `score` found event {request['accept']}, add the "
                "files that it was given."
            )
        model.accept(request["accept"])
        return f"Accepted event {request['accept']} in {name}"
    known, before = model.channels, list(model.options["mute"])
    names = files.listed(request["mute"], known)
    for channel in set(names) - set(known):
        raise InputError(f"{name} has no channel {channel!r}.{suggestion(channel, known)}")
    model.adjust(mute=[n for n in before if n not in names] if request["undo"] else before + names)
    return f"Muted in {name}: {listing(model.options['mute']) or 'nothing'}"


def scored(
    spare: "sj.Monitor | sj.Fleet", data: list[Path], reading: dict[str, Any]
) -> dict[str, "sj.Event"]:
    """The events of these files by id, as they stand at the end. The model's stream goes on."""
    from shelljax.cli.rows import Scorer

    scorer = Scorer(spare)
    events: dict[str, sj.Event] = {}
    tables = [files.open_file(path, reading, files.recall(spare, reading)) for path in data]
    with terminal.progress("Scoring") as show:
        for table in tables:
            for chunk in files.chunks(table, scorer.columns, show, tables, scorer.modes):
                if (result := scorer(chunk).result) is not None:
                    events |= {event.id: event for event in result.events()}
    return events


def _standing(events: dict[str, "sj.Event"], wanted: str) -> "sj.Event":
    if wanted not in (standing := [name for name, event in events.items() if event.open]):
        raise InputError(
            f"No event {wanted} is open at the end of these files. "
            f"Open then: {listing(standing) or 'none'}."
        )
    return events[wanted]


def mute(
    model: File,
    channels: Annotated[list[str], typer.Argument(metavar="CHANNEL...", help="Their names.")],
    undo: Annotated[bool, typer.Option("--undo", help="Score these channels again.")] = False,
) -> None:
    """Stop scoring some channels, and using them to score the others."""
    _answer(model, {"mute": channels, "undo": undo})
