"""How long a channel that trends towards a hard limit has left.

Its rows are summed up in a few periods, which grow with the event. A line through the latest
periods' residuals is carried on until it lifts their highest readings to the limit.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from shelljax.api.events.records import TimeLeft
from shelljax.values.state import Courses, Spans

Periods = Float[np.ndarray, "periods 5"]
# Periods begin this many rows long, and double whenever there would be more than the second number.
_SHORTEST, _MOST = 4, 32
# The line goes through the later half of them, since faults speed up, and at least this many.
_FEWEST = 8
# Student's t for 99 % with that many, which leaves room for periods that resemble each other.
_STUDENT = 3.7


def none() -> Periods:
    """No row. Each period holds its count, its sums of rows and residuals, and its extremes."""
    return np.zeros((0, 5))


def add(
    periods: Periods, row: Int[np.ndarray, " rows"], readings: np.ndarray, residuals: np.ndarray
) -> Periods:
    """The periods with more rows, which count from the start of the event."""
    rows = np.column_stack([np.ones(len(row)), row, residuals, readings, -readings])
    both = np.concatenate([periods[periods[:, 0] > 0], rows])
    length = _SHORTEST << int(row[-1] // (_SHORTEST * _MOST)).bit_length()
    firsts = np.flatnonzero(np.diff(both[:, 1] / both[:, 0] // length, prepend=-1))
    sums, extremes = np.add.reduceat(both[:, :3], firsts), np.maximum.reduceat(both[:, 3:], firsts)
    return np.hstack([sums, extremes])


def _estimate(periods: Periods, now: int, limit: float, way: int) -> Float[np.ndarray, " 3"]:
    """The likely, fewest and most rows from the event's row `now` to the first crossing.

    The `way` to the limit is up (1) or down (-1). Without a trend that way, all three are NaN.
    """
    unknown = np.full(3, np.nan)
    count, rows, residuals, highest, lowest = periods[-max(len(periods) // 2, _FEWEST) :].T
    extremes, limit = highest if way > 0 else lowest, way * limit
    if extremes[-1] > limit:
        return np.zeros(3)
    if len(count) < _FEWEST:
        return unknown
    rows, residuals = rows / count, way * residuals / count
    middle, level = (np.average(part, weights=count) for part in (rows, residuals))
    spread = np.sum(count * (rows - middle) ** 2)
    slope = np.sum(count * (rows - middle) * residuals) / spread
    line = level + slope * (rows - middle)
    error = _STUDENT * np.sqrt(np.sum(count * (residuals - line) ** 2) / (len(rows) - 2) / spread)
    if not slope > error:
        return unknown
    # The conditions and the noise carry a period's highest reading this far above the line.
    lifts = np.quantile(extremes - line, [0.5, 1, 0])
    left = (limit - level - lifts) / (slope + error * np.array([0, 1, -1])) - (now - middle)
    return np.maximum(left, 0)


def time_left(
    spans: Spans,
    courses: Courses,
    rows: Int[np.ndarray, " assets"],
    channels: Sequence[str],
    hard_limits: Float[np.ndarray, "channels 2"],
) -> list[TimeLeft | None]:
    """For each event, the soonest of its channels that lean towards a hard limit, if any.

    `rows` are those that each asset has had.
    """
    found = defaultdict(list)
    lines = {key: line for line, key in enumerate(zip(spans.asset, spans.start, strict=True))}
    for asset, start, channel, _, padded in zip(*courses, strict=True):
        line, periods = lines.get((asset, start)), padded[padded[:, 0] > 0]
        if line is None or not len(periods):
            continue
        way = 1 if periods[-1, 2] > 0 else -1
        if np.isfinite(limit := float(hard_limits[channel, int(way > 0)])):
            left = _estimate(periods, rows[asset] - 1 - start, limit, way)
            hours = (spans.end_time[line] - spans.start_time[line]) / np.timedelta64(1, "h")
            pace, unit = (hours / (spans.end[line] - start), "hours") if hours > 0 else (1, "rows")
            likely, earliest, latest = (pace * left).tolist()
            found[line].append(TimeLeft(channels[channel], limit, likely, earliest, latest, unit))
    return [
        min(found[line], key=lambda one: np.nan_to_num(one.estimate, nan=np.inf), default=None)
        for line in range(len(spans.asset))
    ]
