"""Where events open, grow and close: a batch's alarms, joined to the events of the stream."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from shelljax.events import behaviour, siblings
from shelljax.events.causes import FOR_EVER, Cause, Router, Trail
from shelljax.model.diagnosis.channels import SHEWHART
from shelljax.model.diagnosis.faults import SUMS
from shelljax.model.monitor import State, Status
from shelljax.values.batch import NO_TIME, Batch, Columns, pick
from shelljax.values.stacks import join, take
from shelljax.values.state import (
    Causes,
    EventTable,
    Latest,
    Models,
    Peaks,
    Spans,
    Stream,
    Stuck,
    Traces,
    Verdicts,
)


class Rules(NamedTuple):
    """What tracking needs of a fleet: its `event_gap`, its conditions' ranges, and its scales."""

    gap: int
    ranges: np.ndarray
    models: Models


def start(state: State, assets: int, columns: Columns, faults: int = 0) -> Stream:
    """A stream that has seen no row."""
    rows, times, scores = np.zeros(0, np.int64), np.full(0, NO_TIME), np.zeros(0, np.float32)
    x, y = np.zeros((0, len(columns.conditions.sources))), np.zeros((0, len(columns[1].names)))
    flags, cells, narrow = np.zeros(0, bool), y.astype(bool), y.astype(np.float32)
    events = EventTable(
        Spans(rows, rows, times, flags, rows, times, rows),
        Peaks(rows, times, scores, scores, scores, x, y, narrow, narrow, narrow, y.astype(np.int8)),
        Causes(cells, cells, rows, flags, rows, rows, rows, y, np.zeros((0, 3, x.shape[1]))),
        np.zeros((0, faults, SUMS)),
    )
    rows_seen, last_time = np.zeros(assets, np.int64), np.full(assets, NO_TIME)
    recent, latest = behaviour.none(y.shape[1]), Latest.blank(assets, columns)
    return Stream(state, rows_seen, last_time, events, recent, latest, Stuck.none(), Traces.none())


def carry_over(stream: Stream, state: State, sources: np.ndarray, columns: Columns) -> Stream:
    """The stream of other assets: each continues the one that `sources` names, or starts at -1."""
    known = sources >= 0
    moved_to = np.full(len(stream.rows), -1)
    moved_to[sources[known]] = np.flatnonzero(known)
    spans = stream.open.spans._replace(asset=moved_to[stream.open.spans.asset])
    events = take(stream.open._replace(spans=spans), spans.asset >= 0)
    recent = stream.behaviour._replace(asset=moved_to[stream.behaviour.asset])
    rows, times = stream.rows[sources] * known, np.where(known, stream.last_time[sources], NO_TIME)
    latest = take(join([stream.latest, Latest.blank(1, columns)]), sources)
    stuck = stream.stuck._replace(asset=moved_to[stream.stuck.asset])
    closed = stream.closed._replace(asset=moved_to[stream.closed.asset])
    recent, stuck, closed = (take(part, part.asset >= 0) for part in (recent, stuck, closed))
    return Stream(state, rows, times, events, recent, latest, stuck, closed)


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
    table = _tabulate(stream, batch, verdicts, causes, scored[members])
    others = take(stream.open, ~np.isin(stream.open.spans.asset, batch.assets))
    going = [(m, c, s) for (m, c, on), s in zip(routed, table.spans.start, strict=True) if on]
    recent = behaviour.follow(stream.behaviour, going, batch, verdicts.details, rules.models)
    going_on = join([others, take(table, still_open)])
    closed = stream.closed
    if len(rows) > 1 and not still_open.all():
        closed = siblings.remember(closed, take(table, ~still_open))
    after = Stream(state, rows, last_time, going_on, recent, stream.latest, stream.stuck, closed)
    order = np.lexsort((table.spans.start, table.spans.asset))
    return after, take(table, order), still_open[order]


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

    # Each event has a line among the carried ones, or among those with new alarms, or in both.
    grown = np.flatnonzero(counts)
    lines = np.array([line for cause in causes for line in cause.rows], int)
    new = _of_alarms(stream.rows, batch, verdicts, lines, counts[grown], owned[grown])
    spans, peaks = jax.tree.map(
        lambda a, b: np.concatenate([a, b.astype(a.dtype)]), stream.open[:2], new
    )
    fresh = len(stream.open.spans.asset) + np.cumsum(counts > 0) - 1
    first, last = np.where(carried >= 0, carried, fresh), np.where(counts > 0, fresh, carried)
    worst = np.where(peaks.severity[last] > peaks.severity[first], last, first)
    spans = take(spans, first)._replace(
        end=spans.end[last], end_time=spans.end_time[last], alarms=alarms
    )
    likeness = np.zeros((len(causes), *stream.open.likeness.shape[1:]))
    if likeness.size:
        likeness[carried >= 0] = stream.open.likeness[carried[carried >= 0]]
        np.add.at(likeness, np.repeat(grown, counts[grown]), verdicts.details.likeness[lines])
    return EventTable(spans, take(peaks, worst), told, likeness)


def _of_alarms(
    rows_before: np.ndarray,
    batch: Batch,
    verdicts: Verdicts,
    lines: np.ndarray,
    counts: np.ndarray,
    owned: np.ndarray,
) -> tuple[Spans, Peaks]:
    """The spans and peaks of events whose alarms are these lines of the details, `counts` each."""
    details, event = verdicts.details, np.repeat(np.arange(len(counts)), counts)
    member, row = at = details.member[lines], details.row[lines]
    sizes = np.abs(details.excess[lines])
    foreign = (sizes > 1) & ~owned[event]
    own, shared = np.where(foreign, 0, sizes).max(axis=1), foreign.any(axis=1)
    # Beside another event, the shell's verdict on a row says nothing about this one.
    severity = np.where(shared, own, np.maximum(own, verdicts.severity[at]))
    first, last = np.cumsum(counts) - counts, np.cumsum(counts) - 1
    peak = np.lexsort((-severity, event))[first]

    asset = batch.assets[member]
    position = rows_before[asset] + row

    def time(chosen: np.ndarray) -> np.ndarray:
        if batch.time is None:
            return np.full(len(chosen), NO_TIME)
        return pick(batch.time, member[chosen], row[chosen])

    spike = ((details.chart[lines[first]] == SHEWHART) & owned).any(axis=1)
    sudden = verdicts.sudden[at][first] & (spike | ~shared[first])
    spans = Spans(
        asset[first], position[first], time(first), sudden, position[last], time(last), counts
    )
    top, line = (member[peak], row[peak]), lines[peak]
    return spans, Peaks(
        position[peak],
        time(peak),
        verdicts.score[top],
        verdicts.trend[top],
        severity[peak],
        details.conditions[line],
        details.responses[line],
        details.expected[line],
        details.evidence[line],
        np.where(foreign[peak], np.nan, details.excess[line]),
        details.chart[line],
    )
