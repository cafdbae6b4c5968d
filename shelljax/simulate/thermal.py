"""What a healthy machine does beyond its present conditions: it lags them, and has seasons."""

import numpy as np
from jaxtyping import Float

from shelljax.simulate.draws import Stream, generator


def lagged(
    settled: Float[np.ndarray, "rows channels"], lags: Float[np.ndarray, " channels"]
) -> Float[np.ndarray, "rows channels"]:
    """Follow the settled values with a first-order lag, in rows. The first row has settled."""
    slow = np.flatnonzero(lags)
    if not len(slow):
        return settled
    weight = np.exp(-1 / lags[slow])
    series = settled[:, slow]
    series[1:] *= 1 - weight
    # Doubling the step solves the recursion in a few whole-array passes instead of one per row.
    step = 1
    while step < len(series) and weight.max() > np.finfo(np.float64).eps:
        series[step:] += weight * series[:-step]
        step, weight = 2 * step, weight**2
    followed = settled.copy()
    followed[:, slow] = series
    return followed


def seasons(
    rows: int, amplitude: Float[np.ndarray, " channels"], year: float, unit: int
) -> Float[np.ndarray, "rows channels"]:
    """A sinusoid of `year` rows on each channel, with a phase that belongs to the machine."""
    phase = generator(Stream.SEASONS, unit).uniform(0, 2 * np.pi, len(amplitude))
    return amplitude * np.sin(2 * np.pi * np.arange(rows)[:, None] / year + phase)
