"""Where events open, grow and close: a batch's alarms, joined to the events of the stream."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from shelljax.api.events import behaviour, escalating, peaks, siblings
from shelljax.api.events.causes import FOR_EVER, Cause, Router, Trail
from shelljax.api.events.escalating import Rules
from shelljax.model.diagnosis.faults import SUMS
from shelljax.model.monitor import State, Status
from shelljax.values.batch import NO_TIME, Batch, Columns
from shelljax.values.stacks import join, take
from shelljax.values.state import (
    Announcements,
    Causes,
    Courses,
    EventTable,
    Latest,
    Peaks,
    Spans,
    Stream,
    Stuck,
    Traces,
    Verdicts,
)


def start(state: State, assets: int, columns: Columns, faults: int = 0) -> Stream:
    """A stream that has seen no row."""
    rows, times, scores = np.zeros(0, np.int64), np.full(0, NO_TIME), np.zeros(0, np.float32)
    x, y = np.zeros((0, len(columns.conditions.sources))), np.zeros((0, len(columns[1].names)))
    flags, cells, narrow = np.zeros(0, bool), y.astype(bool), y.astype(np.float32)
    codes = y.astype(np.int8)
    worst = Peaks(rows, times, scores, scores, scores, x, y, narrow, narrow, narrow, codes, codes)
    events = EventTable(
        Spans(rows, rows, times, flags, rows, times, rows, flags),
        worst,
        Causes(cells, cells, rows, flags, rows, rows, rows, y, np.zeros((0, 3, x.shape[1]))),
        np.zeros((0, faults, SUMS)),
        Announcements(*(part[:, None] for part in (rows, times, rows.astype(np.int8), rows))),
        worst,
    )
    rows_seen, last_time = np.zeros(assets, np.int64), np.full(assets, NO_TIME)
    recent, latest = behaviour.none(y.shape[1]), Latest.blank(assets, columns)
    others = Stuck.none(), Traces.none(), Courses.none(), np.zeros((assets, 2))
    return Stream(state, rows_seen, last_time, events, recent, latest, *others)


def carry_over(stream: Stream, state: State, sources: np.ndarray, columns: Columns) -> Stream:
    """The stream of other assets: each continues the one that `sources` names, or starts at -1."""
    known = sources >= 0
    moved_to = np.full(len(stream.rows), -1)
    moved_to[sources[known]] = np.flatnonzero(known)
    spans = stream.open.spans._replace(asset=moved_to[stream.open.spans.asset])
    events = take(stream.open._replace(spans=spans), spans.asset >= 0)
    rows, times = stream.rows[sources] * known, np.where(known, stream.last_time[sources], NO_TIME)
    latest = take(join([stream.latest, Latest.blank(1, columns)]), sources)
    recent, *others = (
        take(part._replace(asset=moved_to[part.asset]), moved_to[part.asset] >= 0)
        for part in (stream.behaviour, stream.stuck, stream.closed, stream.courses)
    )
    misfit = stream.misfit[sources] * known[:, None]
    return Stream(state, rows, times, events, recent, latest, *others, misfit)  # type: ignore[call-arg]


def follow(
    stream: Stream, state: State, batch: Batch, verdicts: Verdicts, rules: Rules
) -> tuple[Stream, EventTable, np.ndarray]:
    """The stream after the batch, its assets' events, and which of those are still open."""
    rows, last_time = stream.rows.copy(), stream.last_time.copy()
    rows[batch.assets] += batch.lengths
    if batch.time is not None:
        latest = np.fmax.reduce(batch.padded_time(), axis=1, initial=NO_TIME)
        last_time[batch.assets] = np.fmax(last_time[batch.assets], latest)
    if not len(verdicts.details.row) and not len(stream.open.spans.asset):
        after = stream._replace(state=state, rows=rows, last_time=last_time)
        return after, stream.open, np.zeros(0, bool)

    routed, scored = _route(stream.open, batch, verdicts, rules)
    members = np.array([member for member, _, _ in routed], int)
    causes, still_open = [one[1] for one in routed], np.array([one[2] for one in routed], bool)
    told, courses = escalating.follow(stream, batch, verdicts.details, routed, rules)
    table = _tabulate(stream, batch, verdicts, causes, told, scored[members])
    others = take(stream.open, ~np.isin(stream.open.spans.asset, batch.assets))
    going = [(m, c, s) for (m, c, on), s in zip(routed, table.spans.start, strict=True) if on]
    recent = behaviour.follow(stream.behaviour, going, batch, verdicts.details, rules.models)
    going_on = _trimmed(join([others, take(table, still_open)]))
    closed = stream.closed
    if not still_open.all():
        closed = siblings.remember(closed, take(table, ~still_open), len(rows))
    same = stream.latest, stream.stuck
    after = Stream(state, rows, last_time, going_on, recent, *same, closed, courses, stream.misfit)
    order = np.lexsort((table.spans.start, table.spans.asset))
    return after, take(table, order), still_open[order]


