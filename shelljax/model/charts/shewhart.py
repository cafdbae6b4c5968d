"""A Shewhart chart of each channel's regression-adjusted residual, row by row.

The T² chart already alarms on such rows. This one says which channel it was, even beside a
standing fault on another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from shelljax.core._reductions import row_max
from shelljax.model.charts import channelwise
from shelljax.model.charts.channelwise import Spread
from shelljax.model.charts.protocol import Bounds, Context, Limit
from shelljax.model.residuals import HeldOut, Residuals


class Trace(NamedTuple):
    """Each row's largest channel, and the value at which each channel is over the limit."""

    statistic: Float[Array, " rows"]
    limits: Float[Array, " channels"] | None


def fit(held_out: HeldOut, context: Context) -> tuple[Spread, Bounds]:
    """Measure each channel's healthy spread."""
    adjusted = held_out.residuals.adjusted
    white = channelwise.mean_square(adjusted, held_out)
    return channelwise.fit(adjusted, white, held_out, context.config)


def init(chart: Spread) -> None:
    """This chart has no memory."""


def scan(
    chart: Spread, state: None, rows: Residuals, limit: Limit | None, context: Context
) -> tuple[None, Trace]:
    """Find each row's largest channel."""
    # A missing cell is where the others imply, so it is 0 here without being masked.
    sizes = jnp.abs(rows.adjusted) * (context.config.channel_weights / chart.deviation)[None]
    statistic = jnp.where(rows.counts, row_max(sizes), 0)
    return None, Trace(
        statistic, None if limit is None else channelwise.limits(chart, limit, context.config)
    )
