"""How long the machine has been running, and how long its readings have stood still."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from shelljax.core import _loops, _parallel
from shelljax.core._reductions import row_sums

# A count of rows that no stream reaches. Counts stop here, so that they cannot overflow.
NEVER = 2**30


class State(NamedTuple):
    """Rows since the machine started, and how often the last row's `fingerprint` has repeated."""

    running_for: Int[Array, ""]
    repeats: Int[Array, ""]
    fingerprint: UInt32[Array, ""]


def init() -> State:
    """The start of a stream."""
    return State(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32), jnp.ones((), jnp.uint32))


def _fingerprints(responses: Float[Array, "rows channels"]) -> UInt32[Array, " rows"]:
    """A hash of each row, so that the sequential part need not carry whole rows."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(responses).astype(jnp.float32), jnp.uint32)
    # Missing cells add nothing, so that padding channels changes no fingerprint.
    bits = jnp.where(jnp.isnan(responses), 0, bits)
    odd = 2 * jnp.arange(responses.shape[1], dtype=jnp.uint32) + 1
    (mixed, plain), _ = row_sums(
        ((bits ^ (bits >> 15)) * (odd * jnp.uint32(2654435761))[None], bits)
    )
    return mixed ^ (plain >> 16)


def _step(_: None, state: State, row: tuple[Array, ...]) -> tuple[State, State]:
    fingerprint, present, running, fresh = row
    so_far = jnp.where(fresh, 0, state.running_for)
    counts = present & running
    repeats = jnp.where(fingerprint == state.fingerprint, jnp.minimum(state.repeats + 1, NEVER), 0)
    state = State(
        jnp.where(running, jnp.minimum(so_far + present.astype(jnp.int32), NEVER), 0),
        jnp.where(counts, repeats, state.repeats),
        jnp.where(counts, fingerprint, state.fingerprint),
    )
    return state, state


def _at_once(_: None, state: State, rows: tuple[Array, ...]) -> tuple[State, State]:
    fingerprints, present, running, fresh = rows
    counts = present & running
    latest = _parallel.latest(state.fingerprint, fingerprints, counts)
    changes = latest != _parallel.before(state.fingerprint, latest)
    running_for = _parallel.running(jnp.add, state.running_for, counts, fresh | ~running)
    repeats = _parallel.running(jnp.add, state.repeats, counts & ~changes, changes)
    after = State(jnp.minimum(running_for, NEVER), jnp.minimum(repeats, NEVER), latest)
    return State(*(part[-1] for part in after)), after


_scan = _loops.scanned(_step, elsewhere=_at_once)


def scan(
    state: State,
    responses: Float[Array, "rows channels"],
    present: Bool[Array, " rows"],
    running: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"],
) -> tuple[State, State]:
    """The state after the last row, and after each. The machine starts anew at a `fresh` row."""
    return _scan(None, state, (_fingerprints(responses), present, running, fresh))


def fit(responses: Float[Array, "rows channels"], present: Bool[Array, " rows"]) -> Array:
    """How many repeats of a row are ordinary: twice the history's most, or any if most repeat."""
    always = jnp.ones_like(present)
    repeats = scan(init(), responses, present, always, ~always)[1].repeats
    usual = 2 * jnp.sum(present & (repeats > 0)) > present.sum()
    return jnp.where(usual, NEVER, 2 * repeats.max() + 1).astype(jnp.int32)
