"""`shelljax accept`, `verdict` and `mute`, and how any request reaches a file or its watch."""

from pathlib import Path
from typing import Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import info, terminal, versions
from shelljax.cli import reading as files
from shelljax.errors import InputError, listing, suggestion

File = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model, or a watch's state. It is rewritten.")
]
_Files = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[FILE]...", help="The files in which `score` found it, if any."),
]


def accept(
    model: File,
    event: Annotated[str, typer.Argument(metavar="EVENT", help="The id of an open event.")],
    data: _Files = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take its accept back.")] = False,
    *,
    signed: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Take an open event's present behaviour for normal."""
    from shelljax.cli import checkpoint

    if undo or not data:
        return submit(model, {"undo_accept" if undo else "accept": event} | signed)
    with checkpoint.edited(model) as loaded:
        loaded.accept(_standing(scored(sj.load(model), data, reading), event), **signed)
    return terminal.say(f"Accepted event {event} in {model}")


def verdict(
    model: File,
    event: Annotated[str, typer.Argument(metavar="EVENT", help="Its id. It may be closed.")],
    word: Annotated[str, typer.Argument(metavar="real|false|expected", help="What it was.")],
    data: _Files = None,
    *,
    signed: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Record what an event turned out to be. `refit` and `backtest` use that."""
    from shelljax.cli import checkpoint

    if not data:
        return submit(model, {"verdict": word, "event": event} | signed)
    with checkpoint.edited(model) as loaded:
        if event not in (found := scored(sj.load(model), data, reading)):
            raise InputError(
                f"These files have no event {event}. They have: {listing(found) or 'none'}."
            )
        loaded.verdict(found[event], word, **signed)
    return terminal.say(f"Event {event} is recorded as {word} in {model}")


def submit(path: Path, request: dict[str, Any]) -> None:
    """Have the watch that is using the file carry out the request, or else do so here."""
    from shelljax.cli import checkpoint
    from shelljax.values.decisions import signed

    # The author is whoever asks, and not whoever runs the watch.
    request = request | {"author": signed("", request.get("author"), "").author}
    if (said := checkpoint.passed_on(path, request)) is None:
        with checkpoint.edited(path) as loaded:
            said = carry_out(loaded, str(path), request)
    terminal.say(said)


def carry_out(model: "sj.Monitor | sj.Fleet", name: str, request: dict[str, Any]) -> str:
    """Do what a request asks, and say what was done."""
    signed = {key: request[key] for key in ("author", "note") if key in request}
    if "change" in request:
        return versions.carry_out(model, name, request)
    if "verdict" in request:
        model.verdict(request["event"], request["verdict"], **signed)
        return f"Event {request['event']} is recorded as {request['verdict']} in {name}"
    if "undo_accept" in request:
        model.accept(request["undo_accept"], undo=True, **signed)
        return f"Event {request['undo_accept']} is no longer accepted in {name}"
    if "accept" in request:
        if not any(info.as_fleet(model).rows_seen.values()):
            raise InputError(
                f"{name} holds no open event. If `score` found event {request['accept']}, add the "
                "files that it was given."
            )
        model.accept(request["accept"], **signed)
        return f"Accepted event {request['accept']} in {name}"
    known = model.channels
    names = files.listed(request["mute"], known)
    for text in (n for n in names if n not in known and ":" not in n):
        raise InputError(f"{name} has no channel {text!r}.{suggestion(text, known)}")
    model.mute(names, undo=request["undo"], **signed)
    return f"Muted in {name}: {listing(model.options['mute']) or 'nothing'}"


def scored(
    spare: "sj.Monitor | sj.Fleet", data: list[Path], reading: dict[str, Any]
) -> dict[str, "sj.Event"]:
    """The events of these files by id, as they stand at the end. The model's stream goes on."""
    from shelljax.cli.rows import Scorer

    scorer = Scorer(spare)
    events: dict[str, sj.Event] = {}
    tables = files.open_files(data, reading, spare)
    with terminal.progress("Scoring") as show:
        for table in tables:
            for chunk in files.chunks(table, scorer.columns, show, tables, scorer.modes):
                if (result := scorer(chunk).result) is not None:
                    events |= {event.id: event for event in result.events()}
    return events


def _standing(events: dict[str, "sj.Event"], wanted: str) -> "sj.Event":
    if wanted not in (standing := [name for name, event in events.items() if event.open]):
        closed = "That one is closed. " if wanted in events else ""
        raise InputError(
            f"No event {wanted} is open at the end of these files. {closed}"
            f"Open then: {listing(standing) or 'none'}."
        )
    return events[wanted]


def mute(
    model: File,
    channels: Annotated[
        list[str], typer.Argument(metavar="CHANNEL...", help="Names, or ASSET:NAME.")
    ],
    undo: Annotated[bool, typer.Option("--undo", help="Score these channels again.")] = False,
    *,
    signed: dict[str, Any],
) -> None:
    """Stop scoring some channels, and using them to score the others."""
    submit(model, {"mute": channels, "undo": undo} | signed)
