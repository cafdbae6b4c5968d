"""Each event's span, its peak, and the row whose figures it quotes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from shelljax.model.diagnosis.channels import HARD_LIMIT, IMPOSSIBLE, SHEWHART
from shelljax.values.batch import NO_TIME, Batch
from shelljax.values.stacks import pick, take
from shelljax.values.state import ADVISORY, Announcements, Details, Peaks, Spans, Stream, Verdicts


class Alarms(NamedTuple):
    """Some events, whose new alarms are these `lines` of a batch's details, `counts` each.

    `owned` marks their channels. `carried` is each one's line among the stream's events, or -1.
    """

    lines: np.ndarray
    counts: np.ndarray
    owned: np.ndarray
    carried: np.ndarray
    announcements: Announcements


def own_priorities(details: Details, lines: np.ndarray, owned: np.ndarray) -> np.ndarray:
    """The priorities of an event's channels in some of its alarms, and 0 for other channels."""
    at_fault = np.abs(details.excess[lines]) > 1
    # Channels that move together may each be far off, with none at fault beside the others.
    alone = ~(at_fault & ~owned).any(axis=1, keepdims=True)
    return np.where(np.where(at_fault, owned, alone), details.priority[lines], 0)


def most_at_fault(*cells: np.ndarray) -> np.ndarray:
    """In each row the channel beyond a hard limit, or else the worst of the highest priority.

    The `cells` are `chart`, the event's own priorities, `excess` and `evidence`.
    """
    chart, priority, excess, evidence = cells
    sizes = np.where(np.abs(excess) > 1, np.abs(excess), 0)
    crossed = (chart == HARD_LIMIT) & (priority > 0)
    return np.lexsort((np.abs(evidence), sizes, priority, crossed))[:, -1]


def leading(told: Announcements, peaks: Peaks) -> np.ndarray:
    """Each event's first channel: the one that opened it, until it passes advisory."""
    worst = most_at_fault(peaks.chart, peaks.priority, peaks.excess, peaks.evidence)
    return np.where(told.priority.max(axis=1) > ADVISORY, worst, told.channel[:, 0])


def _merit(
    quoting: bool, told: Announcements, spans: Spans, event: np.ndarray, *cells: np.ndarray
) -> np.ndarray:
    """How well rows of these events would do as the peak, or as the row to quote.

    The peak shows the event's priority and kind, and the quoted row shows its first channel too.
    The `cells` are the rows' `chart`, own priorities and `excess`.
    """
    (chart, priority, excess), opener = cells, told.channel[event, 0]
    at = np.arange(len(event)), opener
    as_it_opened = (chart[at] == IMPOSSIBLE) == spans.impossible[event]
    at_fault = np.abs(excess[at]) > 1
    advisory = np.where(opener >= 0, 2 * as_it_opened + quoting * at_fault, 0)
    urgent = priority.max(axis=1) + ((chart == HARD_LIMIT) & (priority > 0)).any(axis=1)
    return np.where(told.priority.max(axis=1)[event] > ADVISORY, urgent, advisory)


def follow(
    stream: Stream, batch: Batch, verdicts: Verdicts, own: Alarms
) -> tuple[Spans, Peaks, Peaks]:
    """The spans, peaks and quoted rows of these events, from their earlier alarms and new ones."""
    details, (lines, counts, owned, carried, told) = verdicts.details, own
    event, grown = np.repeat(np.arange(len(counts)), counts), counts > 0
    member, row = at = details.member[lines], details.row[lines]
    sizes = np.abs(details.excess[lines])
    foreign = (sizes > 1) & ~owned[event]
    most, shared = np.where(foreign, 0, sizes).max(axis=1), foreign.any(axis=1)
    # Beside another event, the shell's verdict on a row says nothing about this one.
    severity = np.where(shared, most, np.maximum(most, verdicts.severity[at]))
    first, last = (np.cumsum(counts) - counts)[grown], np.cumsum(counts)[grown] - 1
    position = stream.rows[batch.assets[member]] + row

    def time(chosen: np.ndarray) -> np.ndarray:
        if batch.time is None:
            return np.full(len(chosen), NO_TIME)
        return pick(batch.time, member[chosen], row[chosen])

    def after(old: PyTree, new: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: np.concatenate([a, b.astype(a.dtype)]), old, new)

    charts = details.chart[lines[first]]
    spike = (((charts == SHEWHART) | (charts >= HARD_LIMIT)) & owned[grown]).any(axis=1)
    sudden = verdicts.sudden[at][first] & (spike | ~shared[first])
    opener, each = told.channel[grown, 0], np.arange(len(first))
    sudden |= (opener >= 0) & (charts[each, opener] == HARD_LIMIT)
    impossible = (opener >= 0) & (charts[each, opener] == IMPOSSIBLE)
    starts, ends = (position[first], time(first)), (position[last], time(last))
    new = Spans(batch.assets[member[first]], *starts, sudden, *ends, counts[grown], impossible)

    # Each event has a line among the carried ones, or among those with new alarms, or in both.
    fresh = len(stream.open.spans.asset) + np.cumsum(grown) - 1
    early, late = np.where(carried >= 0, carried, fresh), np.where(grown, fresh, carried)
    both = after(stream.open.spans, new)
    spans = take(both, early)._replace(end=both.end[late], end_time=both.end_time[late])

    excess = np.where(foreign, np.nan, details.excess[lines])
    priority = own_priorities(details, lines, owned[event])
    urgent = told.priority.max(axis=1) > ADVISORY

    def size(
        quoting: bool, which: np.ndarray, score: np.ndarray, severity: np.ndarray
    ) -> np.ndarray:
        """An average peaks after the rows that made it, so an urgent event quotes by the score."""
        return np.where(quoting & urgent[which] & ~np.isnan(score), score, severity)

    def best(quoting: bool, earlier: Peaks) -> Peaks:
        """Each event's row of the highest merit, and among those the largest."""
        merit = _merit(quoting, told, spans, event, details.chart[lines], priority, excess)
        sizes = size(quoting, event, verdicts.score[at], severity)
        peak = np.lexsort((-sizes, -merit, event))[first]
        top, line = (member[peak], row[peak]), lines[peak]
        numbers = verdicts.score[top], verdicts.trend[top], severity[peak]
        cells = (details.conditions, details.responses, details.expected, details.evidence)
        found = position[peak], time(peak), *numbers, *take(cells, line), excess[peak]
        rows = after(earlier, Peaks._make([*found, details.chart[line], priority[peak]]))
        charted, every = (rows.chart, rows.priority, rows.excess), np.arange(len(counts))
        old, young = (_merit(quoting, told, spans, every, *take(charted, i)) for i in (early, late))
        before, now = (size(quoting, every, rows.score[i], rows.severity[i]) for i in (early, late))
        better = (young > old) | (young == old) & (now > before)
        return take(rows, np.where(better, late, early))

    return spans, best(False, stream.open.peaks), best(True, stream.open.quoted)
