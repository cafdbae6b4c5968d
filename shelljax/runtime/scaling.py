"""Users' units to float32 and back, and how finely each channel is recorded."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SAMPLED_ROWS = 4096
# Rounding is recognized from this many readings; by chance they would not all be round.
ROUND_READINGS = 16


class Scale(NamedTuple):
    """A column is (value - centre) / spread on the device. `resolution` is its smallest step."""

    centre: Float[np.ndarray, "*assets columns"]
    spread: Float[np.ndarray, "*assets columns"]
    resolution: Float[np.ndarray, "*assets columns"]


def _step_of_constant(value: float) -> float:
    """Twice the rounding that text, or a change between float32 and float64, can bring."""
    step = 1e-12 * abs(value)
    if not 1e-37 < abs(value) < 1e38:
        return step
    narrow = np.float32(value)
    if float(narrow) == value and float(f"{value:.9g}") != value:
        # Such a long decimal was a float32 already, and the true value may be either side of it.
        return 1.01 * float(np.spacing(abs(narrow)))
    return step + 2.02 * abs(float(narrow) - value)


def measure(rows: Float[np.ndarray, "rows columns"]) -> Scale:
    """Each column's median, central range and step, none of which a few wild values can move."""
    if not len(rows):
        rows = np.full((1, rows.shape[1]), np.nan)
    if len(rows) > _SAMPLED_ROWS:
        rows = rows[np.linspace(0, len(rows) - 1, _SAMPLED_ROWS).astype(int)]
    ordered = np.sort(np.where(np.isfinite(rows), rows, np.nan).T.astype(float, order="C"), axis=1)
    last = np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0)
    column = np.arange(len(ordered))

    def central(skipped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ordered[column, skipped], ordered[column, last - skipped]

    centre = np.nan_to_num(ordered[column, last // 2])
    with np.errstate(over="ignore", invalid="ignore"):
        (low, high), (least, most) = central(last // 50), central(np.minimum(2, last // 2))
        spread = np.where(high > low, high - low, most - least)
        steps = np.diff(ordered, axis=1)
        step = np.where(steps > 0, steps, np.inf).min(axis=1, initial=np.inf)
    varies = (spread > 0) & np.isfinite(spread)
    step[~varies] = [_step_of_constant(value) for value in centre[~varies].tolist()]
    return Scale(centre, np.where(varies, spread, 1), step)


def to_device(values: np.ndarray, centre: np.ndarray, spread: np.ndarray, out: np.ndarray) -> None:
    """Centre in float64, which float32 could not do to a large offset, and scale into `out`."""
    troubles: list[str] = []
    with np.errstate(all="call", invalid="ignore", call=lambda kind, _: troubles.append(kind)):
        narrow = centre.astype(values.dtype)
        np.subtract(values, narrow if np.array_equal(narrow, centre) else centre, out=out)
        out *= (1 / spread).astype(out.dtype)
    if not troubles:
        return
    # Some cells left float32's range on the way. The others keep their bits, as in any other tile.
    with np.errstate(all="ignore"):
        # A finite reading too large for float32 is garbage to alarm on, not a missing cell.
        largest = np.finfo(out.dtype).max
        exact = np.clip((values - centre) / spread, -largest, largest)
        lost = np.isfinite(values) & ~np.isclose(out, exact, rtol=1e-6, atol=0)
        out[lost] = exact[lost]


def _on_grid(values: np.ndarray, grid: np.ndarray | float) -> np.ndarray:
    steps = values / grid
    return (np.abs(steps - np.round(steps)) < 2e-3) & (np.abs(steps) < 1e11)


def finest_that_matters(noise: np.ndarray, scale: Scale) -> np.ndarray:
    """The finest decimal grid that would add to a channel's noise and is coarser than its own."""
    with np.errstate(divide="ignore"):
        return 10.0 ** np.ceil(np.log10(np.maximum(np.maximum(noise, 4 * scale.resolution), 1e-12)))


def suspects(first: Float[np.ndarray, "assets rows channels"], grid: np.ndarray) -> np.ndarray:
    """Channels whose first readings all lie on their grid: a cheap screen for `rounding`."""
    with np.errstate(over="ignore", invalid="ignore"):
        return (_on_grid(first, grid[:, None]) | ~np.isfinite(first)).all(axis=1) & (grid <= 1)


def rounding(
    readings: Float[np.ndarray, " rows"], finest: float, centre: float, span: float
) -> float:
    """The decimal grid that a channel is now rounded to, or 0 if it is as fine as it was."""
    readings = readings[np.abs(readings) < 1e11 * finest]
    if len(readings) < ROUND_READINGS:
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
