"""Events as users read them."""

import math
from dataclasses import dataclass, field
from datetime import datetime

from shelljax._signatures import without_private_fields
from shelljax.api.events.ids import Id
from shelljax.model.monitor import Priority

PRIORITIES = tuple(priority.name.lower() for priority in Priority)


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
            If an event's first channel is not at fault at the peak, this is from the worst row in
            which it is. NaN for a model that does not score channels one by one.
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
class Escalation:
    """What an event told after its opening: a higher priority, or a new step on a channel.

    Attributes:
        row: The row at which it was told.
        time: That row's time, if times were given.
        priority: The event's priority from then on.
        channel: The channel that was then most at fault, or that stepped.
    """

    row: int
    time: datetime | None
    priority: str
    channel: str


@dataclass(frozen=True)
class TimeLeft:
    """How long a channel has until it crosses a hard limit, if its trend and its conditions go on.

    Attributes:
        channel: Its name.
        limit: The hard limit.
        estimate: The time from the last row scored. It is 0 once the limit is crossed, and NaN
            if the channel shows no trend towards it.
        earliest: With `latest`, an interval about the estimate.
        unit: "hours" if times were given, or else "rows".
    """

    channel: str
    limit: float
    estimate: float
    earliest: float
    latest: float
    unit: str


@without_private_fields
@dataclass(frozen=True)
class Event:
    """The alarms of one cause. Events on different channels may overlap.

    Rows count from 0 at the start of the asset's stream.

    Attributes:
        asset: The asset's name, or None for a `Monitor`.
        start: The first row in alarm.
        end: The last row in alarm so far.
        peak: The row that was furthest over a limit, of those that show its priority.
        start_time: The time of `start`, if times were given. So are `end_time` and `peak_time`.
        alarms: The number of rows in alarm.
        score: The score at the peak.
        trend: The trend at the peak.
        kind: "sudden" if its first row was over a limit on its own, "slow" if only an average was.
            "stuck" is a sensor that repeats its reading, which by itself raises no alarm.
            "sensor" is one whose reading is impossible.
        open: Whether later rows can still prolong it.
        severity: How far over its limit it was at the peak; 1 is the limit.
        channels: The channel that opened it, or past advisory the one most at fault. Then the
            others to blame, worst first.
        resembles: The name given to `learn_fault` of the fault that it is like so far, or None.
        shared_by: If many assets opened like events together, all their names, its own included.
        priority: The highest that it has reached: "advisory", "warning" or "critical".
        escalations: What it told after its opening, in order.
        reason: The figures of its first channel that give it its priority, as text.
        time_left: For an open event that leans towards a hard limit, how long that may take.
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
    priority: str = field(default="advisory", kw_only=True)
    escalations: tuple[Escalation, ...] = field(default=(), kw_only=True)
    reason: str = field(default="", kw_only=True, compare=False)
    time_left: TimeLeft | None = field(default=None, kw_only=True, compare=False)
    # How it opened; the rows since its last alarm; the row and time of an advisory departure;
    # its first channel's bands; and whether those go the way that does not matter.
    _opening: Escalation | None = field(default=None, kw_only=True, repr=False, compare=False)
    _idle: int = field(default=0, kw_only=True, repr=False, compare=False)
    _quoted: tuple[int, datetime | None] | None = field(
        default=None, kw_only=True, repr=False, compare=False
    )
    _size: float = field(default=0.0, kw_only=True, repr=False, compare=False)
    _harmless: bool = field(default=False, kw_only=True, repr=False, compare=False)

    @property
    def id(self) -> str:
        """The same in every result that holds this event, and when its rows are replayed."""
        return str(
            Id(self.asset, self.start, self.channels[0].channel if self.kind == "stuck" else None)
        )