def _trimmed(events: EventTable) -> EventTable:
    """The events without room for announcements that none of them has."""
    most = (events.announcements.priority > 0).sum(axis=1).max(initial=1)
    return events._replace(announcements=take(events.announcements, np.s_[:, :most]))


def _route(
    carried: EventTable, batch: Batch, verdicts: Verdicts, rules: Rules
) -> tuple[list[tuple[int, Cause, bool]], np.ndarray]:
    """Each event's member, its cause and whether it stays open; and each member's scored rows."""
    details, scored = verdicts.details, ~np.isnan(verdicts.severity)
    at = details.member, details.row
    if batch.elapsed is not None and (outages := np.isinf(batch.elapsed)).any():
        scored = scored + outages * FOR_EVER
    clock = np.cumsum(scored, axis=1)[at]
    centre = rules.models.conditions.centre[batch.assets[details.member]]
    conditions = np.clip(details.conditions - centre, -1e100, 1e100)
    trail = Trail(clock, conditions, details.excess, details.shows)

    resumed, member_of = defaultdict(list), np.full(len(rules.ranges), -1)
    member_of[batch.assets] = np.arange(len(batch.assets))
    for line, member in enumerate(member_of[carried.spans.asset].tolist()):
        if member >= 0:
            so_far = int(carried.spans.alarms[line])
            resumed[member].append(Cause.resumed(carried.causes, line, so_far))

    alarms = np.flatnonzero(verdicts.status[at] == Status.ALARM)
    sizes = np.abs(details.excess[alarms])
    alarm, channel = np.nonzero(sizes > 1)
    channel = channel[np.lexsort((-sizes[alarm, channel], alarm))]
    cuts = pairwise(np.searchsorted(alarm, np.arange(len(alarms) + 1)).tolist())
    channels, lasts = channel.tolist(), details.lasts[alarms[alarm], channel].tolist()
    leads = np.abs(details.evidence[alarms]).argmax(axis=1)

    edges = np.searchsorted(details.member, np.arange(len(batch.assets) + 1))
    routers = {}
    for member in sorted({*resumed, *details.member[alarms].tolist()}):
        lines, ranges = range(edges[member], edges[member + 1]), rules.ranges[batch.assets[member]]
        routers[member] = Router(trail, lines, ranges, rules.gap, resumed[member])
    lists = (part.tolist() for part in (details.member[alarms], alarms, clock[alarms], leads))
    for member, line, tick, lead, (a, b) in zip(*lists, cuts, strict=True):
        lasting = {channels[cell] for cell in range(a, b) if lasts[cell]}
        routers[member].take(line, tick, channels[a:b], lasting, lead)

    counts, routed = scored.sum(axis=1), []
    for member, router in routers.items():
        going = router.finish(int(counts[member]))
        routed += [(member, cause, cause in going) for cause in router.all]
    return routed, counts


def _tabulate(
    stream: Stream,
    batch: Batch,
    verdicts: Verdicts,
    causes: list[Cause],
    announced: Announcements,
    now: np.ndarray,
) -> EventTable:
    """The events of these causes, each at the clock `now`."""
    if not causes:
        return take(stream.open, slice(0))
    owned, beside = np.zeros((2, len(causes), stream.open.causes.owned.shape[1]), bool)
    for line, cause in enumerate(causes):
        owned[line, cause.channels] = beside[line, list(cause.beside)] = True
    facts = [
        (
            c.lasting,
            c.opened,
            c.latest,
            c.quiet,
            c.carried,
            c.alarms,
            len(c.rows),
            [*c.channels, -1][0],
        )
        for c in causes
    ]
    lasting, opened, latest, quiet, carried, alarms, counts, opener = np.array(facts, np.int64).T
    sums = (np.array([getattr(cause, part) for cause in causes]) for part in ("excess", "shown"))
    told = Causes(owned, beside, opener, lasting > 0, now - opened, now - latest, quiet, *sums)

    lines = np.array([line for cause in causes for line in cause.rows], int)
    own = peaks.Alarms(lines, counts, owned, carried, announced)
    spans, worst, quoted = peaks.follow(stream, batch, verdicts, own)
    likeness = np.zeros((len(causes), *stream.open.likeness.shape[1:]))
    if likeness.size:
        likeness[carried >= 0] = stream.open.likeness[carried[carried >= 0]]
        events = np.repeat(np.arange(len(causes)), counts)
        np.add.at(likeness, events, verdicts.details.likeness[lines])
    return EventTable(spans._replace(alarms=alarms), worst, told, likeness, announced, quoted)
