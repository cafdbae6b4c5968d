"""What the charts of single channels have in common.

Each follows every channel's regression-adjusted residual, and its statistic is the largest of
them in healthy standard deviations. So one limit serves all the channels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from shelljax.core import _adjusted
from shelljax.core._numerics import masked_mean
from shelljax.core._reductions import row_max
from shelljax.core._screening import on_rows
from shelljax.model._config import Config
from shelljax.model.charts.protocol import Bounds, Context, Limit
from shelljax.model.residuals import HeldOut, Residuals

Cells = Float[Array, "rows channels"]
# A channel that never varied still needs a scale: half that of an average of white noise.
_LEAST_SPREAD = 0.125


class Spread(NamedTuple):
    """The healthy standard deviation of what the chart follows."""

    deviation: Float[Array, " channels"]


def mean_square(values: Cells, held_out: HeldOut) -> Float[Array, " channels"]:
    """Each channel's mean square, over the readings that count."""
    rows = held_out.residuals
    return masked_mean(values**2, rows.counts[:, None] & rows.scaled.seen, 0)


def fit(
    values: Cells, white: Float[Array, " channels"], held_out: HeldOut, config: Config
) -> tuple[Spread, Bounds]:
    """The spread of held-out `values`, whose variance would be `white` if the noise were white.

    A short history holds few averages, which may be small by chance, so none is taken for steadier
    than that. Averaging does not shrink the floor: a slow reading is rounded the same way.
    """
    variance = jnp.maximum(mean_square(values, held_out), white) + held_out.floor**2
    deviation = jnp.maximum(jnp.sqrt(variance), _LEAST_SPREAD)
    typical = masked_mean(jnp.sqrt(white) * config.channel_weights / deviation, held_out.real)
    return Spread(deviation), Bounds(least=1.0, white=typical)


def limits(chart: Spread, limit: Limit, config: Config) -> Float[Array, " channels"]:
    """The value at which each channel is over the limit."""
    return limit.upper * chart.deviation / config.channel_weights


def largest(chart: Spread, values: Cells, rows: Residuals, config: Config) -> Float[Array, " rows"]:
    """The statistic: the largest channel that has a reading, and 0 if the row does not count."""
    sizes = jnp.abs(values) * (config.channel_weights / chart.deviation)[None]
    return jnp.where(rows.counts, row_max(jnp.where(rows.scaled.seen, sizes, 0)), 0)


def over(values: Cells, each: Float[Array, " channels"]) -> Bool[Array, " rows"]:
    """The rows in which any channel is over its limit in `each`."""
    return row_max(jnp.abs(values) * (1 / each)[None]) > 1


def explained(chart: Spread, values: Cells, limit: Limit | None, context: Context) -> Cells:
    """The values without what a channel that is over the limit leaks into the others."""
    if limit is None:
        return values
    each = limits(chart, limit, context.config)
    return on_rows(
        lambda shared, block: _adjusted.explain_away(shared[0], block, shared[1]),
        (context.whitening.metric, each),
        values,
        over(values, each),
        values,
    )
