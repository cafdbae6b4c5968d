"""Limits from a sample of healthy distances, also at rates rarer than the sample shows.

The functions take the distances sorted, and look at the first `count` of them. They work on
distance^(2/3), which is close to normal for Gaussian noise in any number of dimensions.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops
from shelljax.core._numerics import dot, masked_mean, quantiles, ratio

_TAIL = 0.15
_TAIL_START = 1.036  # The normal quantile at which that tail starts.
# For a standard normal z, excesses of (z + _BEND)² are all but exactly exponential.
_BEND = 0.64
# A limit's margin over the median grows by this many parts in the number of independent rows.
_CAUTION = 16


def independent_share(distances: Float[Array, " rows"], keep: Bool[Array, " rows"]) -> Array:
    """The share of a series' rows that count as independent, from its lag-one correlation."""
    bounded = jnp.minimum(distances, 3 * masked_mean(distances, keep))
    centred = bounded - masked_mean(bounded, keep)
    jumps = masked_mean(jnp.diff(centred) ** 2, keep[1:] & keep[:-1])
    correlation = jnp.clip(1 - ratio(jumps, 2 * masked_mean(centred**2, keep)), 0, 0.999)
    return (1 - correlation) / (1 + correlation)


def _pareto(
    values: Array, count: Array, effective: Array, rates: Array, bounded: ArrayLike
) -> Array:
    """Limits from a generalized Pareto tail, with its shape averaged over a grid by likelihood."""
    dtype = values.dtype
    middle, start = quantiles(values, count, jnp.array([0.5, 1 - _TAIL], dtype))
    width = jnp.maximum(start - middle, 0.01 * start + 1e-9) / _TAIL_START
    from_top = jnp.arange(int(_TAIL * len(values)) + 1)
    in_tail = from_top.astype(dtype) < _TAIL * count.astype(dtype)
    top = jnp.where(in_tail, values[jnp.maximum(count - 1 - from_top, 0)], 0)
    origin = _TAIL_START + _BEND
    excess = (jnp.maximum(top - start, 0) / width + origin) ** 2 - origin**2
    unit = jnp.maximum(masked_mean(jnp.minimum(excess, 50), in_tail), 0.1)

    # The first candidate is the exponential tail, which the prior favours.
    grid = [1e-4, *(0.05 * 400 ** (step / 14) for step in range(15))]
    bends = jnp.array(grid, dtype) / unit

    def likeliest(bends: Array) -> Array:
        return masked_mean(jnp.log1p(bends[:, None] * excess[None]), in_tail[None], axis=1)

    # These logarithms are most of a limit's cost, and a bounded tail needs only the first bend's.
    first = jnp.broadcast_to(likeliest(bends[:1]), bends.shape)
    shapes = _loops.only_if(~jnp.asarray(bounded), lambda: likeliest(bends), first)
    shapes = jnp.maximum(shapes, 0.1 * jnp.minimum(bends, 1))
    fit = jnp.maximum(_TAIL * effective, 5) * (jnp.log(bends / shapes) - shapes)
    exponential = jnp.arange(len(grid)) == 0
    belief = jax.nn.softmax(fit + 4 * exponential, where=exponential | ~jnp.asarray(bounded))

    depth = jnp.log(_TAIL / jnp.minimum(rates, _TAIL))
    reached = jnp.expm1(jnp.minimum(shapes[:, None] * depth[None], 30)) / bends[:, None]
    reached = jnp.expm1(dot(belief, jnp.log1p(reached)))
    return start + width * (jnp.sqrt(reached + origin**2) - origin)


def limits(
    ordered: Float[Array, " rows"],
    count: Int[Array, ""],
    independent: Float[Array, ""],
    rates: Float[Array, " rates"],
    *,
    bounded: ArrayLike,
) -> Float[Array, " rates"]:
    """The distances that new rows pass at these rates.

    Where the sample holds several rows beyond a limit, it is their quantile. Further out it comes
    from a fitted tail, which is never heavy for a `bounded` statistic. If that agrees with the
    normal curve to within its own error, the far more precise normal curve is used.
    """
    kept = jnp.arange(len(ordered)) < count
    values = jnp.where(kept, ordered, 0) ** (2 / 3)
    rows = jnp.maximum(count, 1).astype(ordered.dtype)
    effective = rows * independent

    probed = jnp.append(rates, 2e-3)
    beyond = probed * rows
    trust = jnp.where(probed >= _TAIL, 1, beyond**2 / (beyond**2 + 25))
    observed = trust * quantiles(values, count, 1 - probed)
    observed += (1 - trust) * _pareto(values, count, effective, probed, bounded)

    mean = masked_mean(values, kept)
    spread = jnp.sqrt(masked_mean((values - mean) ** 2, kept))
    normal = jnp.maximum(mean - spread * ndtri(jnp.minimum(probed, 0.999)), 0)
    error = spread * jnp.minimum(16 / jnp.sqrt(effective), 0.35)
    agrees = jnp.exp(-(jnp.minimum(jnp.abs(ratio(observed[-1] - normal[-1], error)), 9) ** 4))
    limit = (agrees * normal + (1 - agrees) * observed)[:-1] ** 1.5

    median = quantiles(ordered, count, jnp.asarray(0.5, ordered.dtype))
    return limit + jnp.maximum(limit - median, 0) * jnp.minimum(_CAUTION / effective, 2)


def gross_beyond(ordered: Float[Array, " rows"], count: Int[Array, ""]) -> Float[Array, ""]:
    """The distance past which a row does not belong with the others.

    It extends the slope between two central quantiles as a power law, which even heavy-tailed
    noise stays under, and which a few gross rows cannot move.
    """
    low, high = quantiles(ordered, count, jnp.array([0.8, 0.95], ordered.dtype))
    slope = jnp.clip(ratio(high, low), 1.02, 100)
    return jnp.where(low > 0, jnp.maximum(high * slope**4.5, 1.5 * low), jnp.inf)


def rough_limit(
    distances: Float[Array, " rows"], keep: Bool[Array, " rows"], rate: ArrayLike
) -> Float[Array, ""]:
    """A limit that moves smoothly with unsorted distances, for a loss. It takes 8 rows or more."""
    # The mean of the top e·rate of an exponential tail lies at its quantile for that rate.
    count = jnp.maximum(jnp.e * rate * keep.sum(), 8)
    highest = jnp.sort(jnp.where(keep, distances, 0))[::-1]
    return masked_mean(highest, jnp.arange(len(highest), dtype=highest.dtype) < count)
