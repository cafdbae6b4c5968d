"""From held-out residuals to the metric, the two shells and their limits."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from shelljax.core import _others, _tail, _trend, comparator, metric, shell
from shelljax.core._numerics import leave_out, masked_mean, norm, quantiles, ratio, sqrt
from shelljax.core._reductions import sort_kept
from shelljax.core.shell import Shell
from shelljax.model import _channels, _distance, _limits, _reference
from shelljax.model._config import Config
from shelljax.model._crossfit import Crossfit
from shelljax.model._history import BLOCKS, FOLDS, History, in_time_order
from shelljax.model._limits import POINTS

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


class Findings(NamedTuple):
    """The rows used, the share that is independent, and those over a limit, by rate."""

    used: Bool[Array, " rows"]
    independent: Float[Array, ""]
    held_out_rates: Float[Array, " rates"]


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


def _damping(whitened: Array, counted: Array) -> Float[Array, "folds+1 channels"]:
    """Kurtosis costs weight, or a channel prone to spikes would spend the false alarms of all."""
    count, second, fourth = (
        leave_out(jnp.where(counted, whitened**power, 0).sum(axis=1)) for power in (0, 2, 4)
    )
    kurtosis = ratio(fourth, count) / jnp.maximum(ratio(second, count), 1) ** 2
    return jnp.maximum(kurtosis / 4, 1) ** -0.35


def _learn_metric(
    fitted: Crossfit, standardized: Array, units: Array, valid: Array
) -> tuple[metric.Metric, Array, Array, Array, Array]:
    """The metric, and each channel's damping and floor in it.

    Then the whitened residuals and the departures, under the metrics of the other folds.
    """
    reference, kept = fitted.reference, fitted.kept[..., None]
    seen = ~jnp.isnan(standardized)
    coverage = jnp.maximum(masked_mean(seen.astype(units.dtype), kept, (0, 1)), 0.01)
    known = jnp.where(seen, standardized, 0) * jax.lax.rsqrt(coverage)[None, None]
    floor = masked_mean((reference.floor[None, None] * units) ** 2, kept, (0, 1))
    learned, others = metric.fit(
        known, fitted.kept, jnp.where(_reference.constant(reference), 1, floor)
    )
    whitened = jax.vmap(metric.whiten)(others, jnp.where(valid[..., None], standardized, 0))

    damping = _damping(whitened, seen & kept)
    departures = jax.vmap(_others.departures)(others, whitened)
    floor = jnp.where(_reference.constant(reference), 0, jnp.sqrt(floor * learned.precision))
    return learned, damping[FOLDS], floor, whitened * damping[:FOLDS, None], departures


def calibrate(config: Config, history: History, fitted: Crossfit) -> tuple[Calibration, Findings]:
    """Run the held-out rows through the monitor's own comparisons, and set limits from them."""
    reference, expected = fitted.reference, fitted.held_out
    dtype, channels = expected.mean.dtype, expected.mean.shape[-1]
    paper = config.method == "paper"
    units = jax.vmap(partial(_reference.precision, config, reference))(expected)
    standardized = jax.vmap(partial(_reference.standardize, reference))(
        history.responses - expected.mean, units
    )
    absent = in_time_order(jnp.isnan(standardized))
    known = jnp.nan_to_num(standardized)
    if paper:
        learned, damping, whitened = (
            metric.identity(channels, dtype),
            jnp.ones(channels, dtype),
            known,
        )
    else:
        learned, damping, floor, whitened, departures = _learn_metric(
            fitted, standardized, units, history.valid
        )
    weights = jnp.asarray(config.channel_weights)
    weighted = in_time_order(whitened) * weights[None]
    plain = in_time_order(norm(known * (damping * weights)[None, None]))

    keep = in_time_order(fitted.kept)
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
    steadied = weighted * steadiness[None]
    masks = jnp.stack([keep, in_time_order(history.valid)])
    compare = partial(_distance.compare, config, blend, smoother, start, steadied, sizes)
    distances, trends = jax.lax.map(lambda mask: compare(shares.sum(), mask)[1][:2], masks)
    # The average needs some rows to grow from zero to its usual length.
    settled = (
        masks & (jnp.cumsum(keep) >= jnp.minimum(1 / smoother.smoothing, keep.sum() / 4))[None]
    )
    # The fit's own error biases every new row alike. Held-out rows show that only if a block
    # outlasts the average. In a short history the folds' errors cancel, so it is added here.
    rows = jnp.maximum(keep.sum(), 1).astype(dtype)
    unseen = jnp.exp(-smoother.smoothing * rows / BLOCKS)
    trends = sqrt(trends**2 + 2 * unseen * jnp.sum(shares * steadiness**2) / rows)
    series = (distances[0], keep), (trends[0], settled[0])

    if paper:
        shells = [_paper_shell(*one) for one in series]
        tables = [jnp.full(POINTS, s.radius + _PAPER_LIMIT * s.half_thickness) for s in shells]
        sigma_m = in_time_order(norm(sqrt(expected.variance) * units * weights[None, None]))
        scores = [shell.score(s, one[0], sigma_m) for s, one in zip(shells, series, strict=True)]
        over = (jnp.maximum(*scores) > _PAPER_LIMIT)[None, :, None]
        over = jnp.broadcast_to(over, (2, len(keep), POINTS))
        quiet = shells[0].radius - _PAPER_LIMIT * shells[0].half_thickness
        views = _channels.Views(
            jnp.ones((3, channels), dtype), jnp.full((3, POINTS), _limits.NEVER, dtype)
        )
        by_budget = jnp.concatenate([jnp.stack(tables), views.tables])
    else:
        shells = [shell.of_distances(*one) for one in series]
        spread, largest, white = _channels.measure(
            in_time_order(departures), masks, ~absent, floor, weights
        )
        comparisons = (
            jnp.stack([distances, trends, *largest]),
            jnp.stack([masks, settled, masks, settled, settled]),
            jnp.array(_limits.SHARES, dtype),
            jnp.array(_limits.EVENT_SHARES, dtype),
            jnp.array([False, True, False, True, True]),
        )
        tabulate = partial(_limits.tabulate, gap=config.alarms.event_gap)
        found, passed = jax.lax.map(lambda one: tabulate(*one), comparisons)
        # A short history cannot show how far the largest of many channels goes.
        found = found.at[2:].max(white[:, None, None] * _limits.of_white_noise(channels, dtype))
        by_rate, by_budget = found.at[1].min(_channels.REACHABLE * bound).swapaxes(0, 1)
        tables, views = list(by_rate[:2]), _channels.Views(spread, by_rate[2:])
        over = passed[:2].any(axis=0) | passed[3:].any(axis=0)
        quiet = low * ratio(low, middle) ** 1.5

    rates, budget_rates = masked_mean(over.astype(dtype), keep[None, :, None], 1)
    calibration = Calibration(
        learned,
        damping,
        steadiness,
        blend,
        shares,
        shells[0],
        shells[1],
        bound,
        quiet,
        tables[0],
        tables[1],
        views,
        by_budget,
        budget_rates,
    )
    independent = _tail.independent_share(distances[0], keep)
    return calibration, Findings(keep, independent, rates)
