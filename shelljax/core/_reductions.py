"""Sums, minima and sorts, in the forms that XLA's CPU backend runs fastest."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from shelljax.core._numerics import dot


def _bits(values: Float[Array, "..."]) -> Int[Array, "..."]:
    """Non-negative floats as integers that sort alike, and whose reductions vectorize on a CPU."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def _sums_plainly(
    terms: tuple[Array, ...], peaks: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    sums = tuple(term.sum(axis=-1, dtype=term.dtype) for term in terms)
    return sums, tuple(peak.max(axis=-1) for peak in peaks)


@jax.custom_jvp
def row_sums(
    terms: tuple[Shaped[Array, "... n"], ...], peaks: tuple[Float[Array, "... n"], ...] = ()
) -> tuple[tuple[Shaped[Array, "..."], ...], tuple[Float[Array, "..."], ...]]:
    """The sums of `terms`, and the maxima of the non-negative `peaks`, over the last axis.

    XLA's CPU backend fuses a reduction of several operands with whatever computes them, and reads
    the rows once. For a reduction of one it first writes the operand out.
    """
    operands = (*terms, *map(_bits, peaks))
    rules = [lax.add] * len(terms) + [lax.max] * len(peaks)
    results = lax.reduce(
        operands,
        tuple(jnp.zeros((), operand.dtype) for operand in operands),
        lambda a, b: tuple(rule(x, y) for rule, x, y in zip(rules, a, b, strict=True)),
        (operands[0].ndim - 1,),
    )
    largest = zip(results[len(terms) :], peaks, strict=True)
    return results[: len(terms)], tuple(lax.bitcast_convert_type(b, p.dtype) for b, p in largest)


row_sums.defjvp(lambda primals, tangents: jax.jvp(_sums_plainly, primals, tangents))


@jax.custom_jvp
def row_sum(term: Shaped[Array, "... n"]) -> Shaped[Array, "..."]:
    """The sum over the last axis, as `row_sums` takes it."""
    total, never = lax.reduce(
        (term, jnp.zeros(term.shape, bool)),
        (jnp.zeros((), term.dtype), False),
        lambda a, b: (a[0] + b[0], a[1] | b[1]),
        (term.ndim - 1,),
    )
    # This changes nothing, but keeps XLA from dropping the second operand.
    return jnp.where(never, 0, total)


row_sum.defjvp(lambda primals, tangents: (row_sum(*primals), tangents[0].sum(axis=-1)))


def row_max(peaks: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The maximum of non-negative floats over the last axis. No gradient passes."""
    return lax.bitcast_convert_type(-least(-_bits(lax.stop_gradient(peaks))), peaks.dtype)


def row_min(values: Float[Array, "... n"]) -> Float[Array, "..."]:
    """The minimum of non-negative floats over the last axis. No gradient passes."""
    return lax.bitcast_convert_type(least(_bits(values)), values.dtype)


def least(values: Int[Array, "... n"]) -> Int[Array, "..."]:
    """The minimum over the last axis, as one vectorized loop.

    XLA's CPU backend rewrites a plain reduction into a padded tree, which is slow for short axes.
    It leaves a reduction of two operands alone, so the complement's maximum is taken alongside.
    """
    top = jnp.asarray(jnp.iinfo(values.dtype).max, values.dtype)
    low, high = lax.reduce(
        (values, ~values),
        (top, ~top),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])),
        (values.ndim - 1,),
    )
    return jnp.minimum(low, ~high)


def smallest(values: Float[Array, "... n"]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
    """The first index and the value of the minimum of non-negative floats, over the last axis.

    `argmin` and a float `min` are slower on the CPU, because they have to propagate NaN.
    """
    bits = _bits(values)
    low = least(bits)[..., None]
    size = values.shape[-1]
    position = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    index = least(jnp.where(bits == low, position, size - 1))
    return index, lax.bitcast_convert_type(low[..., 0], values.dtype)


def about_smallest(values: Float[Array, "... n"]) -> Int[Array, "..."]:
    """`smallest`'s index in one pass. It replaces the values' last bits, so near ties go first."""
    last = (1 << (values.shape[-1] - 1).bit_length()) - 1
    bits = _bits(values)
    position = lax.broadcasted_iota(bits.dtype, values.shape, values.ndim - 1)
    return (least(bits & ~last | position) & last).astype(jnp.int32)


def clearly_smallest(
    values: Float[Array, " n"], barred: Bool[Array, " n"]
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """`about_smallest` of those not barred, and whether it has no near tie, and so is exact."""
    last = (1 << (len(values) - 1).bit_length()) - 1
    bits = _bits(values)
    top, position = jnp.iinfo(bits.dtype).max, lax.iota(bits.dtype, len(values))
    keys = jnp.where(barred, top, bits) & ~last
    # Of the values that tie, one key finds the first and the other the last.
    first, final = lax.reduce(
        (keys | position, keys | last - position),
        (jnp.asarray(top, bits.dtype),) * 2,
        lambda a, b: (lax.min(a[0], b[0]), lax.min(a[1], b[1])),
        (0,),
    )
    return (first & last).astype(jnp.int32), (first ^ final) == last


def _flip_negatives(bits: Int[Array, "..."]) -> Int[Array, "..."]:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def sort_kept(values: Float[Array, " rows"], keep: Bool[Array, " rows"]) -> Float[Array, " rows"]:
    """The kept values in rising order, followed by infinities. No gradient passes."""
    # XLA's CPU backend sorts integers several times as fast as floats.
    keys = _flip_negatives(_bits(jnp.where(keep, values, jnp.inf)))
    return lax.bitcast_convert_type(_flip_negatives(lax.sort(keys, is_stable=False)), values.dtype)


def sort_tagged(
    values: Float[Array, " rows"], keep: Bool[Array, " rows"], tags: Int[Array, " rows"]
) -> tuple[Float[Array, " rows"], Int[Array, " rows"]]:
    """`sort_kept` for non-negative values, with a tag under 8 that rides in their last bits."""
    bits = _bits(jnp.where(keep, jnp.abs(values), jnp.inf))
    keys = lax.sort(bits & ~7 | tags.astype(bits.dtype), is_stable=False)
    return lax.bitcast_convert_type(keys & ~7, values.dtype), keys & 7


def _counted(keep: Bool[Array, " rows"]) -> Int[Array, " rows"]:
    """`cumsum`, with a product inside each block, which is quick even in unoptimized code."""
    width = 128  # A TPU's unit of products is this wide.
    blocks = jnp.pad(keep, (0, -len(keep) % width)).reshape(-1, width).astype(jnp.float32)
    within = dot(blocks, jnp.tri(width, dtype=jnp.float32).T).astype(jnp.int32)
    before = jnp.cumsum(within[:, -1]) - within[:, -1]
    return (before[:, None] + within).ravel()[: len(keep)].astype(jnp.int32)


def packed(
    values: Shaped[Array, " rows"], keep: Bool[Array, " rows"], rest: float = jnp.inf
) -> Shaped[Array, " rows"]:
    """The kept values in their order, followed by `rest`."""
    places = jnp.where(keep, _counted(keep) - 1, len(keep))
    return jnp.full_like(values, rest).at[places].set(values, mode="drop")
