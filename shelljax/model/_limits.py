"""Limits from held-out rows, for any false-alarm rate or budget of events.

Four comparisons can raise an alarm: the row, the trend, and each channel's level and onset. Each
has a table of limits, so that the rate can change without a refit.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _tail
from shelljax.core._numerics import quantiles
from shelljax.core._reductions import sort_kept
from shelljax.model._config import Config
from shelljax.model._history import FOLDS, in_time_order

# Tables run from a rate of 1 down to 10^-9.
_DECADES, POINTS = 9, 55
# The parts of a rate that go to the row, the trend, and a channel's row, level and onset. The
# averages need little, since they find a fault many rows over. A channel's row only names a fault
# beside a standing one, and at its part is about as sensitive as the whole row's distance.
SHARES = (0.8, 0.1, 0.1, 0.05, 0.05)
# And of a budget. A lone row is seldom worth a visit, and most faults begin as an onset.
EVENT_SHARES = (0.1, 0.05, 0.0125, 0.05, 0.8)
# Spells are counted as far as there are this many, which gives their rate to about half.
_FEWEST_SPELLS = 5
# An average of white noise that passes its limit stays there for at most about this many rows.
_SPELL = 4
# Wild rows count as at most this many times the largest of the others, or garbage would blind it.
_WILDEST = 4
# A limit that nothing reaches, and that stays finite when multiplied.
NEVER = 1e20


def table_rates() -> list[float]:
    """The false-alarm rates that the tables are given at."""
    return [10 ** (-_DECADES * point / (POINTS - 1)) for point in range(POINTS)]


def at_rate(table: Float[Array, " rates"], rate: ArrayLike) -> Float[Array, ""]:
    """Read a table at any false-alarm rate."""
    decades = -jnp.log10(jnp.asarray(rate, table.dtype))
    return quantiles(table, jnp.int32(POINTS), jnp.clip(decades / _DECADES, 0, 1))


def tabulate(
    both: Float[Array, "2 rows"],
    masks: Bool[Array, "2 rows"],
    share: ArrayLike,
    event_share: ArrayLike,
    bounded: ArrayLike,
    gap: ArrayLike,
) -> tuple[Float[Array, "2 rates"], Bool[Array, "2 rows rates"]]:
    """A comparison's limits by rate and by budget, and the rows that pass them.

    By rate, a row is held against the limits that were set without its fold. The first series
    is without the wild rows. A budget takes the second, since those will raise events again.
    """
    sizes, keep = both[0], masks[0]
    every = jnp.minimum(both[1], _WILDEST * sizes.max(where=keep, initial=0))
    independent = _tail.independent_share(sizes, keep)
    fold = in_time_order(jnp.broadcast_to(jnp.arange(FOLDS)[:, None], (FOLDS, len(keep) // FOLDS)))
    rates = jnp.array(table_rates(), sizes.dtype)

    def without(left_out: Array) -> Array:
        # The last turn reads all the folds again, over the whole range of rates.
        last = left_out > FOLDS
        chosen = jnp.where(last, masks[1], keep & (fold != left_out))
        ordered = sort_kept(jnp.where(last, every, sizes), chosen)
        asked = rates * jnp.where(last, 1, share)
        return _tail.limits(ordered, chosen.sum(), independent, asked, bounded=bounded)

    tables = lax.cummax(lax.map(without, jnp.arange(FOLDS + 2)), axis=1)
    events = _event_rates(masks[1, :, None] & (every[:, None] > tables[-1:]), masks[1], rates, gap)
    by_budget = jnp.interp(-jnp.log(rates * event_share), -jnp.log(events), tables[-1])
    passed = jnp.stack([sizes[:, None] > tables[fold], sizes[:, None] > by_budget[None]])
    return jnp.stack([tables[FOLDS], by_budget]), passed


def _event_rates(
    over: Bool[Array, "rows rates"],
    keep: Bool[Array, " rows"],
    rates: Float[Array, " rates"],
    gap: ArrayLike,
) -> Float[Array, " rates"]:
    """Spells of alarms for each row: counted where there are some, and then falling as the rate."""
    clock = jnp.cumsum(keep, dtype=jnp.int32)[:, None]
    latest = lax.associative_scan(jnp.maximum, jnp.where(over, clock, -(2**30) - 2**29))
    opens = over & (clock - jnp.roll(latest, 1, axis=0).at[0].set(-(2**30)) > gap)
    spells, point = jnp.maximum(opens.sum(axis=0), 1).astype(rates.dtype), jnp.arange(POINTS)
    last = jnp.where(spells >= jnp.minimum(_FEWEST_SPELLS, spells.max()), point, 0)
    last = jnp.where(opens.any(axis=0), last, 0).max()
    spells = jnp.where(point <= last, spells, spells[last] * rates / rates[last])
    # At high rates spells merge, which is no way to meet a budget.
    falling = lax.cummax(spells, reverse=True) * 0.999 ** point.astype(rates.dtype)
    return falling / jnp.maximum(keep.sum(), 1).astype(rates.dtype)


def of_white_noise(channels: int, dtype: DTypeLike) -> Float[Array, "3 2 rates"]:
    """The limits of the three views by rate and by budget, in deviations, on Gaussian noise."""
    shares = jnp.array([SHARES[2:], EVENT_SHARES[2:]], dtype).T * jnp.array([[1, _SPELL]], dtype)
    rates = shares[..., None] * jnp.array(table_rates(), dtype)[None, None]
    return -ndtri(jnp.minimum(rates / (2 * channels), 0.5))


def read(
    config: Config, by_rate: Float[Array, " rates"], by_budget: Float[Array, " rates"]
) -> Float[Array, ""]:
    """A comparison's limit under these settings."""
    budgeted = jnp.greater(config.false_event_rate, 0)
    asked = jnp.where(budgeted, config.false_event_rate, config.false_alarm_rate)
    return at_rate(jnp.where(budgeted, by_budget, by_rate), asked)
