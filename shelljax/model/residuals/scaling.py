"""Standardized residuals: each reading less its expected value, in standard deviations."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core._numerics import masked_mean, ratio, sqrt
from shelljax.model._config import Config
from shelljax.model.baseline import Baseline, Expected, extrapolation, prediction

# A standardized residual is clipped here, so that no distance overflows.
FARTHEST = 1e6
# Standard deviations past its rounding at which a coarse reading counts in full.
_BEYOND_ROUNDING = 6.0
# A row is unfamiliar when this share of its expected variance is the baseline's own error.
UNFAMILIAR = 0.75
# An allowance of this share pulls a wide row inside the shell, so its length says nothing of noise.
_WIDENED = 0.02


class Setting(NamedTuple):
    """What standardizing takes beside the rows.

    Attributes:
        precision: The diagonal of the whitening's precision matrix.
        variance_ratios: The share of the noise's variance that is left in each moving average.
        jump: What a channel counts for if it never moved in the history, and now does.
        rounding: The standard deviation that coarse rounding adds to all of a channel's readings.
    """

    config: Config
    baseline: Baseline
    precision: Float[Array, " channels"]
    variance_ratios: dict[str, Array]
    jump: Float[ArrayLike, "*#channels"] = 0.0
    rounding: Float[ArrayLike, "*#channels"] = 0.0


class Readings(NamedTuple):
    """Rows to standardize. Those that are not `present` become 0.

    `rounding` is as in the `Setting`, for single readings. Only `coarse` rows have any.
    """

    responses: Float[Array, "rows channels"]
    present: Bool[Array, " rows"]
    expected: Expected
    rounding: Float[Array, "rows channels"] | None = None
    coarse: Bool[Array, " rows"] | None = None


class Uncertainty(NamedTuple):
    """What follows for each row from the baseline's own uncertainty.

    Attributes:
        sigma_m: The paper's dispersion of the manifold. Otherwise it is 0, being in the units.
        unfamiliar: The baseline knows too little of these conditions.
        widened: The row owes some of its expected variance to errors that last.
        stretch: How many times as long it would be without its extrapolation allowance.
        weights: Its weight in each moving average, by the chart's name. Errors of extrapolation
            last for many rows, so unlike noise they do not average out.
    """

    sigma_m: Float[Array, " rows"]
    unfamiliar: Bool[Array, " rows"]
    widened: Bool[Array, " rows"]
    stretch: Float[Array, " rows"]
    weights: dict[str, Float[Array, " rows"]]

    @classmethod
    def none(cls, sigma_m: Float[Array, " rows"], averages: Iterable[str]) -> "Uncertainty":
        """Those of rows that get no allowance."""
        ones, never = jnp.ones_like(sigma_m), jnp.zeros(sigma_m.shape, bool)
        return cls(sigma_m, never, never, ones, dict.fromkeys(averages, ones))


class Scaled(NamedTuple):
    """Standardized residuals, NaN where missing, and the variance that rounding adds to them.

    `seen` marks the cells whose reading is scored.
    """

    values: Float[Array, "rows channels"]
    rounding: Float[Array, "rows channels"]
    seen: Bool[Array, "rows channels"]
    uncertainty: Uncertainty


def units_of(config: Config, baseline: Baseline, scatter: Float[Array, "rows channels"]) -> Array:
    """One over each residual's standard deviation, or in the paper over its channel's range."""
    if config.method == "paper":
        scatter = jnp.broadcast_to(baseline.span**2, scatter.shape)
    return lax.rsqrt(jnp.where(baseline.constant[None], 1, jnp.maximum(scatter, 1e-30)))


def standardize(
    baseline: Baseline,
    errors: Float[Array, "rows channels"],
    units: Float[Array, "rows channels"],
    jump: Float[ArrayLike, "*#channels"] = 0.0,
    rounding: Float[ArrayLike, "*#channels"] = 0.0,
) -> Float[Array, "rows channels"]:
    """The errors in their units, NaN where missing.

    A constant channel has no noise to measure it by. It counts as 0 within its floor and as `jump`
    beyond, so that a move alarms without drowning the other channels.
    """
    missing = jnp.isnan(errors)
    errors = jnp.where(missing, 0, errors)
    jumps = (jnp.full_like(baseline.floor, jump) * ~baseline.dropped)[None]
    moved = jnp.abs(errors) > jnp.atleast_2d(rounding) + baseline.floor[None]
    scaled = jnp.where(missing, jnp.nan, jnp.clip(errors * units, -FARTHEST, FARTHEST))
    return jnp.where(baseline.constant[None], jnp.where(moved, jnp.sign(errors) * jumps, 0), scaled)


def apply(setting: Setting, readings: Readings) -> Scaled:
    """Standardize the rows, with their allowance for extrapolation."""
    config, baseline, precision, _, jump, rounding = setting
    responses, present, expected, own, _ = readings
    rounding = (
        jnp.atleast_2d(rounding) if own is None else jnp.maximum(own, jnp.atleast_2d(rounding))
    )
    seen = ~jnp.isnan(responses) & ~baseline.unseen[expected.cluster]
    errors = jnp.where(present[:, None], jnp.where(seen, responses - expected.mean, jnp.nan), 0)
    scatter = extrapolation.scatter(baseline, expected, precision)
    units = units_of(config, baseline, scatter)
    values = standardize(baseline, errors, units, jump, rounding)
    # A reading further off than rounding and noise can put it is trusted, or faults would hide.
    coarse = jnp.maximum(jnp.abs(errors) - rounding, 0) ** 2 <= _BEYOND_ROUNDING**2 * scatter
    added = lax.stop_gradient(jnp.where(coarse, (rounding * units) ** 2, 0))
    return Scaled(values, added, seen, _uncertainty(setting, expected, values, units, seen))


def _uncertainty(
    setting: Setting, expected: Expected, values: Array, units: Array, seen: Array
) -> Uncertainty:
    config, baseline, precision, variance_ratios, *_ = setting
    live = ~baseline.constant[None]
    usual = jnp.where(live, prediction.scatter(baseline, expected), 1)
    extra, lasting = extrapolation.allowance(baseline, expected, precision)
    sigma_m = jnp.zeros_like(expected.remoteness)
    if config.method == "paper":
        weighted = units * jnp.asarray(config.channel_weights)[None]
        sigma_m = sqrt(jnp.sum(expected.variance * weighted**2, axis=1))

    def share(variance: Array) -> Array:
        """Of the variance that a reading is allowed, on average over the channels."""
        return masked_mean(ratio(variance, usual + extra), live, 1)

    blind = live.any() & ~(seen & live).any(axis=1) & baseline.unseen[expected.cluster].any(axis=1)
    # A reading that the baseline gives no number for would otherwise pass for a missing one.
    blind |= (seen & jnp.isnan(values)).any(axis=1)
    uncertain = share(expected.variance + extra) > UNFAMILIAR
    unfamiliar = blind | uncertain | extrapolation.out_of_reach(config, baseline, expected)
    squares = jnp.where(live & ~jnp.isnan(values), values, 0) ** 2

    def mean(by_channel: Array) -> Array:
        """Each channel counts by its part in the row's squared length."""
        return ratio(jnp.sum(squares * by_channel, axis=1), squares.sum(axis=1))

    def weight(left: Array) -> Array:
        # Averaging leaves a share `left` of the noise's variance, and all of a lasting error's.
        excess = (lasting + expected.lasting) * units**2 * (1 / jnp.atleast_2d(left) - 1)
        return sqrt(1 - mean(excess / (1 + excess)))

    stretch = sqrt(1 + mean(jnp.minimum(ratio(extra, usual), FARTHEST**2)))
    weights = {name: weight(left) for name, left in variance_ratios.items()}
    widened = share(extra + expected.lasting) > _WIDENED
    return Uncertainty(sigma_m, unfamiliar, widened, stretch, weights)
