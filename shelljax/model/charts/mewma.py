"""The MEWMA chart: the length of a moving average of the whitened residuals.

    average = (1 − smoothing) · average + smoothing · row

It finds small shifts that last (Lowry, Woodall, Champ and Rigdon, Technometrics 34, 1992). Each
row is bounded first, so that one spike cannot raise it. An average over its limit starts again
from zero once the rows show that the fault has ended, so that the alarm does not linger.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from shelljax.core import _loops, _recurrence
from shelljax.core._numerics import masked_mean, norm, ratio, sqrt
from shelljax.core._reductions import row_sums
from shelljax.model._config import Config, takes
from shelljax.model._folds import BLOCKS
from shelljax.model.charts.protocol import Bounds, Context, Limit
from shelljax.model.residuals import HeldOut, Residuals

# A row this many times beyond the bound is garbage: it alarms, but is not averaged in.
_GARBAGE = 1e3
# A channel wanders if its moving average has over this many times the variance of white noise's.
_WANDERS = 1.5
# Made up any further for missing cells, the channels left would have a longer tail than all had.
_BOOST, _PAPER_BOOST = 1.5, 4.0
# The log odds at which a fault counts as ended.
_RECOVERY_ODDS = 8.0
# A limit lies within this share of the bound, which an average of bounded rows can reach.
_REACHABLE = 0.8


class Mewma(NamedTuple):
    """How rows enter the average.

    Attributes:
        steadiness: A factor under 1 for a channel that wanders slowly. Averaging does not shrink a
            wander, which would otherwise set the limit for all the channels.
        boost: The most by which the square of a row with missing cells is made up.
    """

    steadiness: Float[Array, " channels"]
    boost: Float[Array, ""]


class State(NamedTuple):
    """The average, and the evidence so far that the fault which it shows has ended."""

    average: Float[Array, " channels"]
    recovery: Float[Array, ""]


class Trace(NamedTuple):
    """The average after each row and its length; the row less the average before it; restarts."""

    statistic: Float[Array, " rows"]
    average: Float[Array, "rows channels"]
    innovation: Float[Array, "rows channels"]
    restarts: Bool[Array, " rows"]


class Recursion(NamedTuple):
    """An average longer than `limit` restarts when its `recovery` passes `enough`.

    `ordinary` is the length that noise alone gives it.
    """

    smoothing: Float[Array, ""]
    limit: Float[Array, ""]
    ordinary: Float[Array, ""]
    enough: Float[Array, ""]


def variance_ratio(config: Config) -> Float[Array, ""]:
    """The share of white noise's variance that is left in the average."""
    return jnp.asarray(config.smoothing) / (2 - config.smoothing)


def fit(held_out: HeldOut, context: Context) -> tuple[Mewma, Bounds]:
    """Measure how much each channel wanders."""
    config, rows, (_, _, shares, bound) = context.config, held_out.residuals, context.whitening
    boost = jnp.asarray(_PAPER_BOOST if config.method == "paper" else _BOOST, shares.dtype)
    chart = Mewma(jnp.ones_like(shares), jnp.ones_like(boost))
    # Rows that are compared with the average itself need it in their own units.
    if takes(config, "steadiness") and config.reference == "history":
        average = scan(chart, init(chart), rows, None, context)[1].average
        square = masked_mean(average**2, rows.counts[:, None], 0)
        factor = lax.rsqrt(
            jnp.maximum(ratio(square, _WANDERS * shares * variance_ratio(config)), 1)
        )
        chart = chart._replace(steadiness=factor / factor.max(where=held_out.real, initial=0))
    # The fit's own error biases every new row alike. Held-out rows show that only if a block
    # outlasts the average. In a short history the folds' errors cancel, so it is added here.
    count = jnp.maximum(rows.counts.sum(), 1).astype(shares.dtype)
    hidden = jnp.exp(-count * config.smoothing / BLOCKS)
    bias = 2 * hidden * jnp.sum(shares * chart.steadiness**2) / count
    return chart._replace(boost=boost), Bounds(1e-4 * bound, _REACHABLE * bound, bias=bias)


def init(chart: Mewma) -> State:
    """A stream starts where the history was: on the manifold."""
    return State(jnp.zeros_like(chart.steadiness), jnp.zeros_like(chart.boost))


def _step(rule: Recursion, state: State, row: tuple[Array, ...]) -> tuple[State, tuple[Array, ...]]:
    residual, factor, counts, fresh = row
    before = state.average
    (square, along), _ = row_sums((before * before, residual * before))
    # This is a CUSUM of how much closer each row lies to zero than to the average, squared.
    closer = square - rule.ordinary**2 - 2 * factor * along
    recovery = jnp.where(square > rule.limit**2, jnp.maximum(state.recovery + closer, 0), 0)
    recovered = recovery > rule.enough
    before = jnp.where(fresh, 0, before)
    kept = jnp.where(recovered, 0, 1 - rule.smoothing)
    average = jnp.where(counts, kept * before + (rule.smoothing * factor) * residual, before)
    recovery = jnp.where(counts, jnp.where(recovered, 0, recovery), state.recovery)
    return State(average, jnp.where(fresh, 0, recovery)), (average, square, recovered & counts)


_scan = _loops.scanned(_step)


def scan(
    chart: Mewma, state: State, rows: Residuals, limit: Limit | None, context: Context
) -> tuple[State, Trace]:
    """Average in the rows that count."""
    full, bound = context.whitening.shares.sum(), context.whitening.bound
    boost = sqrt(jnp.clip(ratio(full, jnp.maximum(full - rows.sizes.lacking, 0)), 1, chart.boost))
    factor = jnp.where(boost * rows.sizes.length > bound, ratio(bound, rows.sizes.length), boost)
    weight = rows.uncertainty.weights["mewma"]
    steadied = rows.weighted * weight[:, None] * chart.steadiness[None]
    counts = rows.counts & (rows.sizes.length < _GARBAGE * bound)

    never = jnp.full_like(bound, jnp.inf)
    rule = Recursion(jnp.asarray(context.config.smoothing, bound.dtype), never, 0 * bound, never)
    if limit is not None:
        enough = 4 * _RECOVERY_ODDS * context.limits["hotelling"].shell.half_thickness ** 2
        rule = rule._replace(limit=limit.upper, ordinary=limit.shell.radius, enough=enough)
    after, (averages, squares, restarts) = _scan(
        rule, state, (steadied, factor, counts, rows.fresh)
    )
    # Each step measures the average that it starts from, so only the last is left to measure.
    lengths = jnp.append(sqrt(squares), norm(after.average))[1:]
    before = _recurrence.before(state.average, averages)
    innovation = steadied - jnp.where(rows.fresh[:, None], 0, before)
    return after, Trace(lengths, averages, innovation, restarts)
