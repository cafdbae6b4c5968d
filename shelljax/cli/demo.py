"""`shelljax demo`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import shelljax as sj
from shelljax.cli import outputs, score, terminal
from shelljax.cli.fit import fit
from shelljax.errors import InputError

if TYPE_CHECKING:
    from shelljax.simulate import Fault, Run

_HISTORY_HOURS, _NEW_HOURS = 365 * 24, 90 * 24
_FILES = ("history.csv", "new.csv", "hydro.shell", "scores.csv", "events.csv", "report.html")
_LOAD, _EVENTS_A_YEAR = 0, 4
_MARKER = ".shelljax-demo"


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")] = Path(
        "shelljax-demo"
    ),
) -> None:
    """Simulate a hydroelectric unit with a repair, a drift and two faults, and look for them."""
    from shelljax import simulate

    paths = [out / name for name in _FILES]
    _claim(out, paths)
    history, new, model, scores, events, report = paths
    faults = {
        "sudden fault": simulate.Fault(300, 10, "bearing_rms_1_mm_s", stop=324),
        "repair": simulate.Fault(600, -10, "stator_winding_1_C", above=(_LOAD, 70)),
        "drift": simulate.Fault(800, 5, "guide_bearing_1_C", ramp=300),
        "slow fault": simulate.Fault(1300, 90, "thrust_bearing_1_C", ramp=860),
    }
    run = simulate.hydro_unit(_HISTORY_HOURS + _NEW_HOURS, lag=3, season=1)
    stream = run[_HISTORY_HOURS:]
    for fault in faults.values():
        stream = stream.with_fault(fault)
    _write(run[:_HISTORY_HOURS], history, 0)
    _write(stream, new, _HISTORY_HOURS)

    conditions = ",".join(run.condition_names)
    budget = "--false-events-per-year", _EVENTS_A_YEAR
    _announce("fit", history, "--conditions", conditions, *budget, "-o", model)
    options = {"false_events_per_year": budget[1]}
    fit([history], model, columns={"conditions": [conditions]}, options=options, reading={})
    _announce("score", model, new, "-o", scores, "--events", events, "--report", report)
    found = score.run(model, [new], scores, events, report, {}, {})

    terminal.say("", *(_verdict(kind, fault, found) for kind, fault in faults.items()))
    false = sum(not any(_explains(fault, event) for fault in faults.values()) for event in found)
    terminal.say(
        f"False events: {false}, in {_NEW_HOURS // 24} days.",
        f"Open {report} in a browser to see them all.",
    )


def _claim(folder: Path, paths: list[Path]) -> None:
    """Make the folder, unless it holds files of these names that an earlier demo did not write."""
    try:
        if not (folder / _MARKER).exists():
            for path in filter(Path.exists, paths):
                raise InputError(f"The demo would overwrite {path}. Give --out another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARKER).touch()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Give --out another folder."
        ) from error
    outputs.check(paths, [])


def _write(run: "Run", path: Path, first_hour: int) -> None:
    import numpy as np
    import polars as pl

    from shelljax.tables import TableWriter

    values = np.hstack([run.conditions, run.responses]).round(4)
    hours = (first_hour + np.arange(len(values))).astype("timedelta64[h]")
    frame = pl.from_numpy(values, [*run.condition_names, *run.channel_names], orient="row")
    with TableWriter(path) as writer:
        writer.write(frame.insert_column(0, pl.Series("time", np.datetime64("2023", "us") + hours)))


def _announce(*words: object) -> None:
    terminal.say("", "$ shelljax " + shlex.join(map(str, words)))


def _explains(fault: "Fault", event: "sj.Event") -> bool:
    during = event.end >= fault.start and event.start < (fault.stop or _NEW_HOURS)
    return during and any(blame.channel == fault.channels for blame in event.channels[:1])


def _verdict(kind: str, fault: "Fault", events: list["sj.Event"]) -> str:
    """What was planted, and the first event during it that blames its channel most."""
    planted = f"Planted a {kind} in {fault.channels} at hour {fault.start}"
    from shelljax.report.quoting import STEP, news

    for event in events:
        if _explains(fault, event):
            raised = [f"{what} at hour {one.row}" for what, one in news(event) if what != STEP]
            course = f"became {', then '.join(raised)}" if raised else f"stayed {event.priority}"
            return f"{planted}: event {event.id}, {event.kind}, on that channel. It {course}."
    return f"{planted}: not found."
