"""Gradient descent in which rows kept apart choose the step to keep."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from shelljax.core import _loops
from shelljax.core._numerics import ratio, sqrt


def rms(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The root mean square, or 0 of no values."""
    return sqrt(jnp.sum(values**2) / max(values.size, 1))


def positive(logs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Weights with a root mean square of 1, from their logarithms up to a constant."""
    raw = jnp.exp(logs - lax.stop_gradient(logs.max(initial=-1e9)))
    return ratio(raw, rms(raw))


def held_out(chosen: Bool[Array, " rows"], blocks: int) -> Bool[Array, " rows"]:
    """Every fifth of about this many blocks of the chosen rows."""
    return (jnp.cumsum(chosen) - 1) // jnp.maximum(chosen.sum() // blocks, 1) % 5 == 3


def descend(
    losses: Callable[[PyTree], tuple[Array, Array]],
    start: PyTree,
    learning_rate: ArrayLike,
    steps: int,
    least: float = -float("inf"),
) -> tuple[PyTree, Float[Array, " steps"], Float[Array, " steps"]]:
    """Adam on the first loss. Returns the parameters best on the second, and both curves."""
    import optax  # Slow to import, and seldom needed.

    dtype = jax.tree.leaves(start)[0].dtype
    # Short memories suit a descent of a few dozen steps.
    optimizer = optax.adam(jnp.asarray(learning_rate, dtype), b1=0.7, b2=0.95)

    def step(search: tuple, _: Array) -> tuple[tuple, tuple]:
        now, memory, best, lowest = search
        (training, apart), slope = jax.value_and_grad(losses, has_aux=True)(now)
        change, memory = optimizer.update(slope, memory)
        moved = jax.tree.map(lambda part, by: jnp.maximum(part + by, least), now, change)
        best = jax.tree.map(lambda new, old: jnp.where(apart < lowest, new, old), now, best)
        return (moved, memory, best, jnp.fmin(lowest, apart)), (training, apart)

    first = _loops.varying((start, optimizer.init(start), start, jnp.array(jnp.inf, dtype)))
    last, curves = lax.scan(step, first, jnp.arange(steps))
    return last[2], *curves
