"""Seeded random streams and the processes drawn from them."""

from enum import IntEnum

import numpy as np
from jaxtyping import Float


class Stream(IntEnum):
    """What a generator is used for.

    Separate streams keep `seed=0` independent of `unit=0`, and make a longer run start with the
    rows of a shorter one.
    """

    UNIT = 0
    CONDITIONS = 1
    NOISE = 2
    STATES = 3
    CALIBRATION = 4
    SEASONS = 5


def generator(stream: Stream, seed: int, part: int = 0) -> np.random.Generator:
    """Return the generator of one part of one stream."""
    return np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=(stream, part)))


def red_noise(
    rng: np.random.Generator, rows: int, columns: int, autocorrelation: float
) -> Float[np.ndarray, "rows columns"]:
    """Draw Gaussian AR(1) columns that have unit variance from the first row on."""
    series = rng.standard_normal((rows, columns))
    series[1:] *= np.sqrt(1 - autocorrelation**2)
    # Doubling the lag solves the recursion in a few whole-array passes instead of one per row.
    lag, weight = 1, autocorrelation
    while lag < rows and abs(weight) > np.finfo(np.float64).eps:
        series[lag:] += weight * series[:-lag]
        lag, weight = 2 * lag, weight**2
    return series
