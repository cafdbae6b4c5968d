"""Whitening removes the channels' correlations. A row's length is then its Mahalanobis distance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from shelljax.core import _adjusted, metric
from shelljax.core._numerics import sqrt
from shelljax.core._reductions import row_sums
from shelljax.model._config import Config
from shelljax.model.residuals.scaling import Scaled


class Whitening(NamedTuple):
    """How standardized residuals become distances.

    Attributes:
        metric: The whitening matrix.
        damping: A factor that is under 1 for channels which are prone to spikes.
        shares: What each channel adds to a healthy row's squared length.
        bound: A length that healthy rows stay well within.
    """

    metric: metric.Metric
    damping: Float[Array, " channels"]
    shares: Float[Array, " channels"]
    bound: Float[Array, ""]


class Residuals(NamedTuple):
    """Everything about rows that can be known without the stream's memory. The charts take this.

    Attributes:
        scaled: The standardized residuals, before whitening.
        whitened: After it. A missing cell has the value that makes its row most ordinary.
        weighted: Those times each channel's damping and weight.
        adjusted: Each channel's regression-adjusted residual, given all the others.
        length: The norm of `weighted`.
        peak: Its largest channel.
        plain: The norm that the row would have without whitening.
        lacking: What its missing cells would add to a healthy squared length.
        counts: The row enters the moving averages.
        fresh: The averages are forgotten before it.
    """

    scaled: Scaled
    whitened: Float[Array, "rows channels"]
    weighted: Float[Array, "rows channels"]
    adjusted: Float[Array, "rows channels"]
    length: Float[Array, " rows"]
    peak: Float[Array, " rows"]
    plain: Float[Array, " rows"]
    lacking: Float[Array, " rows"]
    counts: Bool[Array, " rows"]
    fresh: Bool[Array, " rows"]


def factors(config: Config, whitening: Whitening) -> Float[Array, " channels"]:
    """What each whitened channel is multiplied by in a distance."""
    return whitening.damping * config.channel_weights


def whiten(learned: metric.Metric, scaled: Scaled) -> tuple[Array, Array]:
    """The whitened and the regression-adjusted residuals."""
    whitened = metric.whiten(learned, scaled.values, 1 / scaled.rounding)
    return whitened, _adjusted.adjust(learned, whitened)


def lengths(
    whitening: Whitening, scaled: Scaled, weighted: Array, weights: Array
) -> tuple[Float[Array, " rows"], ...]:
    """The `length`, `peak`, `plain` and `lacking` of rows whose channels have these weights."""
    # A coarsely rounded cell is partly missing: by the share of its variance that rounding adds.
    coarse, missing = scaled.rounding * whitening.metric.precision[None], jnp.isnan(scaled.values)
    absent = jnp.where(missing, 1, coarse / (1 + coarse))
    plain = jnp.where(missing, 0, scaled.values) * (1 - absent) * weights[None]
    squares = weighted**2
    (square, plain, lacking), (peak,) = row_sums(
        (squares, plain**2, absent * whitening.shares[None]), (squares,)
    )
    return sqrt(square), sqrt(peak), sqrt(plain), lacking


def apply(
    config: Config,
    whitening: Whitening,
    scaled: Scaled,
    counts: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"],
) -> Residuals:
    """Whiten and measure rows."""
    (whitened, adjusted), weights = whiten(whitening.metric, scaled), factors(config, whitening)
    weighted = whitened * weights[None]
    sizes = length, *_ = lengths(whitening, scaled, weighted, weights)
    # One row that is not a number would otherwise stay in the averages for ever.
    counts &= jnp.isfinite(length)
    return Residuals(scaled, whitened, weighted, adjusted, *sizes, counts, fresh)  # type: ignore[call-arg]
