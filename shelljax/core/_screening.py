"""Spend work only on the rows that need it."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree, Shaped

from shelljax.core import _loops, _runs

# A block of this many cells stays in a CPU's fastest cache. Fewer rows than this waste a product.
_BLOCK_CELLS, _FEWEST_ROWS = 6400, 64
# With fewer cells than this, all the rows cost less than picking some, and compile sooner.
_FEWEST_CELLS = 2**16

Rowwise = Callable[[PyTree, PyTree], PyTree]


def screened(quick: Rowwise, exact: Rowwise) -> Rowwise:
    """`exact(shared, rows)`, by way of a cheaper form that is right for most rows.

    `quick(shared, rows)` gives the same results, and a `need` that is above 0 in the rows where
    they cannot be trusted. It pays only with many rows. Gradients take the exact form.
    """

    @jax.custom_jvp
    def screen(shared: PyTree, rows: PyTree) -> PyTree:
        usual, need = quick(shared, rows)
        return in_blocks(exact, shared, rows, need, usual)

    screen.defjvp(lambda primals, tangents: jax.jvp(exact, primals, tangents))

    def run(shared: PyTree, rows: PyTree) -> PyTree:
        return (exact if _few(rows) else screen)(shared, rows)

    return run


def on_rows(
    function: Rowwise, shared: PyTree, rows: PyTree, need: Shaped[Array, " rows"], usual: PyTree
) -> PyTree:
    """`function(shared, rows)` in the rows whose `need` is above 0, and `usual` in the others.

    The function must treat each row by itself. The needed rows are gathered into blocks, the
    neediest first, so the cost follows their number. A few rows are taken all at once, if any is
    needed. The gradient is that of `usual`, as if the function only added a constant to it.
    """
    form = _all_or_none if _few(rows) else in_blocks
    return _with_gradient_of(usual, form(function, *lax.stop_gradient((shared, rows, need, usual))))


def _width(rows: PyTree) -> int:
    return max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(rows))


def _block(rows: PyTree) -> int:
    return max(_BLOCK_CELLS // max(_width(rows), 1), _FEWEST_ROWS)


def _few(rows: PyTree) -> bool:
    count = len(jax.tree.leaves(rows)[0])
    return count <= _block(rows) or count * _width(rows) < _FEWEST_CELLS


def _all_or_none(
    function: Rowwise, shared: PyTree, rows: PyTree, need: Array, usual: PyTree
) -> PyTree:
    def merge(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(need > 0, range(1, old.ndim)), new, old)

    return _loops.only_if(
        (need > 0).any(), lambda: jax.tree.map(merge, function(shared, rows), usual), usual
    )


def in_blocks(
    function: Rowwise,
    shared: PyTree,
    rows: PyTree,
    need: Array,
    usual: PyTree,
    places: Array | None = None,
) -> PyTree:
    """`on_rows` for many rows. With `places`, each row's result goes there in `usual`."""

    def one_block(progress: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        left, results = progress
        needs, index = lax.top_k(left, _block(rows))
        block = jax.tree.map(lambda leaf: leaf.at[index].get(mode="promise_in_bounds"), rows)

        def put(where: Array, old: Array, new: Array) -> Array:
            # The rows that only fill the last block are sent past the end, and dropped.
            where = jnp.where(needs > 0, where, _runs.NEVER)
            return old.at[where].set(new, mode="drop", wrap_negative_indices=False)

        store = partial(put, index if places is None else places[index])
        results = jax.tree.map(store, results, function(shared, block))
        return put(index, left, jnp.zeros_like(needs)), results

    def unfinished(progress: tuple[Array, PyTree]) -> Array:
        return _loops.for_any_asset((progress[0] > 0).any())

    start = _loops.varying((need.astype(jnp.float32), usual))
    return lax.while_loop(unfinished, one_block, start)[1]


@jax.custom_jvp
def _with_gradient_of(usual: PyTree, results: PyTree) -> PyTree:
    return results


_with_gradient_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
