"""The plain simulator: a smooth manifold of any size, with Gaussian noise."""

from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from shelljax.errors import InputError
from shelljax.simulate.checks import per_channel, require_between, require_whole
from shelljax.simulate.draws import Stream, generator, red_noise
from shelljax.simulate.run import Run
from shelljax.simulate.thermal import lagged, seasons


def machine(
    rows: int,
    channels: int = 8,
    conditions: int = 1,
    *,
    noise: ArrayLike = 0.1,
    autocorrelation: float = 0.0,
    irrelevant: int = 0,
    dwell: int = 1,
    lag: ArrayLike = 0.0,
    season: ArrayLike = 0.0,
    year: int = 8760,
    seed: int = 0,
    unit: int = 0,
) -> Run:
    """Simulate a healthy machine whose channels are `a sin(k · conditions + phase)`.

    Each channel has its own phase, amplitude `a` from 0.75 to 1.25, and wave vector `k` of random
    direction and length from 2.5 to 3.5 radians. Conditions are independent and uniform in [0, 1].

    Args:
        rows: The length of the history.
        channels: The number of responses, named `channel_0` and so on.
        conditions: The number of conditions that matter. With 0 the manifold is a point.
        noise: The noise standard deviation: one number, or one per channel.
        autocorrelation: The correlation of a channel's noise between successive rows (AR(1)).
        irrelevant: Extra conditions that affect nothing. They come last.
        dwell: The rows for which the conditions hold before they are drawn again.
        lag: The time constant, in rows, with which a channel follows its conditions: one number,
            or one per channel. 0 follows at once.
        season: The amplitude, in noise standard deviations, of a yearly swing that no condition
            explains: one number, or one per channel.
        year: The rows in a year.
        seed: Draws the conditions and the noise.
        unit: Picks the machine, that is, the manifold.

    >>> run = machine(500, channels=20, conditions=2)
    >>> run.conditions.shape, run.responses.shape
    ((500, 2), (500, 20))
    """
    require_whole(0, rows=rows, conditions=conditions, irrelevant=irrelevant, seed=seed, unit=unit)
    require_whole(1, channels=channels, dwell=dwell, year=year)
    require_between(-1, 1, autocorrelation=autocorrelation)
    deviation = per_channel("noise", noise, channels)
    if (deviation < 0).any():
        raise InputError("noise is negative: give standard deviations of 0 or more.")
    lags = per_channel("lag", lag, channels)
    if (lags < 0).any():
        raise InputError("lag is negative: give time constants of 0 or more.")
    swing = per_channel("season", season, channels) * deviation

    design = generator(Stream.UNIT, unit)
    amplitude = design.uniform(0.75, 1.25, channels)
    phase = design.uniform(0, 2 * np.pi, channels)
    waves = design.standard_normal((conditions, channels))
    if conditions:
        waves *= design.uniform(2.5, 3.5, channels) / np.linalg.norm(waves, axis=0)
    manifold = partial(_sinusoids, amplitude, waves, phase)

    # The irrelevant columns have their own stream, so adding them changes nothing else.
    points = np.hstack(
        [
            generator(Stream.CONDITIONS, seed, part).random((rows, width))
            for part, width in enumerate((conditions, irrelevant))
        ]
    )[np.arange(rows) // dwell]
    truth = lagged(manifold(points), lags)
    if swing.any():
        truth += seasons(rows, swing, year, unit)
    responses = red_noise(generator(Stream.NOISE, seed), rows, channels, autocorrelation)
    responses *= deviation
    responses += truth
    return Run(
        conditions=points,
        responses=responses,
        truth=truth,
        noise=deviation,
        faulty=np.zeros(rows, dtype=bool),
        state=np.zeros(rows, dtype=int),
        condition_names=(
            *(f"condition_{index}" for index in range(conditions)),
            *(f"irrelevant_{index}" for index in range(irrelevant)),
        ),
        channel_names=tuple(f"channel_{index}" for index in range(channels)),
        _sheets=(manifold,),
    )


def _sinusoids(
    amplitude: Float[np.ndarray, " channels"],
    waves: Float[np.ndarray, "relevant channels"],
    phase: Float[np.ndarray, " channels"],
    points: Float[np.ndarray, "points conditions"],
) -> Float[np.ndarray, "points channels"]:
    return amplitude * np.sin(points[:, : len(waves)] @ waves + phase)
