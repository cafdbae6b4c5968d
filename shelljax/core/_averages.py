"""Exponentially weighted moving averages, whose weights may differ from row to row."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from shelljax.core import _loops, _parallel


def _step(_: None, averages: PyTree, row: tuple[Array, Array, PyTree]) -> tuple[PyTree, PyTree]:
    kept, gain, values = row
    averages = jax.tree.map(
        lambda average, value: kept * average + jnp.where(gain != 0, gain * value, 0),
        averages,
        values,
    )
    return averages, averages


_scan = _loops.scanned(_step, elsewhere=_parallel.averages)


def scan(
    start: PyTree, kept: Float[Array, "rows ..."], gain: Float[Array, "rows ..."], values: PyTree
) -> tuple[PyTree, PyTree]:
    """`average = kept * average + gain * value`, after the last row and after each.

    `start` and `values` are matching trees. Within a row all the arrays broadcast together.
    """
    if not jax.tree.leaves(start)[0].size:
        return start, jax.tree.map(lambda leaf: lax.broadcast(leaf, (len(kept),)), start)
    return _scan(None, start, (kept, gain, values))
