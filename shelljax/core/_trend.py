"""The moving average of residual vectors, which the slow comparison measures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _loops, _recurrences
from shelljax.core._numerics import norm, ratio, sqrt
from shelljax.core._reductions import row_sums


class Config(NamedTuple):
    """`bound` caps the length of a row before it is averaged.

    An average longer than `limit` restarts from zero once the latest rows are, by `proof` in
    squared length, closer to zero than to it. So it does not linger after a fault has ended.
    `ordinary` is the length that noise alone gives it.
    """

    smoothing: Float[Array, ""]
    bound: Float[Array, ""]
    limit: Float[Array, ""]
    ordinary: Float[Array, ""]
    proof: Float[Array, ""]


class State(NamedTuple):
    average: Float[Array, " channels"]
    recovery: Float[Array, ""]


class Info(NamedTuple):
    """The average after the row, its length, and the row's distance from the average before it."""

    average: Float[Array, "*rows channels"]
    length: Float[Array, "*rows"]
    departure: Float[Array, "*rows"]
    restarts: Bool[Array, "*rows"]


def init(channels: int, dtype: DTypeLike) -> State:
    """A stream starts where the history was: on the manifold."""
    return State(jnp.zeros(channels, dtype), jnp.zeros((), dtype))


def _step(
    config: Config, state: State, row: tuple[Array, Array, Array, Array]
) -> tuple[State, tuple[Array, ...]]:
    residual, factor, counts, fresh = row
    before = state.average
    (square, along), _ = row_sums((before * before, residual * before))
    doubt = square - config.ordinary**2 - 2 * factor * along
    recovery = jnp.where(square > config.limit**2, jnp.maximum(state.recovery + doubt, 0), 0)
    recovered = recovery > config.proof
    before = jnp.where(fresh, 0, before)
    kept = jnp.where(recovered, 0, 1 - config.smoothing)
    average = jnp.where(counts, kept * before + (config.smoothing * factor) * residual, before)
    recovery = jnp.where(counts, jnp.where(recovered, 0, recovery), state.recovery)
    recovery = jnp.where(fresh, 0, recovery)
    return State(average, recovery), (average, square, recovered & counts)


def _supposing(
    restarts: Array, config: Config, state: State, rows: tuple[Array, Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """Each row's average, the square of the one before, and the recovery before any restart.

    With the restarts given the average is linear, and the recovery linear in (max, +).
    """
    residuals, factor, counts, fresh = rows
    kept = jnp.where(fresh | restarts, 0, jnp.where(counts, 1 - config.smoothing, 1))
    added = jnp.where(counts[:, None], (config.smoothing * factor)[:, None] * residuals, 0)
    averages = _recurrences.linear(state.average, kept[:, None].astype(added.dtype), added)
    before = _recurrences.before(state.average, averages)
    square, along = jnp.sum(before * before, axis=1), jnp.sum(residuals * before, axis=1)
    doubt = jnp.where(
        square > config.limit**2, square - config.ordinary**2 - 2 * factor * along, -jnp.inf
    )
    doubt = lax.stop_gradient(jnp.where(counts, doubt, 0))
    ended = _recurrences.before(jnp.zeros((), bool), fresh | restarts)
    gain, least = lax.associative_scan(
        lambda a, b: (a[0] + b[0], jnp.maximum(a[1] + b[0], b[1])),
        (jnp.where(ended, -jnp.inf, doubt), jnp.where(ended, jnp.maximum(doubt, 0), 0)),
    )
    return averages, square, jnp.maximum(state.recovery + gain, least)


def _at_once(
    config: Config, state: State, rows: tuple[Array, Array, Array, Array]
) -> tuple[State, tuple[Array, ...]]:
    """One turn for each restart, which holds up to the next. Healthy rows have none."""
    _, _, counts, fresh = rows
    fixed = lax.stop_gradient((config, state, rows))

    def find(search: tuple[Array, Array]) -> tuple[Array, Array]:
        due = (_supposing(search[1], *fixed)[2] > fixed[0].proof) & counts & ~search[1]
        return due.any(), search[1] | due & (jnp.arange(len(due)) == due.argmax())

    start = jnp.isfinite(fixed[0].proof), jnp.zeros_like(counts)
    restarts = lax.while_loop(lambda search: search[0], find, _loops.varying(start))[1]
    averages, squares, recovery = _supposing(restarts, config, state, rows)
    last = State(averages[-1], jnp.where((fresh | restarts)[-1], 0, recovery[-1]))
    return last, (averages, squares, restarts)


_scan = _loops.scanned(_step, elsewhere=_at_once)


def scan(
    config: Config,
    state: State,
    residuals: Float[Array, "rows channels"],
    length: Float[Array, " rows"],
    boost: Float[Array, " rows"],
    counts: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"] | None = None,
) -> tuple[State, Info]:
    """Average in the rows that count, of norm `length`, each times its `boost` and bounded.

    The average is forgotten before a `fresh` row.
    """
    fresh = jnp.zeros_like(counts) if fresh is None else fresh
    factor = jnp.where(boost * length > config.bound, ratio(config.bound, length), boost)
    after, (averages, squares, restarts) = _scan(config, state, (residuals, factor, counts, fresh))
    # Each step measures the average that it starts from, so only the last is left to measure.
    lengths = jnp.append(sqrt(squares), norm(after.average))[1:]
    before = jnp.where(fresh[:, None], 0, jnp.concatenate([state.average[None], averages])[:-1])
    return after, Info(averages, lengths, norm(residuals - before), restarts)
