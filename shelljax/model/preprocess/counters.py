"""Running totals, such as energy or operating hours, are watched by their gain in an interval.

A total outgrows float32 long before its gains do. So each comes in two parts: its own column, and
what float32 left of it in an extra column of the conditions. The last extra column holds the exact
intervals since the row before, or NaN after a pause.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _runs

# A reset leaves at most this share of the total, or this many usual gains.
_LEFT, _GAINS = 0.1, 3.0
# What rounding leaves in a gain: four times the last bit of a total in two parts, and of the gain.
_OF_TOTAL, _OF_GAIN = 2.0**-46, 2.0**-21


class Counters(NamedTuple):
    """Each counter's `column` among the conditions and responses, and the scale of its gains."""

    column: Int[Array, " counters"]
    centre: Float[Array, " counters"]
    spread: Float[Array, " counters"]


class State(NamedTuple):
    """Both parts of the last totals, and whether each had just been reset."""

    totals: Float[Array, "2 counters"]
    reset: Bool[Array, " counters"]


def init(counters: Counters) -> State:
    """No total is known."""
    unknown = jnp.full_like(counters.centre, jnp.nan)
    return State(jnp.stack([unknown, unknown]), jnp.zeros(len(unknown), bool))


def scan(
    counters: Counters,
    state: State,
    conditions: Float[Array, "rows given"],
    responses: Float[Array, "rows channels"],
    counts: Bool[Array, " rows"],
) -> tuple[State, Array, Array]:
    """The conditions without their extra columns, and the responses, with gains for totals.

    No gain is known across a pause, at a reset, or just after one, which may have been a dropout.
    A total that falls in any other way has a negative gain, which the monitor then sees.
    """
    width = conditions.shape[1] - len(counters.column) - 1
    table, pace = jnp.hstack([conditions[:, :width], responses]), conditions[:, -1:]
    totals = jnp.stack([table[:, counters.column], conditions[:, width:-1]], axis=1)
    last, before = _runs.previous(state.totals, totals, counts[:, None, None])
    gain, now, then = (totals - before).sum(axis=1), totals[:, 0], before[:, 0]

    near = _LEFT * jnp.abs(then) + _GAINS * jnp.abs(counters.centre)[None]
    # A counter with a sign rolls over from its top to its bottom.
    resets = (gain < 0) & ((jnp.abs(now) <= near) | (jnp.abs(now + then) <= near))
    reset, just_reset = _runs.previous(state.reset, resets, counts[:, None])
    unknown = jnp.where(just_reset, ~(gain < 0), resets)

    offset = gain / pace - counters.centre[None]
    # A clock's gain never varies, so the arithmetic's own rounding must not pass for a change.
    rounding = _OF_TOTAL * jnp.abs(now) + _OF_GAIN * jnp.abs(gain)
    offset = jnp.where(jnp.abs(offset) * pace <= rounding, 0, offset)
    table = table.at[:, counters.column].set(
        jnp.where(unknown, jnp.nan, offset / counters.spread[None])
    )
    return State(last, reset), table[:, :width], table[:, width:]
