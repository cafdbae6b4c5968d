"""The two comparisons: a row against its reference, and the recent average against the history."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from shelljax.core import _trend
from shelljax.core._numerics import norm, ratio, sqrt
from shelljax.model._config import Config

# A row this many times beyond the trend's bound is garbage: it alarms, but is not averaged in.
_GARBAGE = 1e3


class Reading(NamedTuple):
    """The distances of rows and of their moving average, and the average itself."""

    distance: Float[Array, " rows"]
    trend: Float[Array, " rows"]
    average: Float[Array, "rows channels"]


def read(
    config: Config,
    smoother: _trend.Config,
    state: _trend.State,
    weighted: Float[Array, "rows channels"],
    plain: Float[Array, " rows"],
    shares: Float[Array, " channels"],
    absent: Float[Array, "rows channels"],
    counts: Bool[Array, " rows"],
) -> tuple[_trend.State, Reading]:
    """Measure whitened, weighted residuals.

    Whitening hides faults along the directions in which healthy rows vary most, so a row's
    distance is at least `plain`, its unwhitened length on the same scale.
    `shares` is what each channel adds to a healthy squared distance, and `absent` the part of it
    that a row lacks. Such a row lies on a smaller shell, and is moved out to the full one.
    """
    full = shares.sum()
    present = jnp.maximum(full - jnp.sum(absent * shares[None], axis=1), 0)
    distance = norm(weighted)
    boost = sqrt(jnp.clip(ratio(full, present), 1, 4))
    counts &= distance < _GARBAGE * smoother.bound
    state, trend = _trend.scan(smoother, state, weighted, boost, counts)
    distance = trend.departure if config.reference == "recent" else jnp.maximum(distance, plain)
    return state, Reading(distance + (sqrt(full) - sqrt(present)), trend.length, trend.average)
