"""The alarm's rule without a loop over the rows, for accelerators.

`alarm.step` is the rule, and the one to learn from. Here each field of its state is worked out for
all the rows at once, as a count, a latch or a maximum of the fields before it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from shelljax.core import _recurrence, _runs

_WIDTH = 32


class _Shift(NamedTuple):
    """The map that moves a register up by some places, and puts these bits in below."""

    places: UInt32[Array, "*rows"]
    bits: UInt32[Array, "*rows"]


def _shifted(shift: _Shift, register: Array) -> Array:
    return register << shift.places | shift.bits


def _both(first: _Shift, second: _Shift) -> _Shift:
    return _Shift(jnp.minimum(first.places + second.places, _WIDTH), _shifted(second, first.bits))


def scan(
    config: Any, state: Any, severity: Float[Array, " rows"], fresh: Bool[Array, " rows"]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The fields of `alarm.scan`'s next state and of its verdicts, by name."""
    severity = severity.astype(state.peak.dtype)
    scored, over = ~jnp.isnan(severity), severity > 1

    shifts = _Shift(jnp.where(fresh, _WIDTH, scored).astype(jnp.uint32), over.astype(jnp.uint32))
    unused = (_WIDTH - jnp.clip(config.window, 1, _WIDTH)).astype(jnp.uint32)
    recent = _recurrence.in_parallel(_shifted, _both, state.recent, shifts) << unused >> unused
    calm = jnp.minimum(_runs.total(state.calm, scored & ~over, over | fresh), config.clear_after)
    rises = over & (lax.population_count(recent).astype(jnp.int32) >= config.needed)
    active = _runs.latest(state.alarm, rises, rises | fresh | scored & (calm >= config.clear_after))

    raised, quiet = active & scored, ~active & scored
    since = _runs.total(state.since_alarm, quiet, raised | fresh)
    ends = quiet & (since >= config.event_gap)
    peak = _runs.highest(state.peak, jnp.where(raised, severity, 0), ends | fresh)
    earlier = jnp.where(fresh, 0, _recurrence.before(state.peak, peak))
    # Only the last row that was scored, or that started afresh, leaves its count in the state.
    counted = jnp.where(scored | fresh, jnp.arange(len(scored)), -1).max()
    since = jnp.where(counted < 0, state.since_alarm, jnp.where(earlier > 0, since, 0)[counted])
    after = {
        "recent": recent[-1],
        "alarm": active[-1],
        "calm": calm[-1].astype(jnp.int32),
        "since_alarm": since,
        "peak": peak[-1],
    }
    return after, {
        "alarm": raised,
        "opens": raised & (earlier <= 0),
        "peaks": raised & (severity > earlier),
        "closes": ends & (earlier > 0),
    }
