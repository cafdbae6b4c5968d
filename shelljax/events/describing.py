"""Events as users read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from shelljax.events.ids import Id
from shelljax.values.state import EventTable, Peaks, Stuck

_MOST_BLAMED, _LEAST_SHARE = 5, 0.1


@dataclass(frozen=True)
class Blame:
    """One channel's part in an event, at the event's peak and in the channel's units.

    Attributes:
        channel: Its name.
        share: Its part of the squared distance, positive above the manifold.
        expected: What a healthy machine gives.
        actual: What this one gave.
        band: The standard deviation of healthy rows about `expected`.
        departure: What raised the alarm: how far the channel lay from what the conditions and the
            other channels imply, in that row if it is large, or else averaged over the last few.
            NaN for a model that does not score channels one by one.
        departure_band: The standard deviation of that figure on a healthy machine.
    """

    channel: str
    share: float
    expected: float
    actual: float
    band: float
    departure: float = math.nan
    departure_band: float = math.nan


@dataclass(frozen=True)
class Event:
    """The alarms of one cause. Events on different channels may overlap.

    Rows count from 0 at the start of the asset's stream.

    Attributes:
        asset: The asset's name, or None for a `Monitor`.
        start: The first row in alarm.
        end: The last row in alarm so far.
        peak: The row that was furthest over a limit.
        start_time: The time of `start`, if times were given. So are `end_time` and `peak_time`.
        alarms: The number of rows in alarm.
        score: The score at the peak.
        trend: The trend at the peak.
        kind: "sudden" if its first row was over a limit on its own, "slow" if only an average was.
            "stuck" is a sensor that repeats its reading, which by itself raises no alarm.
        open: Whether later rows can still prolong it.
        severity: How far over its limit it was at the peak; 1 is the limit.
        channels: The channel that opened it, then the others to blame, worst first.
        resembles: The name given to `learn_fault` of the fault that it is like so far, or None.
        shared_by: If many assets opened like events together, all their names, its own included.
    """

    asset: str | None
    start: int
    end: int
    peak: int
    start_time: datetime | None
    end_time: datetime | None
    peak_time: datetime | None
    alarms: int
    score: float
    trend: float
    kind: str
    open: bool
    severity: float = field(default=math.nan, kw_only=True)
    resembles: str | None = field(default=None, kw_only=True)
    shared_by: tuple[str, ...] = field(default=(), kw_only=True)
    channels: tuple[Blame, ...]

    @property
    def id(self) -> str:
        """The same in every result that holds this event, and when its rows are replayed."""
        return str(
            Id(self.asset, self.start, self.channels[0].channel if self.kind == "stuck" else None)
        )


def _shares(peaks: Peaks, of_evidence: np.ndarray) -> np.ndarray:
    """The evidence's shares, unless the event's own channels made the peak and not the shell."""
    own = np.where(np.abs(peaks.excess) > 1, peaks.excess, 0).astype(float)
    squares = own * np.abs(own)
    total = np.maximum(np.abs(squares).sum(axis=1, keepdims=True), 1)
    alone = np.abs(own).max(axis=1, keepdims=True) >= peaks.severity[:, None]
    return np.where(alone, squares / total, of_evidence)


def describe(
    table: EventTable,
    still_open: np.ndarray,
    diagnosis: Sequence[np.ndarray],
    assets: Sequence[str | None],
    channels: Sequence[str],
    resembles: Sequence[str | None],
    shared_by: Sequence[tuple[str, ...]],
) -> list[Event]:
    """`diagnosis` holds the peaks' contributions, expected values, bands, departures and theirs."""
    (spans, peaks, causes, _), (shares, expected, *sizes) = table, diagnosis
    shares = _shares(peaks, shares)
    ours = np.isfinite(peaks.responses) & (causes.owned | ~causes.beside)
    weights = np.where(ours, np.abs(shares), 0)

    worst = np.argsort(-weights, axis=1, kind="stable")[:, :_MOST_BLAMED]
    least = _LEAST_SHARE * weights.max(axis=1, keepdims=True) + 1e-12
    counts = np.take_along_axis(weights, worst, axis=1) >= least
    named = np.column_stack([causes.opener, np.where(counts, worst, -1)])
    figures = np.stack([shares, expected, peaks.responses, *sizes], axis=-1)
    figures = np.take_along_axis(figures, named[..., None], axis=1)

    def blamed(event: int) -> tuple[Blame, ...]:
        own = dict(zip(named[event].tolist(), figures[event].tolist(), strict=True))
        return tuple(Blame(channels[at], *own[at]) for at in own if at >= 0)[:_MOST_BLAMED]

    when = spans.start, spans.end, peaks.row, spans.start_time, spans.end_time, peaks.time
    what = spans.alarms, peaks.score, peaks.trend, np.where(spans.sudden, "sudden", "slow")
    columns = [part.tolist() for part in (*when, *what, still_open, peaks.severity)]
    return [
        Event(  # type: ignore[misc]
            assets[asset],
            *values,
            channels=blamed(event),
            severity=severity,
            resembles=resembles[event],
            shared_by=shared_by[event],
        )
        for event, (asset, *values, severity) in enumerate(zip(spans.asset, *columns, strict=True))
    ]


def describe_stuck(
    stuck: Stuck, still_open: np.ndarray, assets: Sequence[str | None], channels: Sequence[str]
) -> list[Event]:
    """The events of stuck sensors. Only their reading is known."""
    events, nan = [], math.nan
    for *line, is_open in zip(*(part.tolist() for part in (*stuck, still_open)), strict=True):
        asset, channel, start, start_time, end, end_time, reading = line
        when = start, end, start, start_time, end_time, start_time
        blame = Blame(channels[channel], 1.0, nan, reading, nan)
        events.append(
            Event(assets[asset], *when, end - start + 1, nan, nan, "stuck", is_open, (blame,))
        )
    return events
