"""One cause, one event: which event each alarm belongs to, and when an event is over.

An event owns the channels that have been at fault in it, and takes their later alarms. A channel
that no event owns opens its own, unless it has been part of a standing one all along.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from shelljax.values.stacks import take
from shelljax.values.state import Causes

# Progress towards closing is counted in whole ticks, so that chunking cannot round it.
TICKS = 10_000
# An outage takes this many rows off the clock. No event outlasts that.
FOR_EVER = 2**40
# A lasting event must stay quiet for a multiple of its rows in alarm: the first at conditions where
# it showed, the second elsewhere. At most this many gaps: weeks of ten-minute rows, a long calm.
_PATIENCE, _MOST_GAPS = (1, 50), 200
# Like conditions lie within this many standard deviations, and this part of the history's range.
_ALIKE, _MARGIN = 2, 0.1
# A channel at this part of its limit has not recovered. Healthy ones are there in 3 % of rows.
_UNRECOVERED = 0.5
# A channel has been part of an event if its mean excess passes the first of these, which a healthy
# level seldom keeps up, plus the second over the root of the alarms, which is the mean's own noise.
_INVOLVED, _BY_CHANCE = 0.2, 0.6
# Channels of one fault pass their limits at different rows, with pauses of up to this many.
_PAUSE = 3


class Trail(NamedTuple):
    """The detailed rows of a batch. `clock` counts each asset's scored rows from 1."""

    clock: np.ndarray
    conditions: np.ndarray
    excess: np.ndarray
    shows: np.ndarray


@dataclass(eq=False)
class Cause:
    """An event while a batch is read. `rows` are its alarms in the trail, and times are clocks.

    `lasts_from` has the first of those rows in which each channel's average was over its limit.
    """

    carried: int
    opened: int
    latest: int
    excess: np.ndarray
    shown: np.ndarray
    channels: list[int] = field(default_factory=list)
    lasting: bool = False
    quiet: int = 0
    tallied: int = 0
    earlier: int = 0
    rows: list[int] = field(default_factory=list)
    beside: set[int] = field(default_factory=set)
    lasts_from: dict[int, int] = field(default_factory=dict)

    @classmethod
    def resumed(cls, causes: Causes, line: int, alarms: int) -> "Cause":
        """An open event of the stream."""
        owned, beside, opener, lasting, age, idle, quiet, excess, shown = take(causes, line)
        channels = sorted(np.flatnonzero(owned).tolist(), key=lambda channel: channel != opener)
        return cls(
            line,
            -int(age),
            -int(idle),
            excess,
            shown,
            channels,
            bool(lasting),
            int(quiet),
            earlier=alarms,
            beside=set(np.flatnonzero(beside).tolist()),
        )

    @property
    def alarms(self) -> int:
        """Its rows in alarm so far."""
        return self.earlier + len(self.rows)

    def tally(self, trail: Trail) -> None:
        """Bring the sums up to date with the alarms."""
        if rows := self.rows[self.tallied :]:
            excess, own = trail.excess[rows], np.ix_(np.array(rows), np.array(self.channels, int))
            # A wild row says no more of who is involved than one at the limit.
            self.excess = self.excess + np.clip(excess, -1, 1).sum(axis=0, dtype=float)
            at = trail.conditions[rows][
                (trail.shows[own] & (np.abs(trail.excess[own]) > 1)).any(axis=1)
            ]
            self.shown = self.shown + np.stack([at**0, at, at**2]).sum(axis=1)
            self.tallied = len(self.rows)

    def involves(self, trail: Trail) -> np.ndarray:
        """Each channel's sign if it has been part of this event, and 0 if not."""
        self.tally(trail)
        return involved(self.excess, self.alarms)


def involved(excess: np.ndarray, alarms: int) -> np.ndarray:
    """The same, from an event's sums."""
    return np.sign(excess) * (np.abs(excess) > _INVOLVED * alarms + _BY_CHANCE * alarms**0.5)


