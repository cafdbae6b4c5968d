"""Shrink the clusters' means towards a ridge regression, as far as held-out rows prefer.

A slow drift looks like a bend of the manifold at the conditions that were visited while it lasted.
Kriging follows such bends and carries them outwards, where a straight line would have done better.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from shelljax.core._moments import Moments
from shelljax.core._numerics import TINY, dot, ratio, solve

# The penalty on standardized slopes. It matters only where conditions all but repeat each other.
_RIDGE = 1e-3
# The shares to choose from. They are coarse, so that a real curve is never shrunk by a little.
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


class Line(NamedTuple):
    """A linear function of the conditions, which has its `level` at the `centre`."""

    centre: Float[Array, " conditions"]
    level: Float[Array, " channels"]
    slopes: Float[Array, "conditions channels"]


def fit(clusters: Moments, width: int) -> Line:
    """The ridge regression of the clusters' responses on their first `width` columns."""
    population = clusters.population.astype(clusters.mean.dtype)
    share = ratio(population, population.sum())
    middle = dot(share, clusters.mean)
    x, y = jnp.split((clusters.mean - middle[None]) * jnp.sqrt(share)[:, None], [width], axis=1)
    # A condition's variance within the clusters counts too, or one that none resolves would tilt.
    variances = jnp.sum(x**2, axis=0) + dot(share, clusters.variance[:, :width])
    units = jnp.where(variances > 0, lax.rsqrt(jnp.maximum(variances, TINY)), 0)
    x *= units[None]
    gram = dot(x.T, x) + _RIDGE * jnp.eye(width, dtype=x.dtype)
    slopes = units[:, None] * solve(gram, dot(x.T, y))
    return Line(middle[:width], middle[width:], slopes)


def at(line: Line, conditions: Float[Array, "rows conditions"]) -> Float[Array, "rows channels"]:
    """The regression's value at some conditions."""
    return line.level[None] + dot(conditions - line.centre[None], line.slopes)


def apply(clusters: Moments, line: Line, shares: Float[Array, " channels"]) -> Moments:
    """The clusters, with each channel's means moved by its share of the way to the line."""
    centroids, means = jnp.split(clusters.mean, [len(line.centre)], axis=1)
    means += shares[None] * (at(line, centroids) - means)
    return clusters._replace(mean=jnp.concatenate([centroids, means], axis=1))


def choose(
    errors: Float[Array, "tests rows channels"],
    to_line: Float[Array, "tests rows channels"],
    weights: Float[Array, "tests rows channels"],
    votes: Float[Array, " tests"],
) -> Float[Array, " channels"]:
    """The shares that best correct kriging's held-out `errors`, given the way `to_line`.

    Each test counts by the logarithm of its error, so that one bad test does not decide alone.
    """
    own, both, way = (
        jnp.sum(weights * a * b, axis=1)[None]
        for a, b in ((errors, errors), (errors, to_line), (to_line, to_line))
    )
    shares = jnp.array(_SHARES, errors.dtype)
    tried = shares[:, None, None]
    left = jnp.maximum(own - 2 * tried * both + tried**2 * way, TINY)
    return shares[jnp.sum(votes[None, :, None] * jnp.log(left), axis=1).argmin(axis=0)]
