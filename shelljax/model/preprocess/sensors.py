"""Faults of the sensors and of their feed: coarse rounding, and stuck readings.

Both follow each channel from row to row. That is skipped for rows that show no sign of either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, _runs
from shelljax.core._reductions import row_sum
from shelljax.model.preprocess import rounding, stuck
from shelljax.model.preprocess.rounding import Rounding
from shelljax.model.preprocess.stuck import Stuck

Cells = Float[Array, "rows channels"]


class Sensors(NamedTuple):
    """What the history says of each channel's decimals, and of its repeats."""

    rounding: Rounding
    stuck: Stuck


class State(NamedTuple):
    """The last raw readings, how often each has repeated, and the evidence of rounding."""

    readings: Float[Array, " channels"]
    repeats: Int[Array, " channels"]
    rounding: "rounding.State"


class Found(NamedTuple):
    """What is wrong with each reading.

    Attributes:
        rounding: The standard deviation that coarse rounding adds to it.
        repeated: It has repeated too often to be scored.
        stuck: Its sensor is stuck.
        noted: The row has a reading that is rounded or stuck.
        most_rounding: The most that `rounding` has been in each channel.
    """

    rounding: Cells
    repeated: Bool[Array, "rows channels"]
    stuck: Bool[Array, "rows channels"]
    noted: Bool[Array, " rows"]
    most_rounding: Float[Array, " channels"]


def init(sensors: Sensors) -> State:
    """No reading has been seen."""
    nothing = rounding.init(sensors.rounding)
    return State(nothing.evidence + jnp.nan, jnp.zeros_like(sensors.stuck.most), nothing)


def scan(
    sensors: Sensors,
    state: State,
    raw: Cells,
    readings: Cells,
    running: Bool[Array, " rows"],
    elapsed: Float[Array, " rows"],
    muted: Bool[Array, " channels"],
) -> tuple[State, Found]:
    """Check the `raw` values for repeats, and the `readings` coded from them for rounding."""
    sensors, state, raw, readings = lax.stop_gradient((sensors, state, raw, readings))
    real, watched = elapsed > 0, stuck.watched(sensors.stuck, muted)[None]

    def follow() -> tuple[State, Found]:
        last, before = _runs.previous(state.readings, raw, real[:, None])
        counted = jnp.where((running & real)[:, None], readings, jnp.nan)
        evidence, error = rounding.scan(sensors.rounding, state.rounding, counted, raw != before)
        # A rounded reading repeats as it never did in the history.
        restarts = jnp.isinf(elapsed)[:, None] | (error > 0)
        given = raw, before, running & real, restarts, sensors.stuck.rests
        repeats = jnp.where(watched, stuck.repeats(state.repeats, *given), 0)
        repeated, pinned = stuck.verdicts(sensors.stuck, raw, repeats)
        noted = (pinned | (error > 0)).any(axis=1)
        found = Found(error, repeated, pinned, noted, error.max(axis=0, initial=0))
        return State(last, _runs.last(state.repeats, repeats), evidence), found

    if len(raw) < 2:
        return follow()
    signs = (raw[1:] == raw[:-1]) & watched | rounding.suspects(
        sensors.rounding, readings[:-1], readings[1:]
    )
    ends = (raw[:1] == state.readings[None]) & watched
    ends |= rounding.suspects(sensors.rounding, readings[-1:], readings[-1:] + jnp.nan)
    # Neighbours in the array are not neighbours in the stream across padding or a stop.
    resumes = (real[1:] & ~real[:-1]).any() | (running[1:] != running[:-1]).any()
    going_on = state.repeats.any() | (state.rounding.evidence > 0).any()
    needed = row_sum(signs.astype(jnp.int32)).any() | ends.any() | resumes | going_on

    last = jnp.where(real[0], raw[real.sum() - 1], state.readings)
    none = jnp.zeros(raw.shape, bool)
    nothing = Found(jnp.zeros_like(raw), none, none, none[:, 0], jnp.zeros_like(last))
    calm = State(last, state.repeats, rounding.init(sensors.rounding))
    return _loops.only_if(needed, follow, (calm, nothing))
