"""Trees of arrays whose first axis runs over assets, or over events."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def take(tree: PyTree, index: Any) -> PyTree:
    """Some assets of a stack."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(stacks: Sequence[PyTree]) -> PyTree:
    """Stacks end to end. Models with fewer clusters get empty ones, which are all zeros."""

    def one(*leaves: np.ndarray) -> np.ndarray:
        if len({leaf.shape[1:] for leaf in leaves}) == 1:
            return np.concatenate(leaves, dtype=leaves[0].dtype, casting="unsafe")
        shape = np.max([leaf.shape for leaf in leaves], axis=0)[1:].tolist()
        joined = np.zeros((sum(map(len, leaves)), *shape), leaves[0].dtype)
        start = 0
        for leaf in leaves:
            joined[start : start + len(leaf), *map(slice, leaf.shape[1:])] = leaf
            start += len(leaf)
        return joined

    return jax.tree.map(one, *stacks)


def put_back(stack: PyTree, index: np.ndarray, parts: PyTree) -> PyTree:
    """A copy of a stack with some assets replaced."""
    count = len(jax.tree.leaves(stack)[0])
    order = np.arange(count)
    order[index] = count + np.arange(len(index))
    return take(join([stack, parts]), order)
