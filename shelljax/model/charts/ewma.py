"""An EWMA chart of each channel's regression-adjusted residual.

It finds one channel that stays a little off, which the MEWMA of many channels would drown. Rows
are capped first, so that one spike cannot raise it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from shelljax.core import _adjusted, _averages, _loops
from shelljax.core._screening import on_rows
from shelljax.model.charts import channelwise
from shelljax.model.charts.channelwise import Cells, Spread
from shelljax.model.charts.protocol import NEVER, Bounds, Context, Limit
from shelljax.model.residuals import HeldOut, Residuals

# The newest row has one part in this many, which cuts white noise to a quarter.
_SPAN = 8
# Rows are capped at this many of the average's deviations: three of their own, if noise is white.
_CAP = 12.0
# The limit lies within this share of the cap, which an average of capped rows can reach.
_REACHABLE = 0.8


class Average(NamedTuple):
    """Each channel's average, and the total weight of the rows in it, which grows from 0 to 1."""

    value: Float[Array, "*rows channels"]
    weight: Float[Array, "*rows 1"]


class Trace(NamedTuple):
    """The `capped` rows and their `average`; and as `channels`, that with faults explained away."""

    statistic: Float[Array, " rows"]
    channels: Cells
    capped: Cells
    average: Average


def white_variance(held_out: HeldOut) -> Float[Array, " channels"]:
    """The variance of the average of white noise, with the error of the fit's own mean."""
    rows = held_out.residuals
    count = jnp.sum(rows.counts[:, None] & rows.seen, axis=0).astype(rows.sizes.length.dtype)
    share = 1 / (2 * _SPAN - 1) + 2 / jnp.maximum(count, 1)
    return channelwise.mean_square(rows.adjusted, held_out) * share


def fit(held_out: HeldOut, context: Context) -> tuple[Spread, Bounds]:
    """Measure the average's healthy spread: first of rows as they are, which gives their cap."""
    white = white_variance(held_out)

    def measure(chart: Spread, _: None) -> tuple[Spread, Bounds]:
        trace = scan(chart, init(chart), held_out.residuals, None, context)[1]
        return channelwise.fit(trace.channels, white, held_out, context.config)

    uncapped = _loops.varying(Spread(jnp.full_like(white, NEVER)))
    chart, bounds = lax.scan(measure, uncapped, length=2)
    return chart, Bounds(least=1.0, white=bounds.white[-1])  # type: ignore[index]


def init(chart: Spread) -> Average:
    """No row has been averaged."""
    return Average(jnp.zeros_like(chart.deviation), jnp.zeros(1, chart.deviation.dtype))


def average(
    state: Average, values: Cells, counts: Bool[Array, " rows"], restarts: Array, span: int
) -> tuple[Average, Average]:
    """Average in the rows that count, and give the average after the last row and after each."""
    gain = jnp.where(counts, jnp.asarray(1 / span, values.dtype), 0)[:, None]
    kept = jnp.where(restarts[:, None], 0, 1 - gain)
    return _averages.scan(state, kept, gain, Average(values, jnp.ones_like(gain)))


def cap(chart: Spread, limits: Float[Array, " channels"] | float) -> Float[Array, " channels"]:
    """The most that a row counts for, given each channel's limit."""
    return jnp.maximum(_CAP * chart.deviation, limits / _REACHABLE)


def _capped(most: Float[Array, " channels"], values: Cells, weights: Array) -> Cells:
    return jnp.clip(values, -most[None], most[None]) * weights[:, None]


def _capped_at_source(shared: tuple, rows: tuple[Cells, Array]) -> Cells:
    """Cap the rows, and take what a faulty channel loses out of the others that it leaks into."""
    (metric, limits, most), (adjusted, weights) = shared, rows
    own, _ = _adjusted.split(metric, adjusted, limits)
    excess = own - jnp.clip(own, -most[None], most[None])
    return _capped(most, adjusted - _adjusted.leak(metric, excess)[1], weights)


def scan(
    chart: Spread, state: Average, rows: Residuals, limit: Limit | None, context: Context
) -> tuple[Average, Trace]:
    """Average in the rows that count. The average starts again whenever the MEWMA does."""
    config, given = context.config, (rows.adjusted, rows.uncertainty.weights["ewma"])
    most = cap(chart, 0.0 if limit is None else channelwise.limits(chart, limit, config))
    capped = _capped(most, *given)
    if limit is not None:
        largest, limits = context.earlier["shewhart"]
        over = largest > context.limits["shewhart"].upper
        shared = context.whitening.metric, limits, most
        capped = on_rows(_capped_at_source, shared, given, over, capped)
    restarts = rows.fresh
    if "mewma" in context.limits:
        restarts |= context.earlier["mewma"].restarts
    state, averages = average(state, capped, rows.counts, restarts, _SPAN)
    statistic, channels = channelwise.watch(chart, averages.value, rows, limit, context)
    return state, Trace(statistic, channels, capped, averages)
