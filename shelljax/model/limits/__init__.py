"""Control limits, for any false-alarm rate or budget of false events.

The charts are run over the history's held-out residuals, with the very scans that score new rows.
Each chart then gets a table of limits, so that the rate can change without a refit.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from shelljax.core import _tail, comparator, shell
from shelljax.core._numerics import quantiles, ratio, sqrt
from shelljax.core._reductions import sort_kept
from shelljax.core.shell import Shell
from shelljax.model import charts
from shelljax.model._config import Config
from shelljax.model.charts.protocol import Bounds, Limit
from shelljax.model.limits import tables
from shelljax.model.limits.tables import POINTS
from shelljax.model.residuals import HeldOut, Whitening

# The paper alarms this many standard deviations from the shell, which it learns from 30 rows on.
_PAPER_LIMIT, _PAPER_WARM_UP = 4.0, 30


class Table(NamedTuple):
    """One chart's limits at `tables.table_rates`, and the shell that its statistic is scored by."""

    by_rate: Float[Array, " rates"]
    by_budget: Float[Array, " rates"]
    shell: Shell


class Limits(NamedTuple):
    """The control limits of a model.

    Attributes:
        upper: Each chart's table, by name.
        lower: The distance under which a row is too quiet.
        budget_rates: The share of held-out rows that are over the limits of each budget.
    """

    upper: dict[str, Table]
    lower: Float[Array, ""]
    budget_rates: Float[Array, " rates"]


class Findings(NamedTuple):
    """The share of held-out rows that is independent, and that is over a limit at each rate."""

    independent: Float[Array, ""]
    held_out_rates: Float[Array, " rates"]


class Statistics(NamedTuple):
    """A chart's held-out statistics and the rows that count: without gross outliers, and with."""

    values: Float[Array, "2 rows"]
    counts: Bool[Array, "2 rows"]


def statistics(
    config: Config,
    whitening: Whitening,
    fitted: Mapping[str, PyTree],
    bounds: Mapping[str, Bounds],
    held_out: HeldOut,
) -> dict[str, Statistics]:
    """Run the charts over the held-out rows."""
    rows, kinds = held_out.residuals, charts.kinds(config)
    start = charts.init(config, fitted)

    def run(counts: Array) -> dict[str, Array]:
        counted = rows._replace(counts=counts)
        _, traces = charts.scan(config, whitening, fitted, start, counted, {})
        return {name: sqrt(one.statistic**2 + bounds[name].bias) for name, one in traces.items()}

    masks = jnp.stack([rows.counts, held_out.valid])
    # An average needs some rows to grow from zero to its usual size.
    grown = jnp.cumsum(rows.counts) >= jnp.minimum(1 / config.smoothing, rows.counts.sum() / 4)
    return {
        name: Statistics(values, masks & grown[None] if kinds[name].averages else masks)
        for name, values in lax.map(run, masks).items()
    }


def fit(
    config: Config, found: Mapping[str, Statistics], bounds: Mapping[str, Bounds], held_out: HeldOut
) -> tuple[Limits, Findings]:
    """Set the limits that the held-out statistics call for."""
    keep, dtype = held_out.residuals.counts, held_out.floor.dtype
    setting = _as_the_paper if config.method == "paper" else _from_the_tails
    upper, lower, passed = setting(config, found, bounds, held_out)
    for name, (by_rate, by_budget, (radius, spread)) in upper.items():
        least = jnp.asarray(bounds[name].least, dtype)
        scale = Shell(radius, jnp.maximum(spread, least / 10))
        upper[name] = Table(jnp.maximum(by_rate, least), jnp.maximum(by_budget, least), scale)
    over = jax.vmap(tables.rows_over, (0, None))(passed, keep)
    rates, budget_rates = ratio(over.astype(dtype), keep.sum())
    independent = _tail.independent_share(found["hotelling"].values[0], keep)
    return Limits(upper, lower, budget_rates), Findings(independent, rates)


def _from_the_tails(
    config: Config, found: Mapping[str, Statistics], bounds: Mapping[str, Bounds], held_out: HeldOut
) -> tuple[dict[str, Table], Array, Int[Array, "2 rows"]]:
    """The tables, the lower limit, and how many limits by rate and by budget each row is over."""
    rows, dtype, known = held_out.residuals, held_out.floor.dtype, charts.kinds(config)
    kinds = [known[name] for name in found]
    shares = jnp.array([(kind.share, kind.event_share) for kind in kinds], dtype)
    values, counts = (jnp.stack(part) for part in zip(*found.values(), strict=True))
    bounded = jnp.array([kind.averages for kind in kinds])
    tabulate = partial(tables.tabulate, gap=config.alarms.event_gap)
    limits, passed = lax.map(lambda one: tabulate(*one), (values, counts, *shares.T, bounded))
    # A short history cannot show how far the largest of many channels goes.
    white = tables.of_white_noise(held_out.real.sum().astype(dtype), shares)
    upper = {}
    for (name, (values, counts)), own, least in zip(found.items(), limits, white, strict=True):
        own = jnp.minimum(jnp.maximum(own, bounds[name].white * least), bounds[name].most)
        centre = Shell(jnp.zeros((), dtype), jnp.ones((), dtype))
        if known[name].on_shell:
            centre = shell.of_distances(values[0], counts[0])
        upper[name] = Table(own[0], own[1], centre)
    ordered = sort_kept(rows.sizes.length, rows.counts)
    low, middle = quantiles(ordered, rows.counts.sum(), jnp.array([0.01, 0.5], dtype))
    alarming = jnp.array([kind.alarms for kind in kinds])[:, None, None]
    return upper, low * ratio(low, middle) ** 1.5, passed.max(axis=0, where=alarming, initial=0)


def _as_the_paper(
    config: Config, found: Mapping[str, Statistics], bounds: Mapping[str, Bounds], held_out: HeldOut
) -> tuple[dict[str, Table], Array, Int[Array, "2 rows"]]:
    """The same, at a fixed distance from the shells that the paper's comparator learns."""
    setup = comparator.Config(threshold=_PAPER_LIMIT, warm_up=_PAPER_WARM_UP)
    upper, over = {}, jnp.zeros_like(held_out.valid)
    for name, (values, counts) in found.items():
        stream = jnp.where(counts[0], values[0], jnp.nan)[:, None]
        state, _ = comparator.scan(setup, comparator.init(setup, values.dtype), stream)
        learned = Shell(state.radius, sqrt(state.variance))
        table = jnp.full(POINTS, learned.radius + _PAPER_LIMIT * learned.half_thickness)
        upper[name] = Table(table, table, learned)
        over |= (
            shell.score(learned, values[0], held_out.residuals.uncertainty.sigma_m) > _PAPER_LIMIT
        )
    radius, spread = upper["hotelling"].shell
    return upper, radius - _PAPER_LIMIT * spread, jnp.where(jnp.stack([over, over]), POINTS, 0)


@jax.jit
def at(limits: Limits, config: Config) -> dict[str, Limit]:
    """Each chart's limit, at the rate or the budget that the settings ask for."""
    budgeted, upper = jnp.greater(config.false_event_rate, 0), limits.upper
    asked = jnp.where(budgeted, config.false_event_rate, config.false_alarm_rate)
    chosen = jnp.stack([jnp.where(budgeted, one.by_budget, one.by_rate) for one in upper.values()])
    values = jax.vmap(tables.at_rate, (0, None))(chosen, asked)
    return {
        name: Limit(value, upper[name].shell) for name, value in zip(upper, values, strict=True)
    }
