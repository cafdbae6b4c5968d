"""What an event tells after its opening: each higher priority once, and each new step."""

from typing import NamedTuple

import numpy as np

from shelljax.api.events import peaks, prognosis, steps
from shelljax.api.events.causes import Cause
from shelljax.model.diagnosis.channels import HARD_LIMIT
from shelljax.values.batch import NO_TIME, Batch
from shelljax.values.stacks import join, pick, take
from shelljax.values.state import ADVISORY, Announcements, Courses, Details, Models, Stream

# An announcement is a row of the stream, its time, a priority and a channel.
Told = tuple[int, np.datetime64, int, int]


class Rules(NamedTuple):
    """What events need of a fleet: `event_gap`, the conditions' ranges, scales and hard limits."""

    gap: int
    ranges: np.ndarray
    models: Models
    hard_limits: np.ndarray


class _Teller:
    """Goes through one batch's events. Lines are those of its details."""

    def __init__(self, stream: Stream, batch: Batch, details: Details, rules: Rules) -> None:
        self._stream, self._batch, self._details, self._rules = stream, batch, details, rules
        keys = zip(*(part.tolist() for part in stream.courses[:3]), strict=True)
        self._known = {key: line for line, key in enumerate(keys)}
        self._rows = stream.rows[batch.assets[details.member]] + details.row
        self._urgent = details.priority.max(axis=1) > ADVISORY
        self.courses = [take(stream.courses, ~np.isin(stream.courses.asset, batch.assets))]

    def _told(self, line: int, priority: int, channel: int) -> Told:
        at = self._details.member[[line]], self._details.row[[line]]
        time = NO_TIME if self._batch.time is None else pick(self._batch.time, *at)[0]
        return int(self._rows[line]), time, priority, channel

    def _raises(self, cause: Cause) -> list[tuple[int, int, int]]:
        """The lines at which the event's priority rises in this batch, with it and the channel."""
        details, lines = self._details, np.array(cause.rows, int)
        if not len(lines := lines[self._urgent[lines]]):
            return []
        owned = np.zeros(details.excess.shape[1], bool)
        owned[cause.channels] = True
        own = peaks.own_priorities(details, lines, owned)
        if cause.carried < 0 and lines[0] == cause.rows[0]:
            own[0] *= details.chart[lines[0]] == HARD_LIMIT
        highest = np.maximum.accumulate(np.maximum(own.max(axis=1), ADVISORY))
        rises = np.diff(highest, prepend=ADVISORY) > 0
        at = lines[rises]
        cells = details.chart[at], own[rises], details.excess[at], details.evidence[at]
        parts = at, highest[rises], peaks.most_at_fault(*cells)
        return list(zip(*(part.tolist() for part in parts), strict=True))

    def _steps(self, member: int, start: int, cause: Cause, stays: bool) -> list[tuple[int, int]]:
        """Follow the event's channels once they last, and give each step's line and channel."""
        details, asset, alarms = (
            self._details,
            int(self._batch.assets[member]),
            np.array(cause.rows, int),
        )
        first, stop = np.searchsorted(details.member, [member, member + 1])
        stop, found = stop if stays else max([first - 1, *cause.rows[-1:]]) + 1, []
        for channel in cause.channels:
            known = self._known.get((asset, start, channel))
            since = first if known is not None else cause.lasts_from.get(channel, stop)
            lines = since + np.flatnonzero(~np.isnan(details.adjusted[since:stop, channel]))
            values = details.adjusted[lines, channel].astype(float)
            if known is not None:
                memory, periods = (part[known] for part in self._stream.courses[3:])
            elif len(lines):
                memory, periods = steps.start(values[0]), prognosis.none()
            else:
                continue
            if len(lines):
                # A step that is about to raise the channel's priority is told when it does.
                may = np.isin(lines, alarms) & ~details.rising[lines, channel]
                memory, told = steps.scan(memory, values, may)
                found += [(line, channel) for line in lines[told].tolist()]
            if stays:
                if len(lines) and np.isfinite(self._rules.hard_limits[channel]).any():
                    periods = self._lengthened(periods, asset, start, channel, lines)
                self.courses.append(
                    take(Courses(*map(np.asarray, (asset, start, channel, memory, periods))), None)
                )
        return found

    def _lengthened(
        self, periods: np.ndarray, asset: int, start: int, channel: int, lines: np.ndarray
    ) -> np.ndarray:
        centre, spread, _ = take(self._rules.models.responses, (asset, channel))
        readings = self._details.responses[lines, channel].astype(float)
        residuals = readings - (centre + spread * self._details.expected[lines, channel])
        return prognosis.add(periods, self._rows[lines] - start, readings, residuals)

    def tell(self, member: int, cause: Cause, stays: bool) -> list[Told]:
        """All that an event has told so far."""
        opener, raises = [*cause.channels, -1][0], self._raises(cause)
        if cause.carried >= 0:
            before = take(self._stream.open.announcements, cause.carried)
            told = [one for one in zip(*before, strict=True) if one[2]]
            if told[0][2] == ADVISORY:
                # The channel that opened the event may since have been muted or accepted.
                told[0] = (*told[0][:3], opener)
        elif raises and raises[0][0] == cause.rows[0]:
            told = [self._told(*raises[0])]
        else:
            told = [self._told(cause.rows[0], int(ADVISORY), opener)]
        stepped = self._steps(member, int(told[0][0]), cause, stays) if cause.lasting else []
        news = [(line, -priority, channel) for line, priority, channel in raises]
        for line, negated, channel in sorted(news + [(line, 0, at) for line, at in stepped]):
            row, _, priority, _ = told[-1]
            # Channels that step together are one piece of news.
            if -negated > priority or (not negated and self._rows[line] - row > self._rules.gap):
                told.append(self._told(line, max(-negated, priority), channel))
        return told


def follow(
    stream: Stream,
    batch: Batch,
    details: Details,
    routed: list[tuple[int, Cause, bool]],
    rules: Rules,
) -> tuple[Announcements, Courses]:
    """The announcements of these events, and the courses after the batch.

    Each event is given by its member, its cause, and whether it stays open.
    """
    teller = _Teller(stream, batch, details, rules)
    told = [teller.tell(*event) for event in routed]
    shape, kinds = (len(told), max(map(len, told), default=1)), stream.open.announcements
    table = Announcements(*(np.zeros(shape, part.dtype) for part in kinds))
    places = np.arange(shape[1]) < np.array([*map(len, told)], int)[:, None]
    for at, column in enumerate(table):
        column[places] = [one[at] for own in told for one in own]
    return table, join(teller.courses)
