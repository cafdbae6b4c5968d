"""From a chart's held-out statistics to its table of control limits, by rate and by budget."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, _tail
from shelljax.core._numerics import quantiles
from shelljax.core._reductions import packed, sort_kept, sort_tagged
from shelljax.model._folds import FOLDS, in_time_order

# Tables run from a rate of 1 down to 10^-9.
_DECADES, POINTS = 9, 55
# Excursions over a limit are counted while there are this many, which gives their rate to a half.
_FEWEST_EXCURSIONS = 5
# An average of white noise that passes its limit stays there for at most about this many rows.
_EXCURSION = 4
# Wild rows count as at most this many times the largest of the others, or garbage would blind it.
_WILDEST = 4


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
    """A chart's limits by rate and by budget, and how many of them each row is over.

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
    whole = jnp.stack([jnp.where(others[FOLDS], ordered, jnp.inf), sort_kept(every, masks[1])])
    samples = jnp.concatenate([jax.vmap(packed, (None, 0))(ordered, others[:FOLDS]), whole])
    counts = jnp.append(others.sum(axis=1), masks[1].sum())
    # The last sample has all the folds again, and is read over the whole range of rates.
    asked = rates[None] * jnp.where(jnp.arange(FOLDS + 2) > FOLDS, 1, share)[:, None]
    tables = lax.map(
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
    """Excursions over each limit, for each row. Where there are too few, they fall as the rate."""
    passed = _passed(sizes, table[None], jnp.zeros(len(keep), jnp.int32))
    passed = packed(passed, keep, 0)
    # A row opens an excursion at the limits that it is over and the rows before it are not.
    always = jnp.ones_like(keep)
    opens = rows_over(passed, always) - rows_over(
        jnp.minimum(passed, _most_before(passed, gap)), always
    )
    excursions, point = jnp.maximum(opens, 1).astype(rates.dtype), jnp.arange(POINTS)
    last = jnp.where(excursions >= jnp.minimum(_FEWEST_EXCURSIONS, excursions.max()), point, 0)
    last = jnp.where(opens > 0, last, 0).max()
    excursions = jnp.where(point <= last, excursions, excursions[last] * rates / rates[last])
    # At high rates excursions merge, which is no way to meet a budget.
    falling = lax.cummax(excursions, reverse=True) * 0.999 ** point.astype(rates.dtype)
    return falling / jnp.maximum(keep.sum(), 1).astype(rates.dtype)


def of_white_noise(
    channels: Float[Array, ""], shares: Float[Array, "charts 2"]
) -> Float[Array, "charts 2 rates"]:
    """The limits on the largest of some Gaussian channels, in deviations, by rate and by budget."""
    shares *= jnp.array([[1, _EXCURSION]], shares.dtype)
    rates = shares[..., None] * jnp.array(table_rates(), shares.dtype)[None, None]
    return -ndtri(jnp.minimum(rates / (2 * channels), 0.5))
