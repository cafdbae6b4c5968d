"""The seams of a fit. A caller may compile the stages between them apart, and side by side."""

from collections.abc import Callable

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

    def repeat(self, times: int, one_round: Round, estimate: PyTree) -> PyTree:
        """The last result of `estimate, result = one_round(estimate)`."""
        traced_once = jax.jit(one_round)
        blank = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(estimate)[1])
        return lax.fori_loop(
            0,
            times,
            lambda _, carry: _loops.varying(traced_once(carry[0])),
            _loops.varying((estimate, blank)),
        )[1]