class Router:
    """Deals one asset's alarms to events. `lines` are its rows in the trail."""

    def __init__(
        self, trail: Trail, lines: range, ranges: np.ndarray, gap: int, carried: list[Cause]
    ) -> None:
        self._trail, self._lines, self._ranges, self._gap = trail, lines, ranges, gap
        self.all, self._open = list(carried), list(carried)
        self._owners: defaultdict[int, list[Cause]] = defaultdict(list)
        for cause in carried:
            for channel in cause.channels:
                self._owners[channel].append(cause)

    def take(self, line: int, clock: int, faulty: list[int], lasting: set[int], lead: int) -> None:
        """An alarm, with its `faulty` channels, worst first, and those whose average is over.

        With no channel at fault it goes to the event that owns its `lead`, or else to the latest.
        """
        if not faulty:
            cause = self._owning(lead, line, clock) or max(
                self._active(clock), key=lambda one: one.latest, default=None
            )
            return self._give(cause or self._start(clock), line, clock)
        owners = [self._owning(channel, line, clock) for channel in faulty]
        for index, channel in enumerate(faulty):
            if owners[index] is None:
                cause = self._joined(channel, line, clock, owners) or self._start(clock)
                owners[index] = cause
                if channel not in cause.channels:
                    self._owners[channel].append(cause)
                    cause.channels.append(channel)
        for channel, cause in zip(faulty, owners, strict=True):
            assert cause is not None
            if channel in lasting:
                cause.lasting = True
                cause.lasts_from.setdefault(channel, line)
            self._give(cause, line, clock)
        if len(distinct := set(owners)) > 1:
            for cause in filter(None, distinct):
                cause.beside.update(
                    c for c, o in zip(faulty, owners, strict=True) if o is not cause
                )
        return None

    def finish(self, clock: int) -> list[Cause]:
        """The events that are still open after the asset's last scored row."""
        for cause in list(self._open):
            if not self._closes(cause, clock, settle=True):
                cause.tally(self._trail)
        return self._open

    def _give(self, cause: Cause, line: int, clock: int) -> None:
        if cause.latest < clock or not cause.rows:
            cause.rows.append(line)
            cause.latest, cause.quiet = clock, 0

    def _start(self, clock: int) -> Cause:
        trail = self._trail
        excess, shown = np.zeros(trail.excess.shape[1]), np.zeros((3, trail.conditions.shape[1]))
        for cause in [one for one in self._open if not one.lasting]:
            self._closes(cause, clock - 1)
        self.all.append(cause := Cause(-1, clock, clock, excess, shown))
        self._open.append(cause)
        return cause

    def _owning(self, channel: int, line: int, clock: int) -> Cause | None:
        """An event that has paused takes a channel's alarms only if they lean the same way."""
        for cause in sorted(self._owners[channel], key=lambda one: -one.latest):
            if self._closes(cause, clock - 1):
                continue
            if clock - cause.latest <= self._gap:
                return cause
            cause.tally(self._trail)
            if cause.excess[channel] * self._trail.excess[line, channel] >= 0:
                return cause
        return None

    def _active(self, clock: int) -> list[Cause]:
        return [cause for cause in self._open if clock - cause.latest <= self._gap]

    def _joined(
        self, channel: int, line: int, clock: int, alarming: list[Cause | None]
    ) -> Cause | None:
        """The event that a newly faulty channel is part of, if any."""
        sign = np.sign(self._trail.excess[line, channel])
        for cause in reversed(self._open):
            young = clock - cause.opened <= self._gap
            if young and (cause in alarming or clock - cause.latest <= _PAUSE):
                return cause
            active = cause in alarming or clock - cause.latest <= self._gap
            if active and cause.involves(self._trail)[channel] == sign:
                return cause
        return None

    def _closes(self, cause: Cause, clock: int, *, settle: bool = False) -> bool:
        """Close the event if it has been quiet for long enough by this row."""
        closes = clock - cause.latest >= self._gap
        if cause.lasting and (closes or settle) and clock - cause.latest < FOR_EVER:
            quiet = self._quiet(cause, clock)
            closes = bool(quiet.max() >= TICKS * self._gap)
            cause.quiet = int(quiet[-1]) if settle else cause.quiet
        if closes:
            self._open.remove(cause)
            for channel in cause.channels:
                self._owners[channel].remove(cause)
        return closes

    def _quiet(self, cause: Cause, clock: int) -> np.ndarray:
        """A lasting event's progress at its last alarm or the batch's start, and at later rows.

        A change that shows only at high load is not over because the load is low, so rows count in
        full only at conditions like those where it showed.
        """
        trail, lines = self._trail, self._lines
        ends = np.searchsorted(
            trail.clock[lines.start : lines.stop], [cause.latest, clock], "right"
        )
        since = slice(*(lines.start + ends))
        if since.start == since.stop:
            return np.array([cause.quiet])
        cause.tally(trail)
        count, total, squares = cause.shown
        mean = total / np.maximum(count, 1)
        spread = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0))
        near = np.abs(trail.conditions[since] - mean) <= _ALIKE * spread + _MARGIN * self._ranges
        alike = (near | (count == 0) | (self._ranges == 0)).all(axis=1)
        patience = np.where(alike, _PATIENCE[0], _PATIENCE[1])
        wait = np.clip(patience * cause.alarms, self._gap, _MOST_GAPS * self._gap)
        ticks = np.cumsum(TICKS * self._gap // wait.astype(np.int64))
        signs = np.sign(cause.excess[cause.channels])
        lingers = (trail.excess[since][:, cause.channels] * signs > _UNRECOVERED).any(axis=1)
        return np.append(
            cause.quiet, ticks - np.maximum.accumulate(np.where(lingers, ticks, -cause.quiet))
        )
