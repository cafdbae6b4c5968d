"""Channels that were read in only part of the history: what to assume, and where not to score."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from shelljax.core._numerics import dot, masked_mean, ratio

Apart = Float[Array, "clusters clusters"]
Table = Float[Array, "clusters channels"]
# Neighbourhoods, in cluster spacings, from a cluster alone to a wide one.
_RADII = (0.5, 2.0, 4.0, 8.0, 16.0)
# Where this many readings were due, none at all happens by chance once in a thousand.
_DUE = 7.0


def in_spacings(apart: Apart, used: Bool[Array, " clusters"]) -> Apart:
    """Squared distances between centroids, over the mean of those to each one's nearest."""
    others = used[None, :] & ~jnp.eye(len(used), dtype=bool)
    gaps = jnp.where(others, apart, jnp.inf).min(axis=1)
    return apart / jnp.maximum(masked_mean(gaps, used & jnp.isfinite(gaps)), 1e-12)


def local_means(sums: Table, counts: Table, spacings: Apart) -> Table:
    """Each channel's mean near each cluster, or 0 far from any reading.

    A channel takes the neighbourhood that best predicts each cluster from the others.
    """

    def smooth(radius: Array) -> tuple[Array, Array]:
        kernel = jnp.exp(-spacings / radius**2)
        total, weight = dot(kernel, sums), dot(kernel, counts) + 0.01
        guess = (total - sums) / jnp.maximum(weight - counts, 0.01)
        return total / weight, jnp.sum(counts * (ratio(sums, counts) - guess) ** 2, axis=0)

    tables, misfit = lax.map(smooth, jnp.array(_RADII, sums.dtype))
    return jnp.take_along_axis(tables, misfit.argmin(axis=0)[None, None], 0)[0]


def unseen(
    counts: Table, population: Float[Array, " clusters"], spacings: Apart
) -> Bool[Array, "clusters channels"]:
    """Where a channel has no reading, though chance would have given it some."""
    coverage = ratio(counts.sum(axis=0), population.sum())

    def bare(radius: Array) -> Array:
        near = (spacings <= radius**2).astype(counts.dtype)
        return (dot(near, counts) == 0) & (dot(near, population)[:, None] * coverage[None] > _DUE)

    return lax.map(bare, jnp.array(_RADII, counts.dtype)).any(axis=0)
