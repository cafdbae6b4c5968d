"""Responses that are directions are kept within half a turn of where they usually point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# What float32 can lose of a difference between two directions, in degrees.
_ROUNDING = 1e-4


class Angles(NamedTuple):
    """Which channels are angles, and how each is unwrapped.

    Attributes:
        follows: The given condition that it turns with, as a nacelle does with the wind, or -1.
            Then only its offset from that condition is watched.
        heading: Where it usually points, in the channel's scaled units.
        degree: One degree in those units.
    """

    is_angle: Bool[Array, " channels"]
    follows: Int[Array, " channels"]
    heading: Float[Array, " channels"]
    degree: Float[Array, " channels"]


def turn(angles: Angles, given: Float[Array, "rows given"]) -> Float[Array, "rows channels"]:
    """What each channel owes to the condition that it turns with."""
    directions = jnp.pad(given % 360, ((0, 0), (0, 1)))[:, angles.follows]
    return jnp.where(angles.is_angle[None], directions * angles.degree[None], 0)


def apply(angles: Angles, responses: Array, turned: Array) -> Float[Array, "rows channels"]:
    """The responses, less their `turn` and less whole circles."""
    circle, offsets = 360 * angles.degree[None], responses - turned
    circles = jnp.floor((offsets - angles.heading[None]) / jnp.where(circle > 0, circle, 1) + 0.5)
    offsets -= circles * circle
    # An offset that never varies must not seem to, by rounding alone.
    exact = (jnp.abs(offsets) < _ROUNDING * angles.degree[None]) & (offsets != responses)
    return jnp.where(angles.is_angle[None], jnp.where(exact, 0, offsets), responses)
