"""What a fit's residuals say of its set-up: how it does on later rows, and what it has missed."""

import numpy as np
from jaxtyping import Float, Int

from shelljax.values.state import Trial

Cells = Float[np.ndarray, "rows channels"]
# Later rows are counted if they lie further off than all but this share of the earlier ones.
USUAL = 0.01
# With fewer rows than the first on either side there is no trial. The second settle its figures.
_FEWEST_ROWS, _ENOUGH_ROWS = 30, 1024
# A channel is tried as a condition in this many bins, which follow a curve with a few bends.
_BINS = 12
# At most this many channels are tried, on as many others, which bounds the cost.
_MOST_TRIED = 64
# Unless some channel explains this share of the others by a straight line, none is tried in bins.
_SHARED = 0.05


def _some(values: np.ndarray, most: int) -> np.ndarray:
    return values[:: -(-len(values) // most)]


def _size(errors: Cells) -> Float[np.ndarray, " channels"]:
    """The root mean square. The largest 1 % are capped, so that wild readings do not rule."""
    squares, seen = np.nan_to_num(errors) ** 2, (~np.isnan(errors)).sum(axis=0)
    top = -1 - len(errors) // 100
    squares = np.minimum(squares, np.partition(squares, top, axis=0)[top])
    return np.sqrt(squares.sum(axis=0) / np.maximum(seen, 1))


def _standardized(errors: Cells, size: np.ndarray) -> Cells:
    return np.nan_to_num(errors / np.where(size > 0, size, np.inf))


def _drives(residuals: Cells) -> Float[np.ndarray, " channels"]:
    """`Trial.drives`, as correlation ratios. A missing condition moves many residuals together."""
    values = np.clip(_standardized(residuals, _size(residuals)), -5, 5)
    values = _standardized(values - values.mean(axis=0), values.std(axis=0))
    found, live = np.zeros(values.shape[1]), np.flatnonzero(values.any(axis=0))
    if len(live) < 2 or len(values) < _BINS * _FEWEST_ROWS / 3:
        return found
    others = _some(live, _MOST_TRIED)
    linear = (values.T @ values[:, others] / len(values)) ** 2
    linear[others, np.arange(len(others))] = 0
    if linear.mean(axis=1).max() < _SHARED:
        return found
    for channel in live[np.argsort(-linear[live].mean(axis=1))[:_MOST_TRIED]]:
        own = values[:, channel]
        bins = np.searchsorted(np.quantile(own, np.arange(1, _BINS) / _BINS), own)
        members = bins == np.unique(bins)[:, None]
        sums = members @ values[:, others[others != channel]]
        between = (sums**2 / members.sum(axis=1, keepdims=True)).sum(axis=0).mean()
        # Each bin explains one row's worth by chance.
        found[channel] = max(between - len(members), 0) / len(values)
    return found


def measure(
    row: Int[np.ndarray, " rows"],
    residuals: Cells,
    later: Int[np.ndarray, " later"],
    forward: Cells,
    step: Float[np.ndarray, " channels"],
) -> Trial:
    """From the rows' held-out `residuals`, and the `forward` errors of every second later one."""
    forward, later = forward[later >= 0], later[later >= 0]
    if len(later) < _FEWEST_ROWS:
        return Trial.none(residuals.shape[1])
    cut = np.searchsorted(row, later[0])
    with np.errstate(all="ignore"):
        parts = _some(residuals[:cut], _ENOUGH_ROWS), _some(forward, _ENOUGH_ROWS)
        # A channel that seldom leaves one reading is no surer than its rounding.
        sizes = np.maximum(np.stack([*map(_size, parts)], axis=1), step[:, None] / 2)
        before, after = (np.abs(_standardized(part, sizes[:, 0])).max(axis=1) for part in parts)
        outside = np.mean(after > np.quantile(before, 1 - USUAL))
        drives = _drives(_some(residuals, _ENOUGH_ROWS // 2))
    return Trial(np.array(len(row) - cut), np.array(outside), sizes, drives)
