"""Events that many assets open together: the weather or the grid, rather than a machine."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shelljax.api.events.records import Event
from shelljax.values.batch import NO_TIME
from shelljax.values.stacks import join, take
from shelljax.values.state import MARKS, EventTable, Traces

# Like events are together if all are on at one moment, give or take this many rows,
_SLACK = 3
# and began within this many of `event_gap`: most of a day of ten-minute rows, by default.
_GAPS = 5
# A fleet remembers this many closed events that were brief, and as many others, so that the user
# can still give a verdict on them. Each asset has an equal part, and at least the second number.
_REMEMBERED, _BY_AN_ASSET, _BRIEF = 1000, 4, 3


class Rule(NamedTuple):
    """A fleet's assets, its `event_gap`, and its seconds between rows or NaN."""

    assets: Sequence[str]
    gap: int
    interval: float

    @property
    def many(self) -> int:
        """Three, or the root of the fleet's size, which false alarms seldom reach together."""
        return max(3, math.ceil(math.sqrt(len(self.assets))))


def traces(events: EventTable) -> Traces:
    """Each event's span, and the channels that stand out at its peak."""
    spans, peaks = events.spans, events.peaks
    own = np.nan_to_num(peaks.excess)
    evidence = np.where(np.isnan(peaks.excess), 0, peaks.evidence)
    sizes = np.where(np.abs(own).max(axis=1, keepdims=True) > 1, own, evidence)
    sizes = np.pad(sizes, ((0, 0), (0, max(MARKS - sizes.shape[1], 0))))
    channels = np.argsort(-np.abs(sizes), axis=1, kind="stable")[:, :MARKS]
    sizes = np.take_along_axis(sizes, channels, axis=1)
    marks = (channels + 1) * np.sign(sizes) * (2 * np.abs(sizes) >= np.abs(sizes[:, :1]))
    when = spans.start, spans.end, spans.start_time, spans.end_time
    return Traces(spans.asset, *when, marks.astype(np.int32))


def remember(before: Traces, closed: EventTable, assets: int) -> Traces:
    """The traces of each asset's latest closed events."""
    if not len(closed.spans.asset):
        return before
    both = join([before, traces(closed)])
    kind = 2 * both.asset + (both.end - both.start < _BRIEF)
    order = np.lexsort((-both.start, kind))
    rank = np.arange(len(order)) - np.searchsorted(kind[order], kind[order])
    return take(both, order[rank < max(_REMEMBERED // assets, _BY_AN_ASSET)])


def _moments(found: Traces, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Starts and ends in rows: of the clock if there is one, or else of each asset's stream."""
    if not rule.interval > 0:
        return found.start.astype(float), found.end.astype(float)
    start, end = (
        np.where(np.isnat(time), row, time.view(np.int64) / (1e6 * rule.interval))
        for time, row in ((found.start_time, found.start), (found.end_time, found.end))
    )
    return start, np.maximum(end, start)


def _groups(found: Traces, rule: Rule, many: int) -> np.ndarray:
    """A number for each event, the same within a group, or -1."""
    (start, end), group = _moments(found, rule), np.full(len(found.asset), -1)
    lines, slots = np.nonzero(found.marks)
    marks = found.marks[lines, slots]
    order = np.lexsort((start[lines], marks))
    for like in np.split(lines[order], np.flatnonzero(np.diff(marks[order])) + 1):
        firsts = np.searchsorted(start[like], start[like] - _GAPS * rule.gap)
        stops = np.searchsorted(start[like], start[like], "right")
        for at in np.flatnonzero((stops - firsts >= many) & (stops == np.arange(len(like)) + 1)):
            near = like[firsts[at] : at + 1]
            on = near[end[near] + _SLACK >= start[like[at]]]
            if len(on) >= many and len(np.unique(found.asset[on])) >= many:
                joined = np.unique(group[on][group[on] >= 0])
                if len(joined) > 1:
                    group[np.isin(group, joined)] = joined[0]
                group[on] = joined[0] if len(joined) else group.max() + 1
    return group


def _sharers(found: Traces, rule: Rule, count: int) -> list[tuple[str, ...]]:
    """The assets that share each of the first `count` events."""
    group, members = _groups(found, rule, rule.many), defaultdict(set)
    for number, asset in zip(group.tolist(), found.asset.tolist(), strict=True):
        members[number].add(asset)
    names = {n: tuple(rule.assets[a] for a in sorted(own)) for n, own in members.items() if n >= 0}
    return [names.get(number, ()) for number in group[:count].tolist()]


def shared_by(
    events: EventTable, closed: Traces, elsewhere: EventTable, rule: Rule
) -> list[tuple[str, ...]]:
    """The assets that share each of these events, given those closed and those open elsewhere."""
    if len(rule.assets) < rule.many or not len(events.spans.asset):
        return [()] * len(events.spans.asset)
    own, rest = traces(events), join([closed, traces(elsewhere)])
    starts, theirs, reach = (
        np.sort(_moments(own, rule)[0]),
        _moments(rest, rule)[0],
        _GAPS * rule.gap,
    )
    near = np.searchsorted(starts, theirs - reach) < np.searchsorted(
        starts, theirs + reach, "right"
    )
    return _sharers(join([own, take(rest, near)]), rule, len(own.asset))


def _of_events(events: Sequence[Event], rule: Rule) -> Traces:
    positions, numbers = {name: at for at, name in enumerate(rule.assets)}, {}  # type: ignore[var-annotated]
    marks = np.zeros((len(events), MARKS), np.int32)
    for line, event in enumerate(events):
        most = max((abs(one.share) for one in event.channels), default=0)
        for slot, one in enumerate(event.channels[:MARKS] if event.kind != "stuck" else ()):
            number = numbers.setdefault(one.channel, len(numbers) + 1)
            # Shares are squares, so this is half the largest channel, as in `traces`.
            if 4 * abs(one.share) >= most > 0:
                marks[line, slot] = math.copysign(number, one.share)
    rows = np.array([(positions[e.asset or ""], e.start, e.end) for e in events], int).reshape(
        -1, 3
    )
    times = np.array([(e.start_time, e.end_time) for e in events], NO_TIME.dtype).reshape(-1, 2)
    (asset, start, end), (start_time, end_time) = rows.T, np.ascontiguousarray(times.T)
    return Traces(asset, start, end, start_time, end_time, marks)


def gathered(events: Sequence[Event], rule: Rule) -> list[Event]:
    """Events from many results, each with its sharers among them all.

    A result knows only the past, and little of it: an asset's file may come after another's.
    """
    if len(rule.assets) < rule.many:
        return list(events)
    found = _sharers(_of_events(events, rule), rule, len(events))
    return [
        replace(event, shared_by=names) if len(names) > len(event.shared_by) else event
        for event, names in zip(events, found, strict=True)
    ]


def together(events: Sequence[Event], rule: Rule) -> list[list[int]]:
    """The positions of the shared events among these, by what they share."""
    shared = [at for at, event in enumerate(events) if event.shared_by]
    groups = defaultdict(list)
    numbers = _groups(_of_events([events[at] for at in shared], rule), rule, 2).tolist()
    for at, number in zip(shared, numbers, strict=True):
        groups[number if number >= 0 else -1 - at].append(at)
    return list(groups.values())
