"""Weighted lengths beside the T² chart's general distance, for faults that are known to recur.

Each is put on the general distance's scale, and the largest counts. The limits are then set on
that, so all share one false-alarm rate. Lengths are compared as length^(2/3), which is near normal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _averages
from shelljax.core._numerics import dot, masked_mean, ratio, sqrt
from shelljax.model._config import Focus

# In an average a row counts for at most this many deviations, so that no spike alarms through it.
_CAP = 4.0


class Scales(NamedTuple):
    """`centre` and `spread` standardize a view's rows; `offset` and `gain` place its average."""

    centre: Float[Array, " views"]
    spread: Float[Array, " views"]
    offset: Float[Array, " views"]
    gain: Float[Array, " views"]


def none(channels: int, dtype: DTypeLike) -> Focus:
    """No view."""
    return Focus(jnp.zeros((0, channels), dtype), jnp.zeros(0, dtype), jnp.zeros(0, dtype))


def _sizes(focus: Focus, rows: Float[Array, "rows channels"]) -> Float[Array, "rows views"]:
    return jnp.cbrt(dot(rows**2, (focus.weights**2).T) + 1e-30)


def _moments(values: Array, keep: Bool[Array, " rows"]) -> tuple[Array, Array]:
    mean = masked_mean(values, keep[:, None], 0)
    return mean, sqrt(masked_mean((values - mean[None]) ** 2, keep[:, None], 0))


def _averaged(
    focus: Focus, state: Array, deviates: Array, counts: Array, fresh: Array
) -> tuple[Float[Array, " views"], Float[Array, "rows views"]]:
    gain = jnp.where(counts[:, None], focus.smoothing[None], 0)
    kept = jnp.where(fresh[:, None], 0, 1 - gain)
    state, averages = _averages.scan(state, kept, gain, jnp.minimum(deviates, _CAP))
    return state, jnp.where(focus.smoothing[None] < 1, averages, deviates)


def fit(
    focus: Focus,
    rows: Float[Array, "rows channels"],
    distances: Float[Array, " rows"],
    keep: Bool[Array, " rows"],
) -> Scales:
    """The scales, from held-out healthy rows and their general distances."""
    if not len(focus.lead):
        return Scales(*[focus.lead] * 4)
    sizes, used = _sizes(focus, rows), (focus.weights > 0).any(axis=1)
    centre, spread = _moments(sizes, keep)
    deviates = ratio(sizes - centre[None], spread[None])
    _, averages = _averaged(focus, jnp.zeros_like(centre), deviates, keep, jnp.zeros_like(keep))
    usual, deviation = _moments(distances[:, None] ** (2 / 3), keep)
    gain = ratio(deviation, _moments(averages, keep)[1])
    return Scales(centre, spread, used * (usual + deviation * focus.lead), used * gain)


def scan(
    focus: Focus,
    scales: Scales,
    state: Float[Array, " views"],
    rows: Float[Array, "rows channels"],
    counts: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"],
) -> tuple[Float[Array, " views"], Float[Array, " rows"]]:
    """The averages after the rows that count, and each row's largest view as a distance."""
    deviates = ratio(_sizes(focus, rows) - scales.centre[None], scales.spread[None])
    state, averages = _averaged(focus, state, deviates, counts, fresh)
    largest = jnp.maximum((scales.offset[None] + scales.gain[None] * averages).max(axis=1), 0)
    return state, largest * sqrt(largest)
