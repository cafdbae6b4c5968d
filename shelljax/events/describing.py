"""Events as users read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from shelljax.values.state import EventTable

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
    """

    channel: str
    share: float
    expected: float
    actual: float
    band: float


@dataclass(frozen=True)
class Event:
    """A spell of alarms. Rows count from 0 at the start of the asset's stream.

    Attributes:
        asset: The asset's name, or None for a `Monitor`.
        start: The first row in alarm.
        end: The last row in alarm so far.
        peak: The row that was furthest over a limit.
        start_time: The time of `start`, if times were given. So are `end_time` and `peak_time`.
        alarms: The number of rows in alarm.
        score: The score at the peak.
        trend: The trend at the peak.
        kind: "sudden" if its first row was over the score's limit, "slow" if only the trend was.
        open: Whether later rows can still prolong it.
        channels: The channels to blame, worst first.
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
    channels: tuple[Blame, ...]

    @property
    def id(self) -> str:
        """The same in every result that holds this event, and when its rows are replayed."""
        return str(self.start) if self.asset is None else f"{self.asset}:{self.start}"


def describe(
    table: EventTable,
    still_open: np.ndarray,
    blame: Sequence[np.ndarray],
    assets: Sequence[str],
    channels: Sequence[str],
) -> list[Event]:
    """`blame` holds the shares, expected values and bands at the events' peaks."""
    (spans, peaks), (shares, expected, band) = table, blame
    sizes = np.where(np.isfinite(peaks.responses), np.abs(shares), 0)

    def blamed(event: int) -> tuple[Blame, ...]:
        worst = np.argsort(-sizes[event], kind="stable")[:_MOST_BLAMED]
        worst = worst[sizes[event, worst] >= _LEAST_SHARE * sizes[event].max() + 1e-12]
        parts = (shares, expected, peaks.responses, band)
        return tuple(Blame(channels[c], *(float(part[event, c]) for part in parts)) for c in worst)

    when = spans.start, spans.end, peaks.row, spans.start_time, spans.end_time, peaks.time
    what = spans.alarms, peaks.score, peaks.trend, np.where(spans.sudden, "sudden", "slow")
    columns = [part.tolist() for part in (*when, *what, still_open)]
    return [
        Event(assets[asset], *values, channels=blamed(event))  # type: ignore[misc]
        for event, (asset, *values) in enumerate(zip(spans.asset, *columns, strict=True))
    ]
