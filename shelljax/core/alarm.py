"""Alarm management: from rows that pass a limit to alarms, and from alarms to events.

>>> config = Config(needed=2, window=3, clear_after=2)
>>> state, info = scan(config, init(config), jnp.array([2.0, 0.0, 2.0, 0.0, 0.0]))
>>> info.alarm.tolist()
[False, False, True, True, False]
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int, UInt32

from shelljax.core import _alarm_runs, _loops

__all__ = ["Config", "Info", "State", "init", "scan", "step"]

LONGEST_WINDOW = 32


class Config(NamedTuple):
    """When alarms rise and clear. All settings are traced.

    Attributes:
        needed: An alarm rises on a row over the limit, if this many of the last `window` are.
        window: At most 32 rows.
        clear_after: It clears on the last of this many rows in a row within the limit.
        event_gap: An event closes after this many rows without an alarm.
    """

    needed: ArrayLike = 1
    window: ArrayLike = 1
    clear_after: ArrayLike = 1
    event_gap: ArrayLike = 20


class State(NamedTuple):
    """`recent` has one bit for each of the last rows. `peak` is 0 unless an event is open."""

    recent: UInt32[Array, ""]
    alarm: Bool[Array, ""]
    calm: Int[Array, ""]
    since_alarm: Int[Array, ""]
    peak: Float[Array, ""]


class Info(NamedTuple):
    """Whether the row alarms, opens an event, is its worst row so far, or closes it."""

    alarm: Bool[Array, "*rows"]
    opens: Bool[Array, "*rows"]
    peaks: Bool[Array, "*rows"]
    closes: Bool[Array, "*rows"]


def init(config: Config, dtype: DTypeLike = float) -> State:
    """No alarm, and no open event."""
    del config
    kinds: tuple[DTypeLike, ...] = (jnp.uint32, bool, jnp.int32, jnp.int32, dtype)
    return State(*(jnp.zeros((), kind) for kind in kinds))


def _within_window(config: Config, bits: UInt32[Array, "*rows"]) -> UInt32[Array, "*rows"]:
    unused = (LONGEST_WINDOW - jnp.clip(config.window, 1, LONGEST_WINDOW)).astype(jnp.uint32)
    return bits << unused >> unused


def step(config: Config, state: State, severity: Float[Array, ""]) -> tuple[State, Info]:
    """Take one row's severity: over the limit if above 1, and skipped if NaN."""
    severity = jnp.asarray(severity, state.peak.dtype)
    over = severity > 1
    recent = _within_window(config, state.recent << 1 | over.astype(jnp.uint32))
    calm = jnp.where(over, 0, jnp.minimum(state.calm + 1, config.clear_after)).astype(jnp.int32)
    rises = over & (lax.population_count(recent).astype(jnp.int32) >= config.needed)
    alarm = rises | (state.alarm & (calm < config.clear_after))

    is_open = state.peak > 0
    since_alarm = jnp.where(is_open & ~alarm, state.since_alarm + 1, 0)
    closes = is_open & ~alarm & (since_alarm >= config.event_gap)
    peaks = alarm & (severity > state.peak)
    peak = jnp.where(closes, 0, jnp.where(peaks, severity, state.peak))

    scored = ~jnp.isnan(severity)
    moved = State(recent, alarm, calm, since_alarm, peak)
    info = Info(alarm & scored, alarm & ~is_open & scored, peaks, closes & scored)
    return jax.tree.map(lambda new, old: jnp.where(scored, new, old), moved, state), info


def _step_afresh(config: Config, state: State, row: tuple[Array, Array]) -> tuple[State, Info]:
    severity, fresh = row
    state = jax.tree.map(lambda leaf: jnp.where(fresh, jnp.zeros_like(leaf), leaf), state)
    return step(config, state, severity)


def _in_parallel(config: Config, state: State, rows: tuple[Array, Array]) -> tuple[State, Info]:
    after, info = _alarm_runs.scan(config, state, *rows)
    return State(**after), Info(**info)


_scan = _loops.scanned(_step_afresh, elsewhere=_in_parallel)


def scan(
    config: Config,
    state: State,
    severities: Float[Array, " rows"],
    fresh: Bool[ArrayLike, "*#rows"] = False,
) -> tuple[State, Info]:
    """Take many rows, as `step` after `step` would. All is forgotten before a `fresh` row."""
    severities = jnp.asarray(severities)
    return _scan(config, state, (severities, jnp.full(severities.shape, fresh, bool)))
