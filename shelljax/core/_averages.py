"""Exponentially weighted moving averages, whose weights may differ from row to row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from shelljax.core import _recurrence


class _Update(NamedTuple):
    """The map from an average to kept · average + added."""

    kept: Float[Array, "..."]
    added: PyTree


def _apply(update: _Update, averages: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: update.kept * old + new, averages, update.added)


def _compose(first: _Update, second: _Update) -> _Update:
    return _Update(first.kept * second.kept, _apply(second, first.added))


_scan = _recurrence.define(_apply, _compose)


def scan(
    start: PyTree, kept: Float[Array, "rows ..."], gain: Float[Array, "rows ..."], values: PyTree
) -> tuple[PyTree, PyTree]:
    """`average = kept * average + gain * value`, after the last row and after each.

    `start` and `values` are matching trees. Within a row all the arrays broadcast together.
    """
    if not jax.tree.leaves(start)[0].size:
        return start, jax.tree.map(lambda leaf: lax.broadcast(leaf, (len(kept),)), start)
    # A value without any gain adds nothing, even if it is NaN.
    added = jax.tree.map(lambda value: jnp.where(gain != 0, gain * value, 0), values)
    return _scan(start, _Update(kept, added))
