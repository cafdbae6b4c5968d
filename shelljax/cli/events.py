"""Events as a table to keep, and as a few lines to read."""

from collections.abc import Sequence
from typing import Any

import polars as pl

import shelljax as sj
from shelljax.cli import terminal

_SHOWN, _SHOWN_CHANNELS = 5, 3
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


def frame(events: Sequence[sj.Event], fleet: bool) -> pl.DataFrame:
    """One line for each event, with numbered columns for its channels, worst first."""
    columns = [
        pl.Series(name, [getattr(event, name) for event in events], kind)
        for name, kind in _COLUMNS.items()
        if fleet or name != "asset"
    ]
    for rank in range(_WRITTEN_CHANNELS):
        blamed = [e.channels[rank] if rank < len(e.channels) else None for e in events]
        columns += [
            pl.Series(f"{name}_{rank + 1}", [getattr(b, name, None) for b in blamed], kind)
            for name, kind in _BLAME.items()
        ]
    return pl.DataFrame(columns).fill_nan(None)


def _line(event: sj.Event) -> list[str]:
    ends = ((event.start_time, event.start), (event.end_time, event.end))
    blamed = (
        f"{blame.channel} {blame.actual:.5g} (expected {blame.expected:.5g})"
        for blame in event.channels[:_SHOWN_CHANNELS]
    )
    return [
        event.id,
        *(f"row {row}" if time is None else str(time) for time, row in ends),
        event.kind,
        f"{event.alarms:,}",
        ", ".join(blamed),
    ]


def show_worst(events: Sequence[sj.Event]) -> None:
    """Print the count of events, and those with the most rows in alarm."""
    more = f"; the {_SHOWN} with the most alarms:" if len(events) > _SHOWN else ""
    terminal.say("", f"Events: {len(events):,}{more}")
    if events:
        worst = sorted(events, key=lambda event: (-event.alarms, -event.score))[:_SHOWN]
        terminal.table(("Event", "From", "To", "Kind", "Alarms", "At the peak"), map(_line, worst))
