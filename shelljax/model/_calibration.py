"""From held-out residuals to the two shells and their limits."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, _tail, _trend, comparator, metric, shell
from shelljax.core._numerics import masked_mean, quantiles, ratio, sqrt
from shelljax.core._reductions import sort_kept
from shelljax.core.shell import Shell
from shelljax.model import _channels, _distance, _focus, _limits
from shelljax.model._config import Config
from shelljax.model._history import BLOCKS
from shelljax.model._limits import POINTS
from shelljax.model._stages import Stages
from shelljax.model._whitening import Whitened

_PAPER_LIMIT = 4.0
_PAPER_WARM_UP = 30
_PAPER_BOOST = 4.0


class Calibration(NamedTuple):
    """The metric, the shells and their limits.

    `damping` multiplies whitened channels, and `steadiness` again in the trend. `shares` is what
    each adds to a healthy squared distance. `bound` caps a row in the trend, `quiet` is the shell's
    inner limit, and the tables give the outer ones by rate. `by_budget` gives them, and then the
    three views', by events for each row; `budget_rates` is the share of held-out rows over those.
    """

    metric: metric.Metric
    damping: Float[Array, " channels"]
    steadiness: Float[Array, " channels"]
    blend: _distance.Blend
    shares: Float[Array, " channels"]
    shell: Shell
    trend_shell: Shell
    bound: Float[Array, ""]
    quiet: Float[Array, ""]
    row_table: Float[Array, " rates"]
    trend_table: Float[Array, " rates"]
    views: _channels.Views
    by_budget: Float[Array, "5 rates"]
    budget_rates: Float[Array, " rates"]
    focus: _focus.Scales


class Findings(NamedTuple):
    """The rows used, the share that is independent, and those over a limit, by rate."""

    used: Bool[Array, " rows"]
    independent: Float[Array, ""]
    held_out_rates: Float[Array, " rates"]


class _Series(NamedTuple):
    """Distances without the wild rows and with them, and the rows that count for each."""

    distances: Float[Array, "2 rows"]
    trends: Float[Array, "2 rows"]
    masks: Bool[Array, "2 rows"]
    settled: Bool[Array, "2 rows"]


def limits(config: Config, calibration: Calibration) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The distances of a row and of the trend that are over the limit."""
    row = _limits.read(config, calibration.row_table, calibration.by_budget[0])
    trend = _limits.read(config, calibration.trend_table, calibration.by_budget[1])
    # When every channel is constant the shell is a point, and the limits must stay off it.
    return jnp.maximum(row, 1e-3 * calibration.bound), jnp.maximum(trend, 1e-4 * calibration.bound)


def channel_limits(config: Config, calibration: Calibration) -> Float[Array, "3 channels"]:
    """The departure at which each view of each channel is over its limit."""
    read = jax.vmap(partial(_limits.read, config))
    multiples = jnp.maximum(read(calibration.views.tables, calibration.by_budget[2:]), 1)
    return multiples[:, None] * calibration.views.spread / jnp.asarray(config.channel_weights)[None]


def _paper_shell(distances: Array, keep: Array) -> Shell:
    """The shell that the comparator has learned by the end of the history, and then keeps."""
    setup = comparator.Config(threshold=_PAPER_LIMIT, warm_up=_PAPER_WARM_UP)
    stream = jnp.where(keep, distances, jnp.nan)[:, None]
    state, _ = comparator.scan(setup, comparator.init(setup, distances.dtype), stream)
    return Shell(state.radius, sqrt(state.variance))


def calibrate(stages: Stages, config: Config, whitened: Whitened) -> tuple[Calibration, Findings]:
    """Run the held-out rows through the monitor's own comparisons, and set limits from them."""
    calibration, series = stages.light(_compare, config, whitened)
    if config.method == "paper":
        return stages.light(_paper_limits, config, calibration, series, whitened.sigma_m)
    return stages.light(_held_out_limits, config, calibration, series, whitened)


