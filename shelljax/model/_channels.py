"""Three views of each channel's departure given the others: the row, its level, and its onset.

The level is a fast average. The onset is that less a slow average, so it shows a change against the
last weeks, where seasons hide it against the history.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int8

from shelljax.core import _averages, _others
from shelljax.core._numerics import masked_mean, ratio
from shelljax.core._reductions import row_max
from shelljax.core.metric import Metric

ROW, LEVEL, ONSET = range(3)
# In rows. The fast average cuts white noise to a quarter; the slow one outlasts 25 of its spans.
_FAST, _SLOW = 8, 200
# Rows are capped at this many of the level's deviations: three of their own, if noise is white.
_CAP = 12.0
# An average of capped rows must be able to reach its limit.
REACHABLE = 0.8
# A channel that never varied still needs a scale: half that of the average of white noise.
_LEAST_SPREAD = 0.125

# The fast and the slow average, and in the last column the weight that rows have in them so far.
State = Float[Array, "2 channels+1"]


class Views(NamedTuple):
    """Each view's healthy standard deviation, and the limits on the largest channel, by rate."""

    spread: Float[Array, "3 channels"]
    tables: Float[Array, "3 rates"]


class Signs(NamedTuple):
    """What each channel shows.

    Attributes:
        departure: The row's own, with faulty channels explained away.
        excess: The strongest view over its limit, signed.
        view: Which view that is.
        shows: The row itself bears the excess out, where an average may only remember it.
        lasts: One of its averages is over the limit.
        averaged: The largest excess of an average in the row.
    """

    departure: Float[Array, "rows channels"]
    excess: Float[Array, "rows channels"]
    view: Int8[Array, "rows channels"]
    shows: Bool[Array, "rows channels"]
    lasts: Bool[Array, "rows channels"]
    averaged: Float[Array, " rows"]


def init(channels: int, dtype: DTypeLike) -> State:
    """No row has been averaged."""
    return jnp.zeros((2, channels + 1), dtype)


def _average(
    state: State, rows: Float[Array, "rows channels"], counts: Array, restarts: Array
) -> tuple[State, Array, Array]:
    """The level and the onset. Until the slow average has grown, it is the mean of all so far."""
    gain = counts[:, None] / jnp.array([[_FAST, _SLOW]], rows.dtype)
    kept = jnp.where(restarts, 0, 1 - gain)
    values = jnp.pad(jnp.where(counts[:, None], rows, 0), ((0, 0), (0, 1)), constant_values=1)
    state, averages = _averages.scan(state, kept, gain, values)
    level, grown = averages[:, 0, :-1], ratio(averages[:, 0, -1:], averages[:, 1, -1:])
    return state, level, level - grown * averages[:, 1, :-1]


def _outward(onset: Array, level: Array) -> Array:
    """The part of an onset that leads away from the history: the end of a fault is none."""
    return jnp.clip(onset, jnp.minimum(level, 0), jnp.maximum(level, 0))


def measure(
    rows: Float[Array, "rows channels"],
    masks: Bool[Array, "2 rows"],
    seen: Bool[Array, "rows channels"],
    floor: Float[Array, " channels"],
    weights: Float[Array, " channels"],
) -> tuple[Float[Array, "3 channels"], Float[Array, "3 2 rows"], Float[Array, "3 channels"]]:
    """Each view's spread over the departures that the first mask keeps.

    Then in those units each row's largest channel, under each mask, and white noise's spread.
    Averaging does not shrink the `floor`: a slow reading stays on one side of its rounding.
    """
    keep = masks[0]

    def square(view: Array) -> Array:
        return masked_mean(view**2, keep[:, None] & seen, 0)

    # A short history holds few averages, which may be small by chance. None is taken for steadier
    # than white noise's, with the error of the fit's own mean.
    count = jnp.maximum(jnp.sum(keep[:, None] & seen, axis=0), 1).astype(rows.dtype)
    white = square(rows) * (1 / (2 * _FAST - 1) + 2 / count)

    def spread(view: Array) -> Array:
        return jnp.maximum(jnp.sqrt(jnp.maximum(square(view), white) + floor**2), _LEAST_SPREAD)

    start, never = init(rows.shape[1], rows.dtype), jnp.zeros((len(keep), 2), bool)
    cap = _CAP * spread(_average(start, rows, keep, never)[1])[None]
    capped = jnp.clip(rows, -cap, cap)
    level, onset = lax.map(lambda mask: _average(start, capped, mask, never)[1:], masks)
    spreads = jnp.stack([spread(rows), spread(level[0]), spread(onset[0])])
    views = jnp.abs(jnp.stack([jnp.stack([rows, rows]), level, _outward(onset, level)]))
    units = weights[None] / spreads
    least = jnp.sqrt(jnp.stack([square(rows), white, white])) * units
    return spreads, (views * units[:, None, None]).max(axis=3), least


def cap_of(limits: Float[Array, "3 channels"], spread: Float[Array, "3 channels"]) -> Array:
    """The most that a row's departure counts for in an average."""
    return jnp.maximum(_CAP * spread[LEVEL], limits[LEVEL] / REACHABLE)


def judge(
    metric: Metric,
    limits: Float[Array, "3 channels"],
    spread: Float[Array, "3 channels"],
    state: State,
    whitened: Float[Array, "rows channels"],
    weight: Float[Array, " rows"],
    seen: Bool[Array, "rows channels"],
    counts: Bool[Array, " rows"],
    restarts: Bool[Array, "rows 2"],
    alone: Bool[Array, " rows"],
) -> tuple[State, Signs]:
    """Average in the rows that count, times their `weight`, and hold each view to its limit.

    The fast and the slow average start afresh at `restarts`. A row is over on its own only if it
    may stand `alone`.
    """
    cap = cap_of(limits, spread)
    given = jnp.where(counts[:, None], _others.departures(metric, whitened), 0)
    departure, capped = _others.explain_away(metric, given, limits[ROW][None], cap)
    state, level, onset = _average(state, capped * weight[:, None], counts, restarts)
    level, onset = (
        _others.explain_away(metric, view, limits[index][None], cap)[0]
        for index, view in ((LEVEL, level), (ONSET, onset))
    )
    per_limit = 1 / limits
    level, onset = level * per_limit[LEVEL][None], _outward(onset, level) * per_limit[ONSET][None]
    sharper = jnp.abs(onset) > jnp.abs(level)
    averaged = jnp.where(seen & counts[:, None], jnp.where(sharper, onset, level), 0)
    row = departure * per_limit[ROW][None]
    spikes = seen & (jnp.abs(row) > jnp.maximum(jnp.abs(averaged), 1))
    spikes &= alone[:, None] | (jnp.abs(averaged) > 1)
    excess = jnp.where(spikes, row, averaged)
    view = jnp.where(spikes, jnp.int8(ROW), jnp.where(sharper, jnp.int8(ONSET), jnp.int8(LEVEL)))
    shows = jnp.where(excess > 0, departure, -departure) > limits[1:].min(axis=0)[None]
    shows &= excess != 0
    largest = row_max(jnp.abs(averaged))
    return state, Signs(departure, excess, view, shows, jnp.abs(averaged) > 1, largest)


def without(metric: Metric, state: State, channels: Bool[Array, " channels"]) -> State:
    """The averages as if these channels had always been where the others put them."""
    _, theirs = _others.leak(metric, _others.due_to(metric, state[:, :-1], channels))
    return state.at[:, :-1].add(-theirs)
