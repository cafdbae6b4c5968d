"""Hotelling's T² chart: the Mahalanobis distance of each row by itself.

The statistic is the distance and not its square. Two terms cover its blind spots:

    max(length + slope · max(peak − threshold, 0), parity · plain)

Many healthy channels drown a single faulty one, so the largest channel, the peak, adds to the
length. Whitening hides faults along the directions in which healthy rows vary most, so the
distance is at least a multiple of the plain, unwhitened length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from shelljax.core._numerics import norm, quantiles, ratio, sqrt
from shelljax.core._reductions import sort_kept
from shelljax.core._tail import independent_share
from shelljax.model._config import takes
from shelljax.model.charts import focus
from shelljax.model.charts.protocol import Bounds, Context, Limit
from shelljax.model.residuals import HeldOut, Residuals

# Some 1 % of Gaussian rows have a peak this many spreads over the usual one. A larger gain for it
# would cost faults that are spread over many channels.
_THRESHOLD, _GAIN = 2.0, 0.6


class Hotelling(NamedTuple):
    """The three constants of the formula, and the scales of the settings' `focus`, if any."""

    parity: Float[Array, ""]
    threshold: Float[Array, ""]
    slope: Float[Array, ""]
    focus: focus.Scales | None


class Trace(NamedTuple):
    """The statistic is the `general` distance, or that of a focus if it is larger."""

    statistic: Float[Array, " rows"]
    general: Float[Array, " rows"]


def fit(held_out: HeldOut, context: Context) -> tuple[Hotelling, Bounds]:
    """Put the peak and the plain length on the scale of the whitened length."""
    config, rows, keep = context.config, held_out.residuals, held_out.residuals.counts

    def percentiles(shares: Array, *series: Array) -> Array:
        def of(values: Array) -> Array:
            return quantiles(sort_kept(values, keep), keep.sum(), shares.astype(values.dtype))

        return jax.vmap(of)(jnp.stack(series))

    zero = jnp.zeros((), rows.sizes.length.dtype)
    chart = Hotelling(zero, zero, zero, None)
    if takes(config, "peak"):
        # The scale comes from the 50th and 90th percentiles, which a few wild rows cannot inflate.
        # Each is averaged with its neighbours, so that it does not hang on a single row.
        bands = jnp.stack([jnp.linspace(0.35, 0.65, 32), jnp.linspace(0.84, 0.95, 32)])
        found = percentiles(bands, rows.sizes.length, rows.sizes.peak)
        (middle, long), (usual, high) = found.mean(axis=2)
        # Quantized readings can leave the peak almost without spread.
        spread = jnp.maximum(high - usual, 0.1 * high)
        slope = _GAIN * ratio(long - middle, spread)
        chart = chart._replace(threshold=usual + _THRESHOLD * spread, slope=slope)
    if takes(config, "unwhitened length"):
        ours, theirs = percentiles(jnp.array(0.99), distance(chart, rows), rows.sizes.plain)
        # The parity errs low where slow wandering leaves that percentile uncertain.
        effective = jnp.maximum(keep.sum(), 1) * independent_share(rows.sizes.plain, keep)
        chart = chart._replace(parity=ratio(ours, theirs * (1 + 20 / effective)))
    if config.focus is not None:
        chart = chart._replace(
            focus=focus.fit(config.focus, *_compared(chart, rows, context), keep)
        )
    # When every channel is constant the shell is a point, and the limit must stay off it.
    return chart, Bounds(least=1e-3 * context.whitening.bound)


def init(chart: Hotelling) -> Float[Array, " views"] | None:
    """Only a focus has a memory."""
    return None if chart.focus is None else jnp.zeros_like(chart.focus.gain)


def distance(chart: Hotelling, rows: Residuals) -> Float[Array, " rows"]:
    """The formula at the top of this file."""
    lengthened = rows.sizes.length + chart.slope * jnp.maximum(rows.sizes.peak - chart.threshold, 0)
    return jnp.maximum(lengthened, chart.parity * rows.sizes.plain)


def _compared(chart: Hotelling, rows: Residuals, context: Context) -> tuple[Array, Array]:
    """The residuals from what the settings compare a row with, and their general distance."""
    residuals, general = rows.weighted, distance(chart, rows)
    if context.config.reference == "recent":
        recent = context.earlier["mewma"]
        residuals, general = residuals - recent.average, norm(recent.innovation)
    # A row with missing cells lies on a smaller shell, and is moved out to the full one.
    full = context.whitening.shares.sum()
    return residuals, general + (sqrt(full) - sqrt(jnp.maximum(full - rows.sizes.lacking, 0)))


def scan(
    chart: Hotelling, state: Array | None, rows: Residuals, limit: Limit | None, context: Context
) -> tuple[Array | None, Trace]:
    """Measure each row."""
    (residuals, general), views = _compared(chart, rows, context), context.config.focus
    if views is None or chart.focus is None or state is None or not len(state):
        return state, Trace(general, general)
    state, focused = focus.scan(views, chart.focus, state, residuals, rows.counts, rows.fresh)
    return state, Trace(jnp.maximum(general, focused), general)
