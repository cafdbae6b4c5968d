"""The residuals that the charts watch, with a short cut for rows that need no special care."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from shelljax.core import _adjusted, metric
from shelljax.core._numerics import sqrt
from shelljax.core._reductions import row_sums
from shelljax.core._screening import screened
from shelljax.model.baseline import extrapolation, prediction
from shelljax.model.residuals import scaling
from shelljax.model.residuals.scaling import Readings, Setting, Uncertainty
from shelljax.model.residuals.whitening import Sizes, Whitening, factors, measure, whiten

# A smaller share of a reading's variance than this is lost in float32's rounding.
_NEGLIGIBLE = 1e-8


class Residuals(NamedTuple):
    """Everything about rows that can be known without the stream's memory.

    Attributes:
        whitened: The standardized and whitened residuals.
        seen: The cells that have a reading.
        weighted: `whitened` times each channel's damping and weight.
        adjusted: Each channel's regression-adjusted residual, given all the others.
        counts: The row enters the moving averages.
        fresh: The averages are forgotten before it.
    """

    whitened: Float[Array, "rows channels"]
    seen: Bool[Array, "rows channels"]
    sizes: Sizes
    uncertainty: Uncertainty
    weighted: Float[Array, "rows channels"]
    adjusted: Float[Array, "rows channels"]
    counts: Bool[Array, " rows"]
    fresh: Bool[Array, " rows"]


def apply(
    setting: Setting,
    whitening: Whitening,
    readings: Readings,
    counts: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"],
) -> Residuals:
    """Standardize, whiten and measure the rows."""
    function = _in_full if setting.config.method == "paper" else _screened
    whitened, seen, sizes, uncertainty = function((setting, whitening), readings)
    weighted = whitened * factors(setting.config, whitening)[None]
    adjusted = _adjusted.adjust(whitening.metric, whitened)
    # One row that is not a number would otherwise stay in the averages for ever.
    counts &= jnp.isfinite(sizes.length)
    return Residuals(whitened, seen, sizes, uncertainty, weighted, adjusted, counts, fresh)


def _in_full(shared: tuple[Setting, Whitening], readings: Readings) -> tuple:
    setting, whitening = shared
    scaled = scaling.apply(setting, readings)
    whitened = whiten(whitening.metric, scaled)
    weighted = whitened * factors(setting.config, whitening)[None]
    return (
        whitened,
        scaled.seen,
        measure(setting.config, whitening, scaled, weighted),
        scaled.uncertainty,
    )


def _in_short(shared: tuple[Setting, Whitening], readings: Readings) -> tuple[tuple, Array]:
    """`_in_full` for complete rows within the history, and which rows are not such."""
    (setting, whitening), (responses, present, expected, _, coarse) = shared, readings
    config, baseline, learned = setting.config, setting.baseline, whitening.metric
    scatter, errors = prediction.scatter(baseline, expected), responses - expected.mean
    units = jnp.where(baseline.constant[None], 0, lax.rsqrt(scatter))
    # A cell that is missing or wild, or was constant and is not now, becomes infinite.
    ordinary = baseline.floor * jnp.where(baseline.constant, 1, scaling.FARTHEST)
    values = jnp.where(jnp.abs(errors) <= ordinary[None], errors * units, jnp.inf)
    values = jnp.where(present[:, None] & ~baseline.dropped[None], values, 0)

    weights = factors(config, whitening)
    # The share of each variance that is the baseline's own error, in eighths and rounded up.
    eighths = jnp.where(baseline.constant[None], 0, 1 + 8 * expected.variance / scatter)
    (plain, uncertain), _ = row_sums(((values * weights[None]) ** 2, eighths.astype(jnp.int32)))
    whitened = metric.whiten_complete(learned, values)
    squares = (whitened * weights[None]) ** 2
    (square,), (peak,) = row_sums((squares,), (squares,))
    uncertainty = Uncertainty.none(jnp.zeros_like(plain), setting.variance_ratios)

    special = ~jnp.isfinite(plain) | (expected.remoteness > baseline.edge)
    special |= extrapolation.out_of_reach(config, baseline, expected)
    special |= uncertain > 8 * scaling.UNFAMILIAR * jnp.sum(~baseline.constant)
    special |= baseline.unseen.any(axis=1)[expected.cluster]
    special |= jnp.any(jnp.greater(setting.rounding, 0))
    if coarse is not None:
        special |= coarse
    if expected.delay is not None or expected.bias is not None:
        special |= (expected.lasting > _NEGLIGIBLE * scatter).any(axis=1)
    seen = jnp.broadcast_to(~baseline.dropped, values.shape)
    sizes = Sizes(sqrt(square), sqrt(peak), sqrt(plain), lacking=jnp.zeros_like(plain))
    return (whitened, seen, sizes, uncertainty), special & present


_screened = screened(_in_short, _in_full)
