"""Array operations that stay exact on accelerators and finite under `grad`.

Those in constant use are jitted, so that each is traced once for a shape and not at every call.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops

TINY = 1e-30
# Under this size, calling BLAS takes as long as its work.
_SMALL_MATRIX = 32
# Under this share of the largest, callers take eigenvalues for rounding, and add as much to them.
_NOISE = 1e-6


def floating(values: ArrayLike) -> Float[Array, "..."]:
    """The values as an array of their own float type, or of the default one."""
    values = jnp.asarray(values)
    return values.astype(jnp.result_type(values, float))


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` at full precision: GPUs and TPUs default to 10 or 7 bits of mantissa."""
    if a.ndim == b.ndim == 2 and len(a) == 1:
        # A fleet's tick has one row for each matrix, and XLA's batched product is slow at that.
        return jnp.sum(a[0][:, None] * b, axis=0, keepdims=True)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _replaced(flags: Bool[Array, "..."], constant: float, values: Array) -> Array:
    """`jnp.where` for arrays of one shape, in half as many operations."""
    return lax.select(flags, lax.full_like(values, constant), values)


@jax.jit
def sqrt(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with value and gradient 0 at and below zero. NaN stays NaN."""
    square = floating(square)
    vanishes = square <= 0
    return _replaced(vanishes, 0, jnp.sqrt(_replaced(vanishes, 1, square)))


def norm(vectors: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The Euclidean norm over the last axis, with gradient 0 at the origin."""
    return sqrt(jnp.sum(vectors * vectors, axis=-1))


@jax.jit
def ratio(top: ArrayLike, bottom: ArrayLike) -> Float[Array, "..."]:
    """`top / bottom`, and 0 where the bottom is 0."""
    top = floating(top)
    bottom = jnp.asarray(bottom).astype(top.dtype)
    zero = bottom == 0
    quotient = top / _replaced(zero, 1, bottom)
    return _replaced(jnp.broadcast_to(zero, quotient.shape), 0, quotient)


@partial(jax.jit, static_argnames="axis")
def masked_mean(
    values: Float[Array, "..."], keep: Bool[Array, "..."], axis: int | tuple[int, ...] | None = None
) -> Float[Array, "..."]:
    """The mean of the kept values, and 0 where none is kept."""
    keep = jnp.broadcast_to(keep, values.shape)
    kept = lax.select(keep, values, lax.full_like(values, 0))
    return ratio(kept.sum(axis), keep.astype(values.dtype).sum(axis))


def differentiated_as(plain: Callable[..., Array]) -> Callable[..., Callable[..., Array]]:
    """Give a function the derivative of its `plain` form.

    A sum that is written out term by term needs this. Its gradient adds up padded reductions, which
    XLA's CPU backend fuses into one kernel and, in JAX 0.10, miscompiles.
    """

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        custom = jax.custom_jvp(function)
        custom.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
        return jax.jit(custom)

    return decorate


@differentiated_as(lambda start, a, b: start + dot(a, b))
def add_thin_product(
    start: Float[Array, "rows columns"], a: Float[Array, "rows few"], b: Float[Array, "few columns"]
) -> Float[Array, "rows columns"]:
    """`start + a @ b`, written out so that it fuses with what reads it."""
    for axis in range(len(b)):
        start += a[:, axis, None] * b[axis][None]
    return start


def _squared_distances(points: Array, centroids: Array, weights: Array) -> Array:
    lead = tuple(range(points.ndim - 1))
    along = points[..., None] - jnp.expand_dims(centroids, lead)
    return jnp.sum(jnp.square(along * jnp.expand_dims(weights[:, None], lead)), axis=-2)


@differentiated_as(_squared_distances)
def squared_distances(
    points: Float[Array, "*rows conditions"],
    centroids: Float[Array, "conditions clusters"],
    weights: Float[Array, " conditions"],
) -> Float[Array, "*rows clusters"]:
    """Weighted squared distances, from differences so that near points do not cancel."""
    total = jnp.zeros((*points.shape[:-1], centroids.shape[1]), points.dtype)
    # A sum written out over the few conditions fuses into one loop along the clusters.
    for axis in range(points.shape[-1]):
        along = points[..., axis, None] - jnp.broadcast_to(centroids[axis], total.shape)
        total += jnp.square(along * weights[axis])
    return total


@jax.jit
def quantiles(
    ordered: Float[Array, " rows"], count: Int[Array, ""], shares: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Quantiles of the first `count` entries of a sorted array, interpolated linearly."""
    last = jnp.maximum(count - 1, 0)
    position = jnp.clip(shares, 0, 1) * last.astype(ordered.dtype)
    below = jnp.floor(position)
    index = below.astype(jnp.int32)
    low, high = ordered[index], ordered[jnp.minimum(index + 1, last)]
    return jnp.where(count > 0, low + (position - below) * (high - low), 0)


def _factor(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _solution(matrix: Array, right: Array) -> Array:
    return cho_solve((_factor(matrix), True), right)


@differentiated_as(_solution)
def solve(matrix: Float[Array, "n n"], right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """The solution of a symmetric system, or NaN if that is not positive definite."""
    return _loops.unbatched_on_cpu(_solution)(matrix, right)


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a symmetric matrix, or NaN if that is not positive definite."""
    return _loops.unbatched_on_cpu(_factor)(matrix)


def cholesky_inverse(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a matrix, from its lower Cholesky factor.

    BLAS would not know that half of the factor's inverse is zero. By halves, its solves do a
    quarter of the work. That inverse is kept transposed, which is how BLAS lays it out.
    """

    @_loops.unbatched_on_cpu
    def invert(block: Array) -> Array:
        return solve_triangular(block, jnp.eye(len(block), dtype=block.dtype), lower=True).T

    if (half := len(factor) // 2) < _SMALL_MATRIX:
        upper = invert(factor)
    else:
        first, second = invert(factor[:half, :half]), invert(factor[half:, half:])
        corner = -dot(dot(first, factor[half:, :half].T), second)
        upper = jnp.block([[first, corner], [jnp.zeros_like(corner.T), second]])
    return dot(upper, upper.T)


@jax.custom_jvp
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Eigenvalues, rising, and eigenvectors, with a derivative that survives repeated values."""
    values, vectors = _loops.unbatched_on_cpu(jnp.linalg.eigh)(matrix)
    return values, vectors


@eigh.defjvp
def _eigh_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh(*primals)
    change = dot(vectors.T, dot((tangents[0] + tangents[0].T) / 2, vectors))
    # A function of the matrix has a derivative where eigenvalues meet, but the vectors have none.
    # So such values are moved apart, by the share that balances this bias against rounding.
    sizes, precision = jnp.abs(values), jnp.finfo(values.dtype).eps
    spacing = lax.stop_gradient(jnp.cumsum(precision**0.5 * (sizes + _NOISE * sizes.max())))
    values += lax.stop_gradient(lax.cummax(values - spacing) - (values - spacing))
    turn = ratio(jnp.ones_like(change), values[None, :] - values[:, None])
    return (values, vectors), (jnp.diagonal(change), dot(vectors, turn * change))


def leave_out(sums: Float[Array, "folds ..."]) -> Float[Array, "folds+1 ..."]:
    """The total without each fold in turn, and last with all. Subtracting would lose digits."""
    others = 1 - jnp.eye(len(sums) + 1, len(sums), dtype=sums.dtype)
    return dot(others, sums.reshape(len(sums), -1)).reshape(-1, *sums.shape[1:])
