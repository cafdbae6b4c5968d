"""The seams of a fit. A caller may compile the stages between them apart, and side by side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from shelljax.core import _loops

Round = Callable[[PyTree], tuple[PyTree, PyTree]]


class Stages:
    """Runs the stages in place, as one program.

    Code that takes a `Stages` does all its arithmetic inside them, and only regroups their results.
    """

    def light(self, stage: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """A stage of many small operations, which on few rows compiles longer than it runs."""
        return stage(*arguments)

    def heavy(self, stage: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """A stage of a few long loops, which is always worth optimizing."""
        return stage(*arguments)

    def repeat(self, one_round: Round, estimate: Any) -> PyTree:
        """The result of `estimate, result = one_round(estimate)` once `estimate.finished` is true.

        A further round must change nothing, since assets that finish early may wait for others.
        """
        traced_once = jax.jit(one_round)
        blank = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(estimate)[1])
        return lax.while_loop(
            lambda carry: ~carry[0].finished,
            lambda carry: _loops.varying(traced_once(carry[0])),
            _loops.varying((estimate, blank)),
        )[1]
