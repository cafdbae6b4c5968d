"""Recurrences along the rows, in parallel forms that take no loop. They are for accelerators."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped


def linear(
    start: Float[Array, "..."], kept: Float[Array, "rows ..."], added: Float[Array, "rows ..."]
) -> Float[Array, "rows ..."]:
    """`value = kept * value + added` after each row."""
    kept, added = lax.associative_scan(
        lambda a, b: (a[0] * b[0], a[1] * b[0] + b[1]), (kept, added)
    )
    return kept * start[None] + added


def running(
    combine: Callable[[Array, Array], Array],
    start: Shaped[Array, ""],
    values: Shaped[Array, " rows"],
    resets: Bool[Array, " rows"],
) -> Shaped[Array, " rows"]:
    """The associative `combine` of the values so far. At a reset, a row's value stands alone."""
    values, resets = lax.associative_scan(
        lambda a, b: (jnp.where(b[1], b[0], combine(a[0], b[0])), a[1] | b[1]),
        (values.astype(start.dtype), resets),
    )
    return jnp.where(resets, values, combine(start, values))


def latest(
    start: Shaped[Array, ""], values: Shaped[Array, " rows"], counts: Bool[Array, " rows"]
) -> Shaped[Array, " rows"]:
    """The value of the last row that counts."""
    return running(lambda earlier, _: earlier, start, values, counts)


def before(start: Shaped[Array, "..."], after: Shaped[Array, "rows ..."]) -> Array:
    """The value before each row, from that after each."""
    return jnp.concatenate([start[None], after[:-1]])
