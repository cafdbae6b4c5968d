"""Learn the whitening from a history's held-out residuals."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _adjusted, _tail, metric
from shelljax.core._numerics import dot, leave_out, masked_mean, quantiles, ratio
from shelljax.core._reductions import sort_kept
from shelljax.model._config import Config, takes
from shelljax.model._folds import FOLDS, History, between_later_blocks, in_folds, in_time_order
from shelljax.model.baseline import Baseline, Expected, prediction
from shelljax.model.baseline.crossfit import Crossfit
from shelljax.model.residuals import scaling
from shelljax.model.residuals.screening import Residuals
from shelljax.model.residuals.whitening import Whitening, damping, factors, measure, whiten


class HeldOut(NamedTuple):
    """A history's residuals in time order, each from a fit that did not see its fold.

    Attributes:
        residuals: Gross outliers are not among the rows that count. What the moving averages take
            of the later rows includes the drift that the forward test found.
        valid: The rows that count if those outliers are included. The rest are padding.
        real: The channels that are not padding.
        floor: Each channel's noise floor, in the units of its regression-adjusted residual.
    """

    residuals: Residuals
    valid: Bool[Array, " rows"]
    real: Bool[Array, " channels"]
    floor: Float[Array, " channels"]


def _damping(whitened: Array, counted: Array) -> Float[Array, "folds+1 channels"]:
    count, second, fourth = (
        leave_out(jnp.where(counted, whitened**power, 0).sum(axis=1)) for power in (0, 2, 4)
    )
    return damping(jnp.maximum(ratio(second, count), 1), ratio(fourth, count))


def _metrics(
    config: Config, baseline: Baseline, errors: Array, expected: Expected, kept: Array, real: Array
) -> tuple[metric.Metric, metric.Metric, Float[Array, " channels"]]:
    """The whitening of all the rows, those without each fold, and `HeldOut.floor`."""
    if not takes(config, "whitening"):
        plain = metric.identity(len(real), errors.dtype)
        return plain, jax.tree.map(lambda leaf: lax.broadcast(leaf, (FOLDS,)), plain), 0 * errors[0]
    units = scaling.units_of(config, baseline, prediction.scatter(baseline, expected))
    values = scaling.standardize(baseline, errors, units)
    seen = ~jnp.isnan(values)
    coverage = jnp.maximum(masked_mean(seen.astype(units.dtype), kept[:, None], 0), 0.01)
    known = jnp.where(seen & kept[:, None], values, 0) * lax.rsqrt(coverage)[None]
    floor = masked_mean((baseline.floor[None] * units) ** 2, kept[:, None], 0)
    floor = jnp.where(baseline.constant, 1, floor)
    known, kept = in_folds(known), in_folds(kept)
    # Padding varies more than any direction can, so it sorts last and leaves their order alone.
    most = masked_mean(jnp.sum(known**2, axis=2), kept, 1).max()
    whole, others = metric.fit(known, kept, jnp.where(real, floor, 2 * (most + floor.sum())))
    return whole, others, jnp.where(baseline.constant, 0, jnp.sqrt(floor * whole.precision))


def fit(
    config: Config,
    history: History,
    fitted: Crossfit,
    channels: ArrayLike,
    averages: Iterable[str],
) -> tuple[Whitening, HeldOut]:
    """Learn from what the other folds expected of the kept rows, and whiten them all.

    Channels past the first `channels` are padding. `averages` names the charts that average rows.
    """
    baseline = fitted.baseline
    (_, responses, valid, _), expected, kept = jax.tree.map(
        in_time_order, (history, fitted.held_out, fitted.kept)
    )
    real, weights = jnp.arange(responses.shape[1]) < channels, jnp.asarray(config.channel_weights)
    whole, others, floor = _metrics(
        config, baseline, responses - expected.mean, expected, kept, real
    )
    readings = scaling.Readings(responses, valid, expected)
    setting = scaling.Setting(config, baseline, whole.precision, {})
    scaled = scaling.apply(setting, readings)
    whitened = jax.vmap(whiten)(others, jax.tree.map(in_folds, scaled))
    adjusted = in_time_order(jax.vmap(_adjusted.adjust)(others, whitened))
    counted = ~jnp.isnan(scaled.values) & kept[:, None]
    damped = jnp.ones((FOLDS + 1, len(real)), whitened.dtype)
    if takes(config, "damping"):
        damped = _damping(whitened, in_folds(counted))
    weighted = in_time_order(whitened * damped[:FOLDS, None]) * weights[None]

    length = jnp.linalg.norm(weighted, axis=1)
    ordered = sort_kept(length, kept)
    kept &= length <= _tail.gross_beyond(ordered, kept.sum())
    top = quantiles(ordered, kept.sum(), jnp.asarray(0.99, length.dtype))
    shares = masked_mean(weighted**2, counted & kept[:, None], 0)
    whitening = Whitening(whole, damped[FOLDS], shares, jnp.where(top > 0, 1.5 * top, 1))
    sizes, never = measure(config, whitening, scaled, weighted), jnp.zeros_like(kept)
    if takes(config, "drift"):
        # A drift is small beside one row's noise, but an average of many rows is at its mercy.
        scatter = masked_mean(prediction.scatter(baseline, expected), kept[:, None], 0)
        units = scaling.units_of(config, baseline, scatter[None]) * ~baseline.constant[None]
        drift = metric.whiten_complete(whole, fitted.forward.drift * units)
        between = between_later_blocks(valid, drift.dtype)
        weighted += dot(between, drift * factors(config, whitening)[None])
        adjusted += dot(between, _adjusted.adjust(whole, drift))
    uncertainty = scaling.Uncertainty.none(scaled.uncertainty.sigma_m, averages)
    residuals = Residuals(
        in_time_order(whitened), scaled.seen, sizes, uncertainty, weighted, adjusted, kept, never
    )
    return whitening, HeldOut(residuals, valid, real, floor)
