"""Recurrences along the rows: value[t] = apply(maps[t], value[t − 1]).

Each is described once, by how a row's map acts on the value and by how two maps compose into one.
A CPU applies the maps row by row. An accelerator would pay several launches for every row, so it
composes them first: in turn within blocks of rows, and then across the blocks by doubling (Hillis
and Steele, Data Parallel Algorithms, 1986).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from shelljax.core import _loops

# From a row's map and the value before it to the value after it.
Apply = Callable[[PyTree, PyTree], PyTree]
# From an earlier map and a later one to the map that does both.
Compose = Callable[[PyTree, PyTree], PyTree]

# Doubling passes over its maps once for each power of two. Where a row has many values, blocks of
# this many rows make those passes cost less than one pass over all the rows.
_BLOCK = 32


def _by_doubling(compose: Compose, maps: PyTree) -> PyTree:
    """Each map composed with all those before it."""
    count = len(jax.tree.leaves(maps)[0])

    def extend(maps: PyTree, reach: Array) -> tuple[PyTree, None]:
        def earlier(leaf: Array) -> Array:
            twice = lax.concatenate([leaf, leaf], 0)
            return lax.dynamic_slice_in_dim(
                twice, count - reach, count, allow_negative_indices=False
            )

        # The first maps already reach back to the start, and stay as they are.
        def keep_first(longer: Array, own: Array) -> Array:
            return lax.select(lax.broadcasted_iota("int32", own.shape, 0) < reach, own, longer)

        longer = jax.vmap(compose)(jax.tree.map(earlier, maps), maps)
        return jax.tree.map(keep_first, longer, maps), None

    reaches = jnp.array([2**turn for turn in range((count - 1).bit_length())], jnp.int32)
    return lax.scan(extend, maps, reaches)[0]


def in_parallel(apply: Apply, compose: Compose, start: PyTree, maps: PyTree) -> PyTree:
    """The value after each row, in a few dozen turns however many rows there are."""
    rows, from_start = len(jax.tree.leaves(maps)[0]), jax.vmap(apply, (0, None))
    if rows <= _BLOCK or all(jnp.size(leaf) == 1 for leaf in jax.tree.leaves(start)):
        return from_start(_by_doubling(compose, maps), start)

    def in_blocks(leaf: Array) -> Array:
        """The leaf as (place in its block, block, ...). Padding is last, so it affects no row."""
        if rows % _BLOCK:
            leaf = lax.concatenate([leaf, leaf[: -rows % _BLOCK]], 0)
        return leaf.reshape(-1, _BLOCK, *leaf.shape[1:]).swapaxes(0, 1)

    def take_next(so_far: PyTree, following: PyTree) -> tuple[PyTree, PyTree]:
        return jax.vmap(compose)(so_far, following), so_far

    maps = jax.tree.map(in_blocks, maps)
    first, rest = (jax.tree.map(lambda leaf, at=at: leaf[at], maps) for at in (0, slice(1, None)))
    whole, within = lax.scan(take_next, first, rest)
    ends = from_start(_by_doubling(compose, whole), start)
    starts = jax.tree.map(before, start, ends)
    inner = jax.vmap(jax.vmap(apply), (0, None))(within, starts)
    return jax.tree.map(
        lambda inner, end: lax.collapse(jnp.vstack([inner, end[None]]).swapaxes(0, 1), 0, 2)[:rows],
        inner,
        ends,
    )


def before(start: Array, after: Array) -> Array:
    """The value before each row, from the value after each."""
    return jnp.concatenate([start[None], after])[:-1]


def define(apply: Apply, compose: Compose) -> Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]:
    """A function of a start and the rows' maps. It gives the last value, and that of each row."""

    def step(_: None, value: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        value = apply(row, value)
        return value, value

    def at_once(_: None, start: PyTree, maps: PyTree) -> tuple[PyTree, PyTree]:
        each = in_parallel(apply, compose, start, maps)
        return jax.tree.map(partial(lax.index_in_dim, index=-1, keepdims=False), each), each

    return partial(_loops.scanned(step, elsewhere=at_once), None)
