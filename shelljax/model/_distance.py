"""The two comparisons: a row against its reference, and the recent average against the history."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from shelljax.core import _trend
from shelljax.core._numerics import masked_mean, quantiles, ratio, sqrt
from shelljax.core._reductions import row_sums, sort_kept
from shelljax.core._tail import independent_share
from shelljax.model._config import Config

# A row this many times beyond the trend's bound is garbage: it alarms, but is not averaged in.
_GARBAGE = 1e3
# Some 1 % of Gaussian rows pass this onset. A larger gain would cost faults spread over channels.
_ONSET, _GAIN = 2.0, 0.6
# A channel wanders if its moving average has over this many times the variance of white noise's.
_WANDERS = 1.5
# Made up any further, a few channels that are left would have a longer tail than all had.
_BOOST = 1.5


class Sizes(NamedTuple):
    """The weighted residuals of rows, measured in three ways.

    Attributes:
        length: The norm after whitening.
        peak: The largest whitened channel.
        plain: The norm before whitening.
        lacking: What the row's missing cells would add to a healthy squared length.
    """

    length: Float[Array, " rows"]
    peak: Float[Array, " rows"]
    plain: Float[Array, " rows"]
    lacking: Float[Array, " rows"]


class Blend(NamedTuple):
    """How the three sizes make one distance.

    Whitening hides faults along the directions in which healthy rows vary most, so the length is
    at least `parity` times the plain one. Many healthy channels drown a single faulty one, so a
    peak beyond `onset` adds `slope` times its excess. In the trend, the square of a row with
    missing cells is made up by at most `boost`.
    """

    parity: Float[Array, ""]
    onset: Float[Array, ""]
    slope: Float[Array, ""]
    boost: Float[Array, ""]


class Distances(NamedTuple):
    """The distances of rows and of their moving average, the average itself, and its restarts."""

    distance: Float[Array, " rows"]
    trend: Float[Array, " rows"]
    average: Float[Array, "rows channels"]
    restarts: Bool[Array, " rows"]


def measure(
    weighted: Float[Array, "rows channels"],
    plain: Float[Array, " rows"],
    lacking: Float[Array, " rows"],
) -> Sizes:
    """The sizes of whitened, weighted residuals."""
    squares = weighted * weighted
    (total,), (most,) = row_sums((squares,), (squares,))
    return Sizes(sqrt(total), sqrt(most), plain, lacking)


def _lengthened(blend: Blend, sizes: Sizes) -> Float[Array, " rows"]:
    return sizes.length + blend.slope * jnp.maximum(sizes.peak - blend.onset, 0)


def blended(blend: Blend, sizes: Sizes) -> Float[Array, " rows"]:
    """The distance of a complete row from the history."""
    return jnp.maximum(_lengthened(blend, sizes), blend.parity * sizes.plain)


def fit_blend(sizes: Sizes, keep: Bool[Array, " rows"]) -> Blend:
    """Put the peak and the plain length on the scale of the whitened one."""

    def percentiles(values: Array, shares: Array) -> Array:
        return quantiles(sort_kept(values, keep), keep.sum(), shares.astype(values.dtype))

    # The peak's scale comes from the 50th and 90th percentiles, which a few wild rows cannot
    # inflate. Each is averaged with its neighbours, so that it does not hang on a single row.
    bands = jnp.stack([jnp.linspace(0.35, 0.65, 32), jnp.linspace(0.84, 0.95, 32)])
    middle, long = percentiles(sizes.length, bands).mean(axis=1)
    usual, high = percentiles(sizes.peak, bands).mean(axis=1)
    # Quantized readings can leave the peak almost without spread.
    spread = jnp.maximum(high - usual, 0.1 * high)
    blend = Blend(
        0 * usual, usual + _ONSET * spread, _GAIN * ratio(long - middle, spread), 0 * usual + _BOOST
    )
    ours = percentiles(_lengthened(blend, sizes), jnp.array(0.99))
    theirs = percentiles(sizes.plain, jnp.array(0.99))
    # The parity errs low where slow wandering leaves that percentile uncertain.
    effective = jnp.maximum(keep.sum(), 1) * independent_share(sizes.plain, keep)
    return blend._replace(parity=ratio(ours, theirs * (1 + 20 / effective)))


def fit_steadiness(
    smoother: _trend.Config,
    weighted: Float[Array, "rows channels"],
    sizes: Sizes,
    shares: Float[Array, " channels"],
    keep: Bool[Array, " rows"],
) -> Float[Array, " channels"]:
    """Each channel's factor in the trend: 1 if it is steady, and less if it wanders.

    Averaging does not shrink a slow wander, which would set the trend's limit for all channels.
    """
    start, boost = _trend.init(len(shares), shares.dtype), jnp.ones_like(sizes.length)
    _, trend = _trend.scan(smoother, start, weighted, sizes.length, boost, keep)
    white = shares * smoother.smoothing / (2 - smoother.smoothing)
    excess = ratio(masked_mean(trend.average**2, keep[:, None], 0), _WANDERS * white)
    return lax.rsqrt(jnp.maximum(excess, 1))


def compare(
    config: Config,
    blend: Blend,
    smoother: _trend.Config,
    state: _trend.State,
    steadied: Float[Array, "rows channels"],
    sizes: Sizes,
    full: Float[Array, ""],
    counts: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"] | None = None,
) -> tuple[_trend.State, Distances]:
    """Compare the rows, and average in those that count.

    `steadied` is the weighted residuals times their steadiness, and `full` a healthy squared
    length. A row with missing cells lies on a smaller shell, and is moved out to the full one.
    """
    present = jnp.maximum(full - sizes.lacking, 0)
    boost = sqrt(jnp.clip(ratio(full, present), 1, blend.boost))
    counts &= sizes.length < _GARBAGE * smoother.bound
    state, trend = _trend.scan(smoother, state, steadied, sizes.length, boost, counts, fresh)
    distance = trend.departure if config.reference == "recent" else blended(blend, sizes)
    return state, Distances(
        distance + (sqrt(full) - sqrt(present)), trend.length, trend.average, trend.restarts
    )


def from_reference(
    config: Config, weighted: Float[Array, "rows channels"], distances: Distances
) -> Float[Array, "rows channels"]:
    """The residuals that a row's distance measures, up to a factor."""
    return weighted - distances.average if config.reference == "recent" else weighted
