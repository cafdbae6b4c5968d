"""A fast EWMA less a slow one, of each channel's regression-adjusted residual.

It shows a change against the last weeks, where the seasons would hide it against the history.
The fast average is the EWMA chart's, so this chart needs that one.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from shelljax.core._numerics import ratio
from shelljax.model.charts import channelwise, ewma
from shelljax.model.charts.channelwise import Cells, Spread
from shelljax.model.charts.ewma import Average
from shelljax.model.charts.protocol import Bounds, Context, Limit
from shelljax.model.residuals import HeldOut, Residuals

# The slow average outlasts 25 spans of the fast one.
_SPAN = 200

init = ewma.init


class Trace(NamedTuple):
    """`channels` is the difference, with faults explained away."""

    statistic: Float[Array, " rows"]
    channels: Cells


def _difference(state: Average, rows: Residuals, fast: ewma.Trace) -> tuple[Average, Cells]:
    state, slow = ewma.average(state, fast.capped, rows.counts, rows.fresh, _SPAN)
    # Until the slow average has grown, it stands for the mean of all the rows so far.
    return state, fast.average.value - ratio(fast.average.weight, slow.weight) * slow.value


def fit(held_out: HeldOut, context: Context) -> tuple[Spread, Bounds]:
    """Measure the difference's healthy spread."""
    white = ewma.white_variance(held_out)
    _, values = _difference(init(Spread(white)), held_out.residuals, context.earlier["ewma"])
    return channelwise.fit(values, white, held_out, context.config)


def scan(
    chart: Spread, state: Average, rows: Residuals, limit: Limit | None, context: Context
) -> tuple[Average, Trace]:
    """Follow the slow average, and compare the fast one with it."""
    fast = context.earlier["ewma"]
    state, values = _difference(state, rows, fast)
    return state, Trace(*channelwise.watch(chart, values, rows, limit, context, fast.channels))
