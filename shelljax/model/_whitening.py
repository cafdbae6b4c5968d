"""Learn the metric from a history's held-out residuals, and see them in it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _others, metric
from shelljax.core._numerics import leave_out, masked_mean, norm, ratio, sqrt
from shelljax.model import _reference
from shelljax.model._config import Config
from shelljax.model._crossfit import Crossfit
from shelljax.model._history import FOLDS, History, in_time_order


class Whitened(NamedTuple):
    """The metric, each channel's damping and floor in it, and the held-out rows in time order."""

    metric: metric.Metric
    damping: Float[Array, " channels"]
    floor: Float[Array, " channels"]
    real: Bool[Array, " channels"]
    weighted: Float[Array, "rows channels"]
    departures: Float[Array, "rows channels"]
    absent: Bool[Array, "rows channels"]
    plain: Float[Array, " rows"]
    sigma_m: Float[Array, " rows"]
    kept: Bool[Array, " rows"]
    valid: Bool[Array, " rows"]


def _damping(whitened: Array, counted: Array) -> Float[Array, "folds+1 channels"]:
    """Kurtosis costs weight, or a channel prone to spikes would spend the false alarms of all."""
    count, second, fourth = (
        leave_out(jnp.where(counted, whitened**power, 0).sum(axis=1)) for power in (0, 2, 4)
    )
    kurtosis = ratio(fourth, count) / jnp.maximum(ratio(second, count), 1) ** 2
    return jnp.maximum(kurtosis / 4, 1) ** -0.35


def _learn_metric(
    fitted: Crossfit, standardized: Array, units: Array, valid: Array, real: Array
) -> tuple[metric.Metric, Array, Array, Array, Array]:
    """The metric, and each channel's damping and floor in it.

    Then the whitened residuals and the departures, under the metrics of the other folds.
    """
    reference, kept = fitted.reference, fitted.kept[..., None]
    seen = ~jnp.isnan(standardized)
    coverage = jnp.maximum(masked_mean(seen.astype(units.dtype), kept, (0, 1)), 0.01)
    known = jnp.where(seen, standardized, 0) * jax.lax.rsqrt(coverage)[None, None]
    floor = masked_mean((reference.floor[None, None] * units) ** 2, kept, (0, 1))
    # Padding varies more than any direction can, so it sorts last and leaves their order alone.
    floor = jnp.where(_reference.constant(reference), 1, floor)
    most = (
        jnp.sum(known**2, axis=2, where=kept).sum(axis=1) / jnp.maximum(kept.sum(axis=(1, 2)), 1)
    ).max()
    learned, others = metric.fit(
        known, fitted.kept, jnp.where(real, floor, 2 * (most + floor.sum()))
    )
    whitened = jax.vmap(metric.whiten)(others, jnp.where(valid[..., None], standardized, 0))

    damping = _damping(whitened, seen & kept)
    departures = jax.vmap(_others.departures)(others, whitened)
    floor = jnp.where(_reference.constant(reference), 0, jnp.sqrt(floor * learned.precision))
    return learned, damping[FOLDS], floor, whitened * damping[:FOLDS, None], departures


def whiten(config: Config, history: History, fitted: Crossfit, count: ArrayLike) -> Whitened:
    """Channels past the first `count` are padding."""
    reference, expected = fitted.reference, fitted.held_out
    dtype, channels = expected.mean.dtype, expected.mean.shape[-1]
    real = jnp.arange(channels) < count
    units = jax.vmap(partial(_reference.precision, config, reference))(expected)
    standardized = jax.vmap(partial(_reference.standardize, reference))(
        history.responses - expected.mean, units
    )
    known, weights = jnp.nan_to_num(standardized), jnp.asarray(config.channel_weights)
    if config.method == "paper":
        learned, damping = metric.identity(channels, dtype), jnp.ones(channels, dtype)
        floor, whitened, departures = reference.floor, known, known
    else:
        learned, damping, floor, whitened, departures = _learn_metric(
            fitted, standardized, units, history.valid, real
        )
    by_row = (
        whitened * weights[None, None],
        departures,
        jnp.isnan(standardized),
        norm(known * (damping * weights)[None, None]),
        norm(sqrt(expected.variance) * units * jnp.where(real, weights, 0)[None, None]),
        fitted.kept,
        history.valid,
    )
    return Whitened(learned, damping, floor, real, *map(in_time_order, by_row))
