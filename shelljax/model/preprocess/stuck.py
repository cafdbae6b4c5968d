"""Sensors that repeat their last reading for longer than they ever did."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _runs

Cells = Float[Array, "rows channels"]


class Stuck(NamedTuple):
    """How each channel's readings repeated in the history.

    Attributes:
        usual: Repeats beyond this many are not scored.
        most: Beyond this many the sensor is stuck.
        rests: Two readings, or NaN, at which it may stay for any time.
        ends: Its least reading, its greatest, and zero. The machine itself may have pinned it
            at one of these or outside them, so there a repeat is still scored.
    """

    usual: Int[Array, " channels"]
    most: Int[Array, " channels"]
    rests: Float[Array, "2 channels"]
    ends: Float[Array, "3 channels"]


def repeats(
    start: Int[Array, " channels"],
    readings: Cells,
    before: Cells,
    counts: Bool[Array, " rows"],
    restarts: Bool[Array, "rows #channels"],
    rests: Float[Array, "2 channels"],
) -> Int[Array, "rows channels"]:
    """How often each reading has equalled the one `before`, in the rows that count.

    A missing cell neither adds to a count nor ends it. Nor does a row in which all channels
    repeat, which is frozen data and not one sensor's fault.
    """
    same, missing = readings == before, jnp.isnan(readings)
    frozen = (same | missing).all(axis=1) & (same.sum(axis=1) > 1)
    resting = (readings[:, None] == rests[None]).any(axis=1)
    ends = restarts | ~same & ~missing & ~jnp.isnan(before)
    repeated = same & (counts & ~frozen)[:, None] & ~resting & ~ends & jnp.isfinite(readings)
    return _runs.count(start, repeated, ends)


def watched(stuck: Stuck, muted: Bool[Array, " channels"]) -> Bool[Array, " channels"]:
    """The channels that can be found stuck."""
    return (stuck.most < _runs.NEVER) & ~muted


def verdicts(
    stuck: Stuck, readings: Cells, counts: Int[Array, "rows channels"]
) -> tuple[Array, Array]:
    """Which readings have repeated too often to be scored, and which sensors are stuck."""
    low, high, zero = stuck.ends[:, None]
    free = (readings > low) & (readings < high) & (readings != zero)
    return free & (counts > stuck.usual[None]), counts > stuck.most[None]