def _compare(config: Config, whitened: Whitened) -> tuple[Calibration, _Series]:
    """The calibration as far as it needs no limits, and what the row and the trend then measure."""
    weighted, absent, plain, keep = (
        whitened.weighted,
        whitened.absent,
        whitened.plain,
        whitened.kept,
    )
    dtype, channels, paper = weighted.dtype, weighted.shape[1], config.method == "paper"
    sizes = _distance.measure(weighted, plain, jnp.zeros_like(plain))
    ordered = sort_kept(sizes.length, keep)
    keep &= sizes.length <= _tail.gross_beyond(ordered, keep.sum())
    low, middle, top = quantiles(ordered, keep.sum(), jnp.array([0.01, 0.5, 0.99], dtype))
    bound = jnp.where(top > 0, 1.5 * top, 1)
    shares = masked_mean(weighted**2, keep[:, None] & ~absent, 0)
    sizes = sizes._replace(lacking=jnp.where(absent, shares[None], 0).sum(axis=1))
    unblended = _distance.Blend(*jnp.array([0, 0, 0, _PAPER_BOOST], dtype))
    blend = unblended if paper else _distance.fit_blend(sizes, keep)

    never = jnp.asarray(jnp.inf, dtype)
    smoother = _trend.Config(jnp.asarray(config.smoothing), bound, never, 0 * bound, never)
    start = _trend.init(channels, dtype)
    steadiness = jnp.ones_like(shares)
    # A recent reference is the average itself, so that must stay in the rows' own metric.
    if not paper and config.reference == "history":
        steadiness = _distance.fit_steadiness(smoother, weighted, sizes, shares, keep)
        steadiness /= steadiness.max(where=whitened.real, initial=0)
    steadied = weighted * steadiness[None]
    masks = jnp.stack([keep, whitened.valid])
    compare = partial(_distance.compare, config, blend, smoother, start, steadied, sizes)
    focus = config.focus
    assert focus is not None

    def measured(mask: Array) -> tuple[Array, Array, Array]:
        found = compare(shares.sum(), mask)[1]
        return found.distance, found.trend, _distance.from_reference(config, weighted, found)

    distances, trends, compared = jax.lax.map(measured, masks)
    scales = _focus.Scales(*[focus.lead] * 4)
    if len(focus.lead):
        scales = _focus.fit(focus, compared[0], distances[0], keep)
        focused = partial(_focus.distances, focus, scales, 0 * focus.lead, fresh=keep & False)
        distances = jnp.maximum(
            distances, jax.lax.map(lambda one: focused(*one)[1], (compared, masks))
        )
    # The average needs some rows to grow from zero to its usual length.
    settled = (
        masks & (jnp.cumsum(keep) >= jnp.minimum(1 / smoother.smoothing, keep.sum() / 4))[None]
    )
    # The fit's own error biases every new row alike. Held-out rows show that only if a block
    # outlasts the average. In a short history the folds' errors cancel, so it is added here.
    rows = jnp.maximum(keep.sum(), 1).astype(dtype)
    unseen = jnp.exp(-smoother.smoothing * rows / BLOCKS)
    trends = sqrt(trends**2 + 2 * unseen * jnp.sum(shares * steadiness**2) / rows)
    measure = _paper_shell if paper else shell.of_distances
    shells = measure(distances[0], keep), measure(trends[0], settled[0])
    quiet = low * ratio(low, middle) ** 1.5
    never = jnp.full((5, POINTS), _limits.NEVER, dtype)
    views = _channels.Views(jnp.ones((3, channels), dtype), never[2:])
    measures = whitened.metric, whitened.damping, steadiness, blend, shares, *shells, bound, quiet
    calibration = Calibration(*measures, never[0], never[1], views, never, never[0], scales)
    return calibration, _Series(distances, trends, masks, settled)


def _with_rates(
    calibration: Calibration, series: _Series, passed: Int[Array, "2 rows"]
) -> tuple[Calibration, Findings]:
    keep = series.masks[0]
    over = jax.vmap(_limits.rows_over, (0, None))(passed, keep)
    rates, budget_rates = ratio(over.astype(series.distances.dtype), keep.sum())
    independent = _tail.independent_share(series.distances[0], keep)
    return calibration._replace(budget_rates=budget_rates), Findings(keep, independent, rates)


def _paper_limits(
    config: Config, calibration: Calibration, series: _Series, sigma_m: Float[Array, " rows"]
) -> tuple[Calibration, Findings]:
    shells = row, _ = calibration.shell, calibration.trend_shell
    tables = jnp.stack(
        [jnp.full(POINTS, s.radius + _PAPER_LIMIT * s.half_thickness) for s in shells]
    )
    scores = [shell.score(s, one[0], sigma_m) for s, one in zip(shells, series[:2], strict=True)]
    passed = jnp.where(jnp.maximum(*scores) > _PAPER_LIMIT, POINTS, 0)
    calibration = calibration._replace(
        quiet=row.radius - _PAPER_LIMIT * row.half_thickness,
        row_table=tables[0],
        trend_table=tables[1],
        by_budget=calibration.by_budget.at[:2].set(tables),
    )
    return _with_rates(calibration, series, jnp.stack([passed, passed]))


def _held_out_limits(
    config: Config, calibration: Calibration, series: _Series, whitened: Whitened
) -> tuple[Calibration, Findings]:
    distances, trends, masks, settled = series
    dtype, real = distances.dtype, whitened.real
    spread, largest, white = _channels.measure(
        whitened.departures,
        masks,
        ~whitened.absent,
        whitened.floor,
        jnp.asarray(config.channel_weights),
    )
    comparisons = (
        jnp.stack([distances, trends, *largest]),
        jnp.stack([masks, settled, masks, settled, settled]),
        jnp.array(_limits.SHARES, dtype),
        jnp.array(_limits.EVENT_SHARES, dtype),
        jnp.array([False, True, False, True, True]),
    )
    tabulate = partial(_limits.tabulate, gap=config.alarms.event_gap)
    found, passed = _loops.each(lambda one: tabulate(*one), comparisons)
    # A short history cannot show how far the largest of many channels goes.
    white = masked_mean(white, real[None], 1)[:, None, None]
    found = found.at[2:].max(white * _limits.of_white_noise(real.sum().astype(dtype)))
    by_rate, by_budget = found.at[1].min(_channels.REACHABLE * calibration.bound).swapaxes(0, 1)
    calibration = calibration._replace(
        row_table=by_rate[0],
        trend_table=by_rate[1],
        views=_channels.Views(spread, by_rate[2:]),
        by_budget=by_budget,
    )
    return _with_rates(
        calibration, series, jnp.maximum(passed[:2].max(axis=0), passed[3:].max(axis=0))
    )
