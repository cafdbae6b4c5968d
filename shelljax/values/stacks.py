"""Trees of arrays whose first axis runs over assets, or over events."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from shelljax.values.batch import Stack


def take(tree: PyTree, index: Any) -> PyTree:
    """Some assets of a stack."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


_take_on_device = jax.jit(take)


def take_rows(tree: PyTree, members: np.ndarray, rows: np.ndarray) -> PyTree:
    """Some rows of arrays of (members, rows, ...), on the host. Only those rows leave a device."""
    if isinstance(jax.tree.leaves(tree)[0], np.ndarray):
        return take(tree, (members, rows))
    # Each number of rows compiles anew, so it is padded to a power of four.
    padding = 0, 4 ** ((len(rows).bit_length() + 1) // 2) - len(rows)
    places = tuple(np.pad(index.astype(np.int32), padding) for index in (members, rows))
    return take(jax.tree.map(np.asarray, _take_on_device(tree, places)), slice(len(rows)))


def pick(stack: Stack, members: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One row of one asset for each pair of indices."""
    if not isinstance(stack, list):
        return take_rows(stack, members, rows)
    firsts = np.flatnonzero(np.diff(members, prepend=-1))
    parts = zip(members[firsts], np.split(rows, firsts[1:]), strict=False)
    return np.concatenate([stack[0][:0], *(stack[member][own] for member, own in parts)])


def join(stacks: Sequence[PyTree]) -> PyTree:
    """Stacks end to end. Models with fewer clusters get empty ones, which are all zeros.

    So does a stack that has None where another has an array.
    """

    def one(*given: np.ndarray | None) -> np.ndarray | None:
        if not (leaves := [leaf for leaf in given if leaf is not None]):
            return None
        if len(leaves) < len(given):
            counts = (len(jax.tree.leaves(stack)[0]) for stack in stacks)
            empty = (np.zeros((n, *leaves[0].shape[1:]), leaves[0].dtype) for n in counts)
            leaves = [b if a is None else a for a, b in zip(given, empty, strict=True)]
        if len({leaf.shape[1:] for leaf in leaves}) == 1:
            return np.concatenate(leaves, dtype=leaves[0].dtype, casting="unsafe")
        shape = np.max([leaf.shape for leaf in leaves], axis=0)[1:].tolist()
        joined = np.zeros((sum(map(len, leaves)), *shape), leaves[0].dtype)
        start = 0
        for leaf in leaves:
            joined[start : start + len(leaf), *map(slice, leaf.shape[1:])] = leaf
            start += len(leaf)
        return joined

    return jax.tree.map(one, *stacks, is_leaf=lambda part: part is None)


def put_back(stack: PyTree, index: np.ndarray, parts: PyTree) -> PyTree:
    """A copy of a stack with some assets replaced."""
    count = len(jax.tree.leaves(stack)[0])
    order = np.arange(count)
    order[index] = count + np.arange(len(index))
    return take(join([stack, parts]), order)
