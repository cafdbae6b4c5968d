"""How long the machine has been running, and how long its whole row of readings has stood still."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from shelljax.core import _runs
from shelljax.core._reductions import row_sums


class State(NamedTuple):
    """Rows since the machine started, and how often the last row's `fingerprint` has repeated."""

    running_for: Int[Array, "*rows"]
    repeats: Int[Array, "*rows"]
    fingerprint: UInt32[Array, "*rows"]


def fit(repeats: Int[Array, " rows"], present: Bool[Array, " rows"]) -> Int[Array, ""]:
    """How many repeats of a row are ordinary: twice the history's most, or any if most repeat."""
    usual = 2 * jnp.sum(present & (repeats > 0)) > present.sum()
    return jnp.where(usual, _runs.NEVER, 2 * repeats.max() + 1).astype(jnp.int32)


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


def scan(
    state: State,
    responses: Float[Array, "rows channels"],
    present: Bool[Array, " rows"],
    running: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"],
) -> tuple[State, State]:
    """The state after the last row, and after each. The machine starts anew at a `fresh` row."""
    counts = present & running
    latest = _runs.latest(state.fingerprint, _fingerprints(responses), counts)
    changes = latest != jnp.append(state.fingerprint, latest)[:-1]
    each = State(
        _runs.count(state.running_for, counts, fresh | ~running),
        _runs.count(state.repeats, counts & ~changes, changes),
        latest,
    )
    return jax.tree.map(_runs.last, state, each), each
