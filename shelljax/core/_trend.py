"""The moving average of residual vectors, which the slow comparison measures."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _loops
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


_scan = _loops.scanned(_step)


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
