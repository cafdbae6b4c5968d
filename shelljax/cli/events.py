"""Events as a table to keep, and as a few lines to read."""

from collections.abc import Sequence
from typing import Any

import polars as pl

import shelljax as sj
from shelljax.api.events import reasons
from shelljax.cli import terminal
from shelljax.report import quoting, ranking

_SHOWN, _SHOWN_CHANNELS = 5, 2
_HEADER = ("Event", "From", "Length", "Alarms", "Peak/limit", "Departure at the peak", "Priority")
# Fixed, so that the files of different runs have the same columns.
_WRITTEN_CHANNELS = 5
_TIME = pl.Datetime("us")
_COLUMNS: dict[str, Any] = {
    "id": pl.String,
    "asset": pl.String,
    "kind": pl.String,
    "start_time": _TIME,
    "end_time": _TIME,
    "peak_time": _TIME,
    "start": pl.Int64,
    "end": pl.Int64,
    "peak": pl.Int64,
    "alarms": pl.Int64,
    "score": pl.Float32,
    "trend": pl.Float32,
    "open": pl.Boolean,
}
_BLAME = {"channel": pl.String, "share": pl.Float32, "expected": pl.Float32, "actual": pl.Float64}
_DEPARTURE = {"departure": pl.Float32, "departure_band": pl.Float32}
_TIME_LEFT: dict[str, Any] = {"channel": pl.String, "unit": pl.String}
_TIME_LEFT |= dict.fromkeys(("estimate", "earliest", "latest"), pl.Float32)


def _blame(events: Sequence[sj.Event], fields: dict[str, Any]) -> list[pl.Series]:
    columns = []
    for rank in range(_WRITTEN_CHANNELS):
        blamed = [e.channels[rank] if rank < len(e.channels) else None for e in events]
        columns += [
            pl.Series(f"{name}_{rank + 1}", [getattr(b, name, None) for b in blamed], kind)
            for name, kind in fields.items()
        ]
    return columns


def _priorities(events: Sequence[sj.Event]) -> list[pl.Series]:
    firsts = {
        event.id: min(group, key=lambda one: one.start).id
        for group in ranking.by_cause(events)
        for event in group
    }
    texts: dict[str, Any] = {
        "priority": [event.priority for event in events],
        "reason": [event.reason for event in events],
        "escalations": ["; ".join(quoting.escalations(e)) or None for e in events],
        "recurrence_of": [None if firsts[e.id] == e.id else firsts[e.id] for e in events],
    }
    columns = [pl.Series(name, values, pl.String) for name, values in texts.items()]
    columns.append(
        pl.Series("band_1", [(*(b.band for b in e.channels), None)[0] for e in events], pl.Float32)
    )
    return columns + [
        pl.Series(f"time_left_{name}", [getattr(e.time_left, name, None) for e in events], kind)
        for name, kind in _TIME_LEFT.items()
    ]


def frame(events: Sequence[sj.Event], fleet: bool) -> pl.DataFrame:
    """One line for each event, with numbered columns for its channels.

    Readers may count columns, so a new one goes at the end.
    """
    columns = [
        pl.Series(name, [getattr(event, name) for event in events], kind)
        for name, kind in _COLUMNS.items()
        if fleet or name != "asset"
    ]
    ranks = {event.id: rank for rank, event in enumerate(ranking.worst_first(events), 1)}
    columns += [
        *_blame(events, _BLAME),
        pl.Series("rank", [ranks[event.id] for event in events], pl.Int64),
        pl.Series("severity", [event.severity for event in events], pl.Float32),
        *_blame(events, _DEPARTURE),
        pl.Series("resembles", [event.resembles for event in events], pl.String),
    ]
    if fleet:
        columns.append(pl.Series("shared_by", [len(e.shared_by) for e in events], pl.Int64))
    return pl.DataFrame([*columns, *_priorities(events)]).fill_nan(None)


def _departure(event: sj.Event, blame: sj.Blame) -> str:
    return event.reason if event.kind == "stuck" else reasons.why(blame)


def _line(recurrences: Sequence[sj.Event]) -> list[str]:
    event = recurrences[0]
    why = [f"{one.channel} {_departure(event, one)}" for one in event.channels[:_SHOWN_CHANNELS]]
    why += [f"like {event.resembles}"] if event.resembles else []
    why += [f"shared by {len(event.shared_by):,} assets"] if event.shared_by else []
    why += [f"the worst of {len(recurrences):,} like it"] if recurrences[1:] else []
    return [
        event.id,
        quoting.moment(event.start_time or event.start),
        quoting.duration(event),
        f"{event.alarms:,}",
        quoting.times(event.severity),
        ", ".join(why),
        event.priority,
    ]


def _notes(event: sj.Event) -> list[str]:
    notes = [
        f"{event.priority}: {one.channel} {event.reason}"
        for one in event.channels[:1]
        if event.reason and not event.reason.startswith(_departure(event, one))
    ]
    notes += [f"escalated: {one}" for one in quoting.escalations(event)[-_SHOWN:]]
    notes += filter(None, [quoting.outlook(event)])
    if event.open and event._idle:
        last = quoting.moment(event.end_time or event.end)
        notes.append(f"no alarm since {last}, but not yet seen to be over")
    return [f"Event {event.id}, {note}." for note in notes]


def show_worst(events: Sequence[sj.Event], least: str | None = None) -> None:
    """Print the count of events, then the worst of those that are open and of the others."""
    terminal.say("", f"Events: {len(events):,}")
    if least:
        terminal.say(f"Events under the priority {least} are left out.")
    for title, is_open in (("Open now", True), ("Closed", False)):
        if own := ranking.worst_first(event for event in events if event.open == is_open):
            groups = ranking.by_cause(own)
            more = f"; the worst {_SHOWN} by priority and size" if len(groups) > _SHOWN else ""
            terminal.say("", f"{title}: {len(own):,}{more}")
            terminal.table(_HEADER, map(_line, groups[:_SHOWN]))
            for note in (note for group in groups[:_SHOWN] for note in _notes(group[0])):
                terminal.say(note)
