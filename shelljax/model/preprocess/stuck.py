"""Sensors that repeat their last reading for longer than they ever did."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, _runs
from shelljax.core._reductions import row_sum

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


def scan(
    stuck: Stuck,
    state: Int[Array, " channels"],
    readings: Cells,
    before: Cells,
    counts: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"],
    rounding: Cells,
    muted: Bool[Array, " channels"],
) -> tuple[Array, Bool[Array, "rows channels"], Bool[Array, "rows channels"]]:
    """The counts after the last row, the readings that are not to be scored, and the stuck ones."""
    watched = (stuck.most < _runs.NEVER) & ~muted

    def follow() -> tuple[Array, Array, Array]:
        # A rounded reading repeats as it never did in the history.
        restarts = fresh[:, None] | (rounding > 0)
        each = repeats(state, readings, before, counts, restarts, stuck.rests) * watched[None]
        low, high, zero = stuck.ends[:, None]
        free = (readings > low) & (readings < high) & (readings != zero)
        return _runs.last(state, each), free & (each > stuck.usual[None]), each > stuck.most[None]

    none = jnp.zeros(readings.shape, bool)
    same = row_sum(((readings == before) & watched[None]).astype(jnp.int32))
    return _loops.only_if(same.any() | state.any(), follow, (state, none, none))
