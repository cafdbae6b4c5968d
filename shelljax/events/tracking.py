"""Where events open, grow and close: the model's flags, joined across calls."""

import jax
import numpy as np

from shelljax.model.monitor import State, Status
from shelljax.values.batch import NO_TIME, Batch, Columns, pick
from shelljax.values.stacks import take
from shelljax.values.state import EventTable, Peaks, Spans, Stream, Verdicts


def start(state: State, assets: int, columns: Columns) -> Stream:
    """A stream that has seen no row."""
    rows, times, scores = np.zeros(0, np.int64), np.full(0, NO_TIME), np.zeros(0, np.float32)
    x, y = (np.zeros((0, len(part.names))) for part in columns)
    events = EventTable(
        Spans(rows, rows, times, np.zeros(0, bool), rows, times, rows),
        Peaks(rows, times, scores, scores, x, y, y.astype(np.float32)),
    )
    return Stream(state, np.zeros(assets, np.int64), np.full(assets, NO_TIME), events)


def carry_over(stream: Stream, state: State, sources: np.ndarray) -> Stream:
    """The stream of other assets: each continues the one that `sources` names, or starts at -1."""
    known, (spans, peaks) = sources >= 0, stream.open
    moved_to = np.full(len(stream.rows), -1)
    moved_to[sources[known]] = np.flatnonzero(known)
    events = EventTable(spans._replace(asset=moved_to[spans.asset]), peaks)
    rows, times = stream.rows[sources] * known, np.where(known, stream.last_time[sources], NO_TIME)
    return Stream(state, rows, times, take(events, events.spans.asset >= 0))


def follow(
    stream: Stream, state: State, batch: Batch, verdicts: Verdicts
) -> tuple[Stream, EventTable, np.ndarray]:
    """The stream after the batch, its assets' events, and which of those are still open."""
    at = member, row = np.nonzero(verdicts.status == Status.ALARM)
    asset, peaked = batch.assets[member], verdicts.peaks[at]
    position = stream.rows[asset] + row
    time = np.full(len(row), NO_TIME) if batch.time is None else pick(batch.time, *at)
    alarms = Spans(asset, position, time, verdicts.sudden[at], position, time, np.ones_like(row))
    top = member[peaked], row[peaked]
    x, y = pick(batch.conditions, *top), pick(batch.responses, *top)
    scores = verdicts.score[top], verdicts.trend[top]
    peaks = Peaks(position[peaked], time[peaked], *scores, x, y, verdicts.evidence)
    events = _join(stream.open, EventTable(alarms, peaks), verdicts.opens[at], peaked)

    closed_at = np.full(len(stream.rows), -1)
    member, row = np.nonzero(verdicts.closes)
    np.maximum.at(closed_at, batch.assets[member], stream.rows[batch.assets[member]] + row)
    still_open = closed_at[events.spans.asset] < events.spans.end

    rows, last_time = stream.rows.copy(), stream.last_time.copy()
    rows[batch.assets] += batch.lengths
    if batch.time is not None:
        latest = np.fmax.reduce(batch.padded_time(), axis=1, initial=NO_TIME)
        last_time[batch.assets] = np.fmax(last_time[batch.assets], latest)
    own = np.isin(events.spans.asset, batch.assets)
    after = Stream(state, rows, last_time, take(events, still_open))
    return after, take(events, own), still_open[own]


def _join(
    carried: EventTable, new: EventTable, opens: np.ndarray, peaked: np.ndarray
) -> EventTable:
    """Events from those carried over, a span for each new alarm row, and the new peaks."""
    spans, peaks = jax.tree.map(lambda a, b: np.concatenate([a, b.astype(a.dtype)]), carried, new)
    old, order = np.ones(len(carried.spans.asset), bool), np.argsort(spans.asset, kind="stable")
    has_peak = np.concatenate([old, peaked])
    peak = np.where(has_peak, np.cumsum(has_peak) - 1, -1)[order]
    first = np.flatnonzero(np.concatenate([old, opens])[order])
    if not len(first):
        return carried
    pieces, last = take(spans, order), np.append(first[1:], len(order)) - 1
    events = take(pieces, first)._replace(
        end=pieces.end[last],
        end_time=pieces.end_time[last],
        alarms=np.add.reduceat(pieces.alarms, first),
    )
    return EventTable(events, take(peaks, np.maximum.reduceat(peak, first)))
