"""What a backtest found, as tables and as text."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from shelljax._signatures import without_private_fields
from shelljax.api.events.records import Escalation, Event
from shelljax.api.fleet import Fleet
from shelljax.api.monitor import Monitor
from shelljax.backtesting.plan import Plan
from shelljax.report.quoting import moment

FAILURES: dict[str, Any] = {
    "time": pl.Datetime("us"),
    "found": pl.Boolean,
    "lead_days": pl.Float64,
    **dict.fromkeys(("priority", "channel", "asset", "note", "event"), pl.String),
    **dict.fromkeys(("warning_lead_days", "critical_lead_days", "chance"), pl.Float64),
    "already_open": pl.Boolean,
    "watched_days": pl.Float64,
}
TOTALS: dict[str, Any] = {
    "priority": pl.String,
    "failures": pl.Int64,
    "found": pl.Int64,
    "by_chance": pl.Float64,
    "p_value": pl.Float64,
    "needless": pl.Int64,
    "needless_per_year": pl.Float64,
    "time_in_alarm": pl.Float64,
}
Grid = tuple[list[str], list[list[str]]]
LEGEND = (
    "By chance: what the same lead times find when they are placed at random. "
    "p: how often that does as well.",
    "Needless events, for each asset, and the time in alarm count only away from logged failures.",
)


@without_private_fields
@dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` found. `str` gives it as text.

    Attributes:
        failures: A line for each failure after the history, in time order: its `time`, whether it
            was `found`, and the first announcement's `lead_days`, `priority` and `channel`.
        totals: A line for each priority and those above it: the failures `found` beside those that
            would be `by_chance`, the `needless_per_year` of an asset, and the `time_in_alarm`.
        events: All the events after the history.
        model: The monitor or the fleet that was fitted, with its stream at the end of the rows.
    """

    failures: pl.DataFrame
    totals: pl.DataFrame
    events: tuple[Event, ...] = field(repr=False)
    model: Monitor | Fleet = field(repr=False)
    _plan: Plan = field(repr=False)
    _ends: Mapping[str | None, tuple[Any, Any]] = field(repr=False)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a page that shows it all on one time line, as one file that needs no network."""
        from shelljax.backtesting import page

        page.write({"": self}, path)

    def __str__(self) -> str:
        blocks = []
        for header, rows in (failure_grid({"": self}), total_grid({"": self})):
            widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
            lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))
            blocks += ["\n".join(lines)] if rows else []
        return "\n\n".join([*blocks, "\n".join(LEGEND)])


def announcements(event: Event) -> list[Escalation]:
    """An event's opening, and then its escalations."""
    lead = event.channels[0].channel if event.channels else ""
    opening = event._opening or Escalation(event.start, event.start_time, "advisory", lead)
    return [opening, *event.escalations]


def _ahead(days: float) -> str:
    return f"{days:.1f} d" if days >= 2 else f"{24 * days:.1f} h"


def _finding(line: Mapping[str, Any]) -> str:
    if not line["found"]:
        why = ", though an event was open" if line["already_open"] else ""
        return f"missed{why}" if line["chance"] is not None else "not watched"
    text = f"{_ahead(line['lead_days'])} ahead: {line['priority']} on {line['channel']}"
    for name in ("critical", "warning"):
        if (days := line[f"{name}_lead_days"]) is not None:
            return text if name == line["priority"] else f"{text}; {name} {_ahead(days)} ahead"
    return text


def _without_blanks(header: Sequence[str], rows: list[list[str]]) -> Grid:
    kept = [at for at in range(len(header)) if any(row[at] for row in rows)]
    return [header[at] for at in kept], [[row[at] for at in kept] for row in rows]


def failure_grid(runs: Mapping[str, Backtest]) -> Grid:
    """A line for each failure, and a column for each run."""
    rows = [
        [moment(own[0]["time"]), own[0]["asset"] or "", own[0]["note"], *map(_finding, own)]
        for own in zip(*(run.failures.to_dicts() for run in runs.values()), strict=True)
    ]
    names = [name or "First announcement" for name in runs]
    return _without_blanks(["Failure", "Asset", "Note", *names], rows)


def total_grid(runs: Mapping[str, Backtest]) -> Grid:
    """A line for each priority and run."""
    rows = []
    for own in zip(*(run.totals.rows() for run in runs.values()), strict=True):
        for name, (priority, count, found, chance, p, _, rate, share) in zip(
            runs, own, strict=True
        ):
            odds = [f"{found} of {count}", f"{chance:.1f}", f"{p:.2g}"] if count else [""] * 3
            cost = ["-"] * 2 if None in (rate, share) else [f"{rate:.1f}", f"{100 * share:.2f} %"]
            rows.append([priority, name, *odds, *cost])
    header = "At least", "Settings", "Found", "By chance", "p", "Needless a year", "Time in alarm"
    return _without_blanks(header, rows)
