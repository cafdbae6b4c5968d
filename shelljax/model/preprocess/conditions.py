"""Among the conditions, a mode becomes columns of 0 or 1, and an angle a cosine and a sine."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# What one of the model's conditions takes from its source. From 0 up, it is 1 in that mode.
AS_IT_IS, COSINE, SINE = -1, -2, -3


class Coding(NamedTuple):
    """How each of the model's own conditions follows from the given ones.

    Attributes:
        source: Which of the given conditions it comes from.
        part: What it takes from that.
        visited: For a mode, whether this machine's history has been in it.
        centre: With `spread`, the units that it is put in.
    """

    source: Bool[Array, "given conditions"]
    part: Int[Array, " conditions"]
    visited: Bool[Array, " conditions"]
    centre: Float[Array, " conditions"]
    spread: Float[Array, " conditions"]


def apply(
    coding: Coding, given: Float[Array, "rows given"]
) -> tuple[Float[Array, "rows conditions"], Bool[Array, "rows conditions"]]:
    """The model's conditions, and which stand for a mode that is new. Those are NaN."""
    source, part = coding.source.argmax(axis=0), coding.part[None]
    values, is_mode = given[:, source], part >= 0
    radians, in_mode = jnp.radians(values % 360), values == part.astype(values.dtype)
    coded = jnp.where(
        part == COSINE, jnp.cos(radians), jnp.where(part == SINE, jnp.sin(radians), values)
    )
    coded = (jnp.where(is_mode, in_mode, coded) - coding.centre[None]) / coding.spread[None]
    familiar = ((in_mode & coding.visited[None])[:, None] & coding.source[None]).any(axis=2)
    new = is_mode & ~familiar[:, source] & ~jnp.isnan(values)
    return jnp.where(new | jnp.isnan(values), jnp.nan, coded), new
