"""Populations, means and variances of groups of rows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from shelljax.core import _loops
from shelljax.core._numerics import dot, ratio

# An accelerator sums this many rows by one product. Their one-hot matrix is then no larger than a
# fit's other arrays of rows by clusters.
_PRODUCT_ROWS = 2560
# A loop over the rows would otherwise test for a negative index in every turn.
_line = partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
_with_line = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


class Moments(NamedTuple):
    """What each cluster remembers of its rows. The variance divides by the population."""

    population: Int[Array, " clusters"]
    mean: Float[Array, "clusters columns"]
    variance: Float[Array, "clusters columns"]


def empty(clusters: int, columns: int, dtype: DTypeLike) -> Moments:
    """Clusters that hold no row."""
    shape = (clusters, columns)
    return Moments(jnp.zeros(clusters, jnp.int32), jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))


def totals(values: Array, labels: Int[Array, " rows"], clusters: int) -> Array:
    """The sum of the rows with each label. Rows labelled -1 count nowhere, NaN or not."""
    if not values.size:
        return jax.ops.segment_sum(values, labels, clusters)
    return _added(jnp.zeros((clusters, *values.shape[1:]), values.dtype), values, labels)


def _added_by_products(sums: Array, values: Array, labels: Array) -> Array:
    """A GPU adds a scatter's floats in no fixed order. A product gives the same bits each time."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return sums + jax.ops.segment_sum(values, labels, len(sums))
    size, largest = min(len(labels), _PRODUCT_ROWS), jnp.finfo(values.dtype).max
    # Zero times an infinity would carry it into every other cluster, as NaN.
    values = jnp.clip(values.reshape(len(labels), -1), -largest, largest)
    values = jnp.pad(jnp.where(labels[:, None] >= 0, values, 0), ((0, -len(labels) % size), (0, 0)))
    labels = jnp.pad(labels, (0, -len(labels) % size))

    def add(sums: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        rows, own = block
        members = jax.nn.one_hot(own, len(sums), dtype=rows.dtype, axis=0)
        return sums + dot(members, rows).reshape(sums.shape), None

    blocks = values.reshape(-1, size, values.shape[1]), labels.reshape(-1, size)
    if len(labels) == size:
        return add(sums, (values, labels))[0]
    return lax.scan(add, _loops.varying(sums), blocks)[0]


@partial(_loops.kernel, lockstep=False, elsewhere=_added_by_products)
def _added(sums: Array, values: Array, labels: Array) -> Array:
    def add(sums: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        value, label = row
        slot = jnp.maximum(label, 0)
        added = _line(sums, slot) + jnp.where(label >= 0, value, 0)[None]
        return _with_line(sums, added, slot), None

    return lax.scan(add, _loops.varying(sums), (values, labels))[0]


def _deviations_at_once(rows: Array, labels: Array, centres: Array) -> tuple[Array, Array]:
    deviation = jnp.where(labels[:, None] >= 0, rows - centres[labels], 0)
    sums = totals(jnp.stack([deviation, deviation**2], axis=1), labels, len(centres))
    return sums[:, 0], sums[:, 1]


@partial(_loops.kernel, lockstep=False, elsewhere=_deviations_at_once)
def _deviations(rows: Array, labels: Array, centres: Array) -> tuple[Array, Array]:
    """Sums of deviations and of their squares. Row by row, a CPU need not write them all out."""

    def add(sums: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        slot = jnp.maximum(row[1], 0)
        deviation = jnp.where(row[1] >= 0, row[0][None] - _line(centres, slot), 0)
        added = _line(sums, slot) + jnp.stack([deviation, deviation**2], axis=1)
        return _with_line(sums, added, slot), None

    start = jnp.zeros((len(centres), 2, rows.shape[1]), rows.dtype)
    sums, _ = lax.scan(add, _loops.varying(start), (rows, labels))
    return sums[:, 0], sums[:, 1]


def of_rows(
    rows: Float[Array, "rows columns"], labels: Int[Array, " rows"], clusters: int
) -> Moments:
    """The moments of the rows with each label."""
    population = totals(jnp.ones_like(labels), labels, clusters).astype(jnp.int32)
    count = population[:, None]
    rough = ratio(totals(rows, labels, clusters), count)
    # The second pass also recovers what the first sum lost to a large offset.
    rest, square = (ratio(sums, count) for sums in _deviations(rows, labels, rough))
    return Moments(population, rough + rest, jnp.maximum(square - rest * rest, 0))


def regroup(parts: Moments, labels: Int[Array, " parts"], clusters: int) -> Moments:
    """Pool groups of rows into clusters, exactly (Chan's formula)."""
    population = totals(parts.population, labels, clusters)
    share = ratio(parts.population.astype(parts.mean.dtype), population[labels])[:, None]
    rough = totals(share * parts.mean, labels, clusters)
    mean = rough + totals(share * (parts.mean - rough[labels]), labels, clusters)
    offset = jnp.where(share > 0, parts.mean - mean[labels], 0)
    return Moments(population, mean, totals(share * (parts.variance + offset**2), labels, clusters))


def pool(first: Moments, second: Moments) -> Moments:
    """The moments of both sets of rows, cluster by cluster."""
    population = first.population + second.population
    share = ratio(second.population.astype(first.mean.dtype), population)[:, None]
    shift = second.mean - first.mean
    variance = (1 - share) * (first.variance + share * shift * shift) + share * second.variance
    return Moments(population, first.mean + share * shift, variance)


def pool_all(parts: Moments) -> Moments:
    """`pool` over a leading axis."""
    population = parts.population.sum(axis=0, dtype=jnp.int32)
    share = ratio(parts.population.astype(parts.mean.dtype), population[None])[..., None]
    rough = jnp.sum(share * parts.mean, axis=0, keepdims=True)
    mean = rough + jnp.sum(share * (parts.mean - rough), axis=0, keepdims=True)
    variance = jnp.sum(share * (parts.variance + (parts.mean - mean) ** 2), axis=0)
    return Moments(population, mean[0], variance)


def pool_some(parts: Moments, taken: Int[Array, "pools parts"]) -> Moments:
    """`pool` over a leading axis, once for each row of `taken`, which has 1 for its parts."""
    count, whole = parts.population.astype(parts.mean.dtype)[..., None], pool_all(parts).mean
    # Sums about the mean of all the parts lose no digits to a large offset.
    offsets = jnp.where(count > 0, parts.mean - whole[None], 0)
    sums = jnp.stack([count * offsets, count * (parts.variance + offsets**2)], axis=1)
    sums = dot(taken.astype(sums.dtype), sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])
    population = jnp.sum(taken[..., None] * parts.population[None], axis=1, dtype=jnp.int32)
    rest, square = (ratio(sums[:, power], population[..., None]) for power in (0, 1))
    mean = jnp.where(population[..., None] > 0, whole[None] + rest, 0)
    return Moments(population, mean, jnp.maximum(square - rest**2, 0))
