"""From the table of events to the records that users read."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shelljax.api.events import reasons
from shelljax.api.events.peaks import leading
from shelljax.api.events.records import PRIORITIES, Blame, Escalation, Event
from shelljax.values.state import EventTable, Peaks, Stuck

_MOST_BLAMED, _LEAST_SHARE = 5, 0.1


def _shares(peaks: Peaks, of_evidence: np.ndarray) -> np.ndarray:
    """The evidence's shares, unless the event's own channels made the peak and not the shell."""
    own = np.where(np.abs(peaks.excess) > 1, peaks.excess, 0).astype(float)
    squares = own * np.abs(own)
    total = np.maximum(np.abs(squares).sum(axis=1, keepdims=True), 1)
    alone = np.abs(own).max(axis=1, keepdims=True) >= peaks.severity[:, None]
    return np.where(alone, squares / total, of_evidence)


class Context(NamedTuple):
    """The names of a fleet's assets and channels, and what else it knows of its channels.

    `constant` is by asset and channel. `directions` and `hard_limits` are by channel.
    """

    assets: Sequence[str | None]
    channels: Sequence[str]
    constant: np.ndarray
    directions: Sequence[int]
    hard_limits: np.ndarray
    added: Sequence[str]


def _blamed(table: EventTable, figures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The channels that each event names, padded with -1, and the figures of their `Blame`."""
    _, peaks, causes, _, told, _ = table
    shares = _shares(peaks, figures[..., 0])
    ours = np.isfinite(peaks.responses) & (causes.owned | ~causes.beside)
    weights = np.where(ours, np.abs(shares), 0)
    worst = np.argsort(-weights, axis=1, kind="stable")[:, :_MOST_BLAMED]
    least = _LEAST_SHARE * weights.max(axis=1, keepdims=True) + 1e-12
    counts = np.take_along_axis(weights, worst, axis=1) >= least
    named = np.column_stack([leading(told, peaks), np.where(counts, worst, -1)])
    figures = np.concatenate([shares[..., None], figures[..., 1:]], axis=-1)
    return named, np.take_along_axis(figures, named[..., None], axis=1)


def describe(
    table: EventTable,
    still_open: np.ndarray,
    figures: tuple[np.ndarray, np.ndarray],
    context: Context,
    **more: Sequence[Any],
) -> list[Event]:
    """`figures` are each channel's, as in a `Blame`: at the peaks, and in the quoted rows.

    `more` has other fields of the events, by name.
    """
    (spans, peaks, *_, quoted), channels = table, context.channels
    named, at_peak = (part.tolist() for part in _blamed(table, figures[0]))
    announced = [part.tolist() for part in table.announcements]

    def graded(event: int, asset: int, kind: str) -> dict[str, Any]:
        own = dict(zip(named[event], at_peak[event], strict=True))
        own.pop(-1, None)
        first = next(iter(own), 0)
        peak, quote = (Blame(channels[first], *one[event, first].tolist()) for one in figures)
        opening, *later = (
            Escalation(row, time, PRIORITIES[priority], channels[at if at >= 0 else first])
            for row, time, priority, at in zip(*(part[event] for part in announced), strict=True)
            if priority
        )
        priority, shown = [opening, *later][-1].priority, quoted
        urgent, constant = priority != "advisory", bool(context.constant[asset, first])
        if urgent and not abs(reasons.bands(quote)) > abs(reasons.bands(peak)):
            quote, shown = peak, peaks
        if own and not urgent:
            own[first] = [*own[first][:-2], quote.departure, quote.departure_band]
        blamed = tuple(Blame(channels[at], *own[at]) for at in own)[:_MOST_BLAMED]
        chart, at_fault = int(shown.chart[event, first]), not abs(shown.excess[event, first]) <= 1
        facts = reasons.Facts(
            chart, at_fault, constant, tuple(context.hard_limits[first]), context.added
        )
        broken = spans.impossible[event] and not urgent
        size = reasons.bands(quote) if blamed and not (constant or broken) else 0.0
        return {
            "kind": "sensor" if broken else kind,
            "channels": blamed,
            "priority": priority,
            "escalations": tuple(later),
            "reason": reasons.reason(quote, facts, urgent) if blamed else "",
            "_opening": opening,
            "_idle": int(table.causes.idle[event] * still_open[event]),
            "_quoted": None if urgent else (int(quoted.row[event]), quoted.time[event].item()),
            "_size": abs(size),
            "_harmless": not urgent and size * context.directions[first] < 0,
        }

    when = spans.start, spans.end, peaks.row, spans.start_time, spans.end_time, peaks.time
    what = spans.alarms, peaks.score, peaks.trend, np.where(spans.sudden, "sudden", "slow")
    columns = [part.tolist() for part in (spans.asset, *when, *what, still_open, peaks.severity)]
    return [
        Event(
            context.assets[asset],
            *values,
            open=is_open,  # type: ignore[misc]
            severity=severity,
            **graded(event, asset, kind),
            **{name: part[event] for name, part in more.items()},
        )
        for event, (asset, *values, kind, is_open, severity) in enumerate(
            zip(*columns, strict=True)
        )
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
        what = end - start + 1, nan, nan, "stuck", is_open, (blame,)
        events.append(Event(assets[asset], *when, *what, reason=f"stuck at {reading:.6g}"))
    return events
