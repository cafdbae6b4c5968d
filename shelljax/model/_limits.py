"""Limits from held-out rows, for any false-alarm rate or budget of events.

Four comparisons can raise an alarm: the row, the trend, and each channel's level and onset. Each
has a table of limits, so that the rate can change without a refit.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, _tail
from shelljax.core._numerics import quantiles
from shelljax.core._reductions import packed, sort_kept, sort_tagged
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
) -> tuple[Float[Array, "2 rates"], Int[Array, "2 rows"]]:
    """A comparison's limits by rate and by budget, and how many of them each row is over.

    By rate, a row is held against the limits that were set without its fold. The first series
    is without the wild rows. A budget takes the second, since those will raise events again.
    """
    sizes, keep = both[0], masks[0]
    every = jnp.minimum(both[1], _WILDEST * sizes.max(where=keep, initial=0))
    independent = _tail.independent_share(sizes, keep)
    fold = in_time_order(jnp.broadcast_to(jnp.arange(FOLDS)[:, None], (FOLDS, len(keep) // FOLDS)))
    rates = jnp.array(table_rates(), sizes.dtype)

    # Two sorts serve all the folds, since leaving rows out keeps the others in order.
    ordered, its_fold = sort_tagged(sizes, keep, fold)
    others = (its_fold[None] != jnp.arange(FOLDS + 1)[:, None]) & (ordered < jnp.inf)[None]
    samples = jnp.concatenate(
        [jax.vmap(packed, (None, 0))(ordered, others), sort_kept(every, masks[1])[None]]
    )
    counts = jnp.append(others.sum(axis=1), masks[1].sum())
    # The last sample has all the folds again, and is read over the whole range of rates.
    asked = rates[None] * jnp.where(jnp.arange(FOLDS + 2) > FOLDS, 1, share)[:, None]
    tables = _loops.each(
        lambda one: _tail.limits(one[0], one[1], independent, one[2], bounded=bounded),
        (samples, counts, asked),
    )
    tables = lax.cummax(tables, axis=1)
    events = _event_rates(every, masks[1], tables[-1], rates, gap)
    by_budget = jnp.interp(-jnp.log(rates * event_share), -jnp.log(events), tables[-1])
    which = jnp.stack([fold, jnp.full_like(fold, FOLDS)])
    passed = _passed(jnp.stack([sizes, sizes]), tables.at[FOLDS].set(by_budget), which)
    return jnp.stack([tables[FOLDS], by_budget]), passed


def _passed(
    sizes: Float[Array, "*rows"], tables: Float[Array, "tables rates"], which: Int[Array, "*rows"]
) -> Int[Array, "*rows"]:
    """How many of the rising limits in its table each row is over, by bisection."""

    def halve(turn: Array, count: Array) -> Array:
        more = count + (32 >> turn)
        over = sizes > tables[which, jnp.minimum(more, POINTS) - 1]
        return jnp.where(over & (more <= POINTS), more, count).astype(jnp.int32)

    return lax.fori_loop(0, 6, halve, _loops.varying(jnp.zeros(sizes.shape, jnp.int32)))


def rows_over(passed: Int[Array, " rows"], keep: Bool[Array, " rows"]) -> Int[Array, " rates"]:
    """How many of the kept rows are over each limit, from how many limits each is over."""
    counts = jnp.zeros(POINTS + 1, jnp.int32).at[passed].add(keep.astype(jnp.int32))
    return lax.cumsum(counts, reverse=True)[1:]


def _most_before(passed: Int[Array, " rows"], gap: ArrayLike) -> Int[Array, " rows"]:
    """The greatest of the `gap` values before each, in windows that double."""
    place = jnp.arange(len(passed))
    gap = jnp.minimum(gap, len(passed)).astype(jnp.int32)

    def earlier(values: Array, by: ArrayLike) -> Array:
        return jnp.where(place >= by, values[jnp.maximum(place - by, 0)], 0)

    def widen(window: tuple[Array, Array]) -> tuple[Array, Array]:
        width, most = window
        more = jnp.minimum(width, gap - width)
        return width + more, jnp.maximum(most, earlier(most, more))

    start = jnp.int32(1), earlier(passed, 1) * (gap > 0)
    return lax.while_loop(lambda window: window[0] < gap, widen, _loops.varying(start))[1]


def _event_rates(
    sizes: Float[Array, " rows"],
    keep: Bool[Array, " rows"],
    table: Float[Array, " rates"],
    rates: Float[Array, " rates"],
    gap: ArrayLike,
) -> Float[Array, " rates"]:
    """Spells of alarms for each row: counted where there are some, and then falling as the rate."""
    passed = _passed(sizes, table[None], jnp.zeros(len(keep), jnp.int32))
    passed = packed(passed, keep, 0)
    # A row opens a spell at the limits that it is over and the rows before it are not.
    always = jnp.ones_like(keep)
    opens = rows_over(passed, always) - rows_over(
        jnp.minimum(passed, _most_before(passed, gap)), always
    )
    spells, point = jnp.maximum(opens, 1).astype(rates.dtype), jnp.arange(POINTS)
    last = jnp.where(spells >= jnp.minimum(_FEWEST_SPELLS, spells.max()), point, 0)
    last = jnp.where(opens > 0, last, 0).max()
    spells = jnp.where(point <= last, spells, spells[last] * rates / rates[last])
    # At high rates spells merge, which is no way to meet a budget.
    falling = lax.cummax(spells, reverse=True) * 0.999 ** point.astype(rates.dtype)
    return falling / jnp.maximum(keep.sum(), 1).astype(rates.dtype)


def of_white_noise(channels: Float[Array, ""]) -> Float[Array, "3 2 rates"]:
    """The limits of the three views by rate and by budget, in deviations, on Gaussian noise."""
    dtype = channels.dtype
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
