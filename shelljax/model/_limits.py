"""Limits from held-out rows, for any false-alarm rate or budget of events.

Four comparisons can raise an alarm: the row, the trend, and each channel's level and onset. Each has
a table of limits, so that the rate can change without a refit.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _tail
from shelljax.core._numerics import quantiles, ratio
from shelljax.core._reductions import sort_kept
from shelljax.model._config import Config
from shelljax.model._history import FOLDS, in_time_order

# Tables run from a rate of 1 down to 10^-9.
_DECADES, POINTS = 9, 55
# Each comparison's part of a rate. The averages need little: they find a fault many rows over.
SHARES = (0.8, 0.1, 0.05, 0.05)
# And of a budget. A lone row is seldom worth a visit, and most faults begin as an onset.
_EVENT_SHARES = (0.15, 0.1, 0.15, 0.6)
# The mean length of spells is measured where there are this many, which gives it to about half.
_FEWEST_SPELLS = 5
# A limit that nothing reaches, and that stays finite when multiplied.
NEVER = 1e20


def table_rates() -> list[float]:
    """The false-alarm rates that the tables are given at."""
    return [10 ** (-_DECADES * point / (POINTS - 1)) for point in range(POINTS)]


def at_rate(table: Float[Array, " rates"], rate: ArrayLike) -> Float[Array, ""]:
    """Read a table at any false-alarm rate."""
    decades = -jnp.log10(jnp.asarray(rate, table.dtype))
    return quantiles(table, jnp.int32(POINTS), decades / _DECADES)


def tabulate(
    sizes: Float[Array, " rows"], keep: Bool[Array, " rows"], share: ArrayLike, bounded: ArrayLike
) -> tuple[Float[Array, " rates"], Bool[Array, "rows rates"]]:
    """Limits by rate, and which rows pass the limits that were set without their fold."""
    independent = _tail.independent_share(sizes, keep)
    fold = in_time_order(jnp.broadcast_to(jnp.arange(FOLDS)[:, None], (FOLDS, len(keep) // FOLDS)))
    rates = share * jnp.array(table_rates(), sizes.dtype)

    def without(left_out: Array) -> Array:
        chosen = keep & (fold != left_out)
        ordered = sort_kept(sizes, chosen)
        return _tail.limits(ordered, chosen.sum(), independent, rates, bounded=bounded)

    tables = lax.cummax(lax.map(without, jnp.arange(FOLDS + 1)), axis=1)
    return tables[FOLDS], sizes[:, None] > tables[fold]


def event_rates(
    sizes: Float[Array, " rows"],
    keep: Bool[Array, " rows"],
    table: Float[Array, " rates"],
    share: ArrayLike,
    gap: ArrayLike,
) -> Float[Array, " rates"]:
    """The events for each row at a table's limits: the rate, over the rows that make an event."""
    over = keep[:, None] & (sizes[:, None] > table[None])
    clock = jnp.cumsum(keep, dtype=jnp.int32)[:, None]
    latest = lax.associative_scan(jnp.maximum, jnp.where(over, clock, -(2**30) - 2**29))
    opens = over & (clock - jnp.roll(latest, 1, axis=0).at[0].set(-(2**30)) > gap)
    rows, spells = (part.sum(axis=0).astype(table.dtype) for part in (over, opens))
    point = jnp.arange(POINTS)
    measured = jnp.where(spells >= jnp.minimum(_FEWEST_SPELLS, spells.max()), point, 0).max()
    length = jnp.maximum(ratio(rows, spells)[jnp.minimum(point, measured)], 1)
    # At high rates spells merge, which is no way to meet a budget.
    return lax.cummax(share * jnp.array(table_rates(), table.dtype) / length, reverse=True)


def rates(config: Config, events: Float[Array, "4 rates"]) -> Float[Array, " 4"]:
    """The rate at which to read each comparison's table, given their `event_rates`."""
    budget = jnp.asarray(config.false_event_rate, events.dtype)
    wanted = jnp.maximum(budget, 1e-20) * jnp.array(_EVENT_SHARES, events.dtype)
    logs = jnp.log(jnp.array(table_rates(), events.dtype))
    read = jax.vmap(lambda part, table: jnp.interp(-jnp.log(part), -jnp.log(table), logs))
    return jnp.where(budget > 0, jnp.exp(read(wanted, events)), config.false_alarm_rate)
