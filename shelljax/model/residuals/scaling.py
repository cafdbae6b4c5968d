"""Standardized residuals: each reading less its expected value, in standard deviations."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core._numerics import ratio, sqrt
from shelljax.core._reductions import row_sums
from shelljax.core._screening import on_rows
from shelljax.model._config import Config
from shelljax.model.baseline import Baseline, Expected, extrapolation, prediction

# A standardized residual is clipped here, so that no distance overflows.
_FARTHEST = 1e6
# Standard deviations past its rounding at which a coarse reading counts in full.
_BEYOND_ROUNDING = 6.0
# A row is unfamiliar when this share of its expected variance is doubt about the manifold.
_GUESSED = 0.75
# An allowance of this share pulls a wide row inside the shell, so its length says nothing of noise.
_WIDENED = 0.02
# An allowance of a smaller share than this is lost in float32's rounding.
_NEGLIGIBLE = 1e-8


class Allowance(NamedTuple):
    """What it does to a row that the baseline extrapolates, or does not know the lags' past.

    Attributes:
        stretch: How many times as long the row would be without its extrapolation allowance.
        weights: The row's weight in each moving average, by the chart's name. Errors of this kind
            last for many rows, so unlike noise they do not average out.
    """

    stretch: Float[Array, " rows"]
    weights: dict[str, Float[Array, " rows"]]


class Scaled(NamedTuple):
    """Rows of standardized residuals.

    Attributes:
        values: The residuals times their `units`. They are NaN where a reading is missing.
        units: One over the unit of each residual.
        seen: Which cells have a reading that is scored.
        rounding: The variance that coarse rounding adds to each value.
        sigma_m: The paper's dispersion of the manifold. Otherwise it is 0, being in the units.
        unfamiliar: The baseline knows too little of these conditions.
        widened: The row owes some of its expected variance to an allowance.
    """

    values: Float[Array, "rows channels"]
    units: Float[Array, "rows channels"]
    seen: Bool[Array, "rows channels"]
    rounding: Float[Array, "rows channels"]
    sigma_m: Float[Array, " rows"]
    unfamiliar: Bool[Array, " rows"]
    widened: Bool[Array, " rows"]
    allowance: Allowance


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
    scaled = jnp.where(missing, jnp.nan, jnp.clip(errors * units, -_FARTHEST, _FARTHEST))
    return jnp.where(baseline.constant[None], jnp.where(moved, jnp.sign(errors) * jumps, 0), scaled)


def apply(
    config: Config,
    baseline: Baseline,
    precision: Float[Array, " channels"],
    responses: Float[Array, "rows channels"],
    present: Bool[Array, " rows"],
    expected: Expected,
    variance_ratios: Mapping[str, Array],
    jump: Float[ArrayLike, "*#channels"] = 0.0,
    rounding: Float[ArrayLike, "*#channels"] = 0.0,
) -> Scaled:
    """Standardize the rows that are `present`, and set the others to 0.

    `precision` is the whitening's. `variance_ratios` is the share of the noise's variance that is
    left in each moving average, and `rounding` is a standard deviation in the responses' units.
    """
    unseen, live = baseline.unseen[expected.cluster], ~baseline.constant[None]
    seen = ~jnp.isnan(responses) & ~unseen
    errors = jnp.where(present[:, None], jnp.where(seen, responses - expected.mean, jnp.nan), 0)
    extra, _ = extrapolation.allowance(baseline, expected, precision)
    scatter = prediction.scatter(baseline, expected) + extra
    units = units_of(config, baseline, scatter)
    values = standardize(baseline, errors, units, jump, rounding)

    # A reading further off than rounding and noise can put it is trusted, or faults would hide.
    rounding = jnp.atleast_2d(rounding)
    coarse = jnp.maximum(jnp.abs(errors) - rounding, 0) ** 2 <= _BEYOND_ROUNDING**2 * scatter
    rounding = lax.stop_gradient(jnp.where(coarse, (rounding * units) ** 2, 0))

    doubt, sigma_m, inverse = expected.variance + extra, jnp.zeros_like(values[:, 0]), units**2
    if config.method == "paper":
        weights = jnp.asarray(config.channel_weights)[None]
        sigma_m = sqrt(jnp.sum(doubt * inverse * weights**2, axis=1))
        inverse = 1 / jnp.maximum(scatter, 1e-30)
    terms = seen, doubt * inverse, (extra + expected.delay.variance) * inverse
    (readings, doubt, widened), _ = row_sums(
        tuple(jnp.where(live, term, 0).astype(values.dtype) for term in terms)
    )
    channels = live.sum().astype(values.dtype)
    blind = (readings == 0) & (channels > 0) & baseline.unseen.any(axis=1)[expected.cluster]
    remote = extrapolation.out_of_reach(config, baseline, expected)

    ones = jnp.ones_like(widened)
    allowance = on_rows(
        _allowance,
        (baseline, precision, dict(variance_ratios)),
        (expected._replace(mean=None), values, units),  # type: ignore[arg-type]
        (expected.remoteness > baseline.edge) | (widened > _NEGLIGIBLE),
        Allowance(ones, dict.fromkeys(variance_ratios, ones)),
    )
    unfamiliar, widened = (
        remote | blind | (doubt > _GUESSED * channels),
        widened > _WIDENED * channels,
    )
    return Scaled(values, units, seen, rounding, sigma_m, unfamiliar, widened, allowance)


def _allowance(shared: tuple, rows: tuple[Expected, Array, Array]) -> Allowance:
    (baseline, precision, variance_ratios), (expected, values, units) = shared, rows
    extra, lasting = extrapolation.allowance(baseline, expected, precision)
    squares = jnp.where(baseline.constant[None] | jnp.isnan(values), 0, values**2)

    def mean(by_channel: Array) -> Array:
        """Each channel counts by its part in the row's squared length."""
        return ratio(jnp.sum(squares * by_channel, axis=1), squares.sum(axis=1))

    def weight(left: Array) -> Array:
        # Averaging leaves a share `left` of the noise's variance, and all of a lasting error's.
        excess = (lasting + expected.delay.variance) * units**2 * (1 / jnp.atleast_2d(left) - 1)
        return sqrt(1 - mean(excess / (1 + excess)))

    gained = jnp.minimum(ratio(extra, prediction.scatter(baseline, expected)), _FARTHEST**2)
    weights = {name: weight(left) for name, left in variance_ratios.items()}
    return Allowance(sqrt(1 + mean(gained)), weights)
