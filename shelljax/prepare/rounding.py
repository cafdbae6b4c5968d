"""Notice channels that come with fewer decimals than they had in the history."""

import numpy as np
from jaxtyping import Float

from shelljax.errors import listing, warn
from shelljax.values.batch import Batch
from shelljax.values.state import Bounds

# Rounding is recognized from this many readings; by chance they would not all be round.
_ROUND_READINGS = 16


def _on_grid(values: np.ndarray, grid: np.ndarray | float) -> np.ndarray:
    steps = values / grid
    return (np.abs(steps - np.round(steps)) < 2e-3) & (np.abs(steps) < 1e11)


def _suspects(first: Float[np.ndarray, "assets rows channels"], grid: np.ndarray) -> np.ndarray:
    """Channels whose first readings all lie on their grid: a cheap screen for `_grid`."""
    with np.errstate(over="ignore", invalid="ignore"):
        return (_on_grid(first, grid[:, None]) | ~np.isfinite(first)).all(axis=1) & (grid <= 1)


def _grid(readings: Float[np.ndarray, " rows"], finest: float, centre: float, span: float) -> float:
    """The decimal grid that a channel is now rounded to, or 0 if it is as fine as it was."""
    readings = readings[np.abs(readings) < 1e11 * finest]
    if len(readings) < _ROUND_READINGS:
        return 0.0
    levels = np.unique(readings)
    for decimals in range(round(-np.log10(finest)) + 1):
        grid = 10.0**-decimals
        if not _on_grid(levels, grid).all():
            continue
        # A sensor stuck on a round number is a fault, unless rounding the history gives just that.
        if len(levels) > 1 and np.diff(levels).min() < 1.5 * grid:
            return grid
        moved = abs(levels[0] - centre)
        if len(levels) == 1 and 1e-7 * abs(centre) < moved <= grid / 2 and span < grid < 1:
            return grid
    return 0.0


def notice(bounds: Bounds, batch: Batch, channels: tuple[str, ...]) -> np.ndarray | None:
    """Each asset's and channel's rounding error, if the batch shows that it has changed."""
    members = np.flatnonzero(batch.lengths >= _ROUND_READINGS)
    if not len(members):
        return None
    assets, errors = batch.assets[members], bounds.rounding.copy()
    first = np.stack([batch.responses[member][:4] for member in members])
    for index, channel in np.argwhere(_suspects(first, bounds.grid[assets]) | (errors[assets] > 0)):
        cell, readings = (assets[index], channel), batch.responses[members[index]][:, channel]
        if errors[cell] == 0:
            errors[cell] = (
                _grid(readings, bounds.grid[cell], bounds.centre[cell], bounds.span[cell]) / 2
            )
        elif not _suspects(readings[None, :, None], bounds.grid[cell][None, None]).all():
            errors[cell] = 0
    if len(fresh := np.flatnonzero(((errors > 0) & (bounds.rounding == 0)).any(axis=0))):
        found = listing(f"{channels[c]!r} (to {2 * errors[:, c].max():g})" for c in fresh)
        warn(
            f"Rounded more coarsely than in the history: {found}. "
            "The rounding is now treated as noise."
        )
    return None if np.array_equal(errors, bounds.rounding) else errors
