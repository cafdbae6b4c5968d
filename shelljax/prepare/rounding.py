"""Notice channels that come with fewer decimals than they had in the history, row by row."""

from typing import NamedTuple

import numpy as np

from shelljax.prepare.runs import since
from shelljax.values.state import Bounds, Latest

# The log odds at which round readings are no chance: once in 10¹¹ cells, or a large fleet's year.
SURE = 25.0
# What a decimal may be off by, as a share of its size, after a passage through float32.
_SLACK = 2e-7
# With more cells than this, three rows in every 64 are screened, and shorter spells can be missed.
_SCREENED = 2**21


class Rounded(NamedTuple):
    """Some (member, channel) pairs, with the evidence and the decimals at each of their rows."""

    member: np.ndarray
    channel: np.ndarray
    evidence: np.ndarray
    decimals: np.ndarray


def _on_grid(values: np.ndarray, grid: np.ndarray | float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        steps = values / grid
        return np.abs(steps - np.round(steps)) <= _SLACK * np.minimum(np.abs(steps), 1e4)


def _suspects(y: np.ndarray, grid: np.ndarray) -> np.ndarray:
    if y.size <= _SCREENED or y.shape[1] < 128:
        return np.asarray(_on_grid(y, grid[:, None]).any(axis=1))
    probes = [_on_grid(y[:, row : y.shape[1] - 2 + row : 64], grid[:, None]) for row in range(3)]
    return np.logical_and.reduce(probes).any(axis=1) | _on_grid(y[:, -1], grid)


def follow(
    y: np.ndarray,
    same: np.ndarray,
    counts: np.ndarray,
    bounds: Bounds,
    resolution: np.ndarray,
    before: Latest,
) -> Rounded:
    """Weigh the readings of (assets, rows, channels), in the rows that `counts` marks.

    Each round reading that differs from the last adds its odds, and any other starts again.
    """
    member, channel = at = np.nonzero(
        (_suspects(y, bounds.grid) | (before.evidence > 0)) & (bounds.grid <= 1)
    )
    readings, grid = y[member, :, channel].astype(float), bounds.grid[at][:, None]
    read, round_ = np.isfinite(readings) & counts[member], _on_grid(readings, grid)
    breaks, decimals = read & ~round_, np.zeros(readings.shape, np.int64)
    for places in range(round(-np.log10(grid.min(initial=1)))):
        decimals += read & round_ & ~_on_grid(readings, 10.0**-places)
    # The most decimals since the last break: each run is lifted above all those before it.
    lift = 64 * np.cumsum(breaks, axis=1)
    start = before.decimals[at][:, None]
    decimals = np.maximum(np.maximum.accumulate(decimals + lift, axis=1), start) - lift

    size = np.clip(np.abs(np.where(read, readings, 0)), grid, 1e4 * grid)
    chance = np.minimum(np.maximum(2 * _SLACK * size, resolution[at][:, None]) / grid, 1)
    odds = np.where(read & round_ & ~same[member, :, channel], -np.log(chance), 0)
    # A channel that hardly moved has but one round reading, which is just what rounding gives.
    step, centre = 10.0**-decimals, bounds.centre[at][:, None]
    moved = np.abs(readings - centre)
    nearest = (1e-7 * np.abs(centre) < moved) & (moved <= step / 2) & (step < 1)
    odds += SURE * (read & round_ & nearest & (bounds.span[at][:, None] < step))
    # Sums of quarters are exact, so any chunking gives the same.
    evidence = since(breaks, np.floor(4 * odds) / 4, before.evidence[at].astype(float))
    return Rounded(member, channel, np.minimum(evidence, SURE), decimals)
