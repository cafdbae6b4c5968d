"""Bootstrap the manifold's dispersion σ_M, the shell, and the limits.

`run` does it all. To spread the work yourself, `prepare` once, map `draw` over keys in any order
and on any devices, and `summarize` the stacked draws.

>>> from shelljax import simulate
>>> from shelljax.model import monitor
>>> data = simulate.machine(256)
>>> model = jax.jit(monitor.fit)(monitor.Config(), data.conditions, data.responses)
>>> sample = prepare(model, data.conditions, data.responses)
>>> run(sample, jnp.array([[0.5]]), jax.random.key(0), resamples=64).sigma_m.shape
(1,)
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from shelljax.core import _loops, shell
from shelljax.core._numerics import masked_mean, ratio, sqrt
from shelljax.core.shell import Shell
from shelljax.errors import InputError
from shelljax.model import _step
from shelljax.model._model import Model, Status
from shelljax.model.bootstrap import intervals, resampling
from shelljax.model.bootstrap.resampling import GROUP
from shelljax.model.bootstrap.tuples import Extended
from shelljax.model.limits.tables import at_rate
from shelljax.model.preprocess import conditions as coding

__all__ = ["Draws", "Sample", "Spread", "draw", "prepare", "run", "summarize"]

Depth = Literal["reweight", "recluster"]


class Sample(NamedTuple):
    """A history ready for resampling. Its parts are not a stable interface."""

    history: resampling.Sample
    shell: Shell
    tails: intervals.Tails
    coding: "coding.Coding | None"


class _Draws(NamedTuple):
    squared_error: Float[Array, "points channels"]
    radius: Float[Array, " resamples"]
    half_thickness: Float[Array, " resamples"]


class Draws(Extended, _Draws):  # type: ignore[misc]
    """What some resamples gave: the manifold's mean squared error, and each one's shell.

    Beside the tuple, each one's `limit`, and its `excess` rate as a multiple of the one asked.
    """

    _more = ("limit", "excess")
    limit: Float[Array, " resamples"]
    excess: Float[Array, " resamples"]


class _Spread(NamedTuple):
    sigma_m: Float[Array, " points"]
    channels: Float[Array, "points channels"]
    radius: Float[Array, " 2"]
    half_thickness: Float[Array, " 2"]
    block: Int[Array, ""]


class Spread(Extended, _Spread):  # type: ignore[misc]
    """The result of a bootstrap. As a tuple it has the first five of these.

    Attributes:
        sigma_m: The root-mean-square length of the manifold's error at each point.
        channels: The same for each channel.
        radius: The 95 % interval of the shell's radius.
        half_thickness: The 95 % interval of its half-thickness.
        block: The number of consecutive rows that were resampled together.
        limit: The 95 % interval of the score's limit.
        false_alarm_rate: That of the share of healthy rows that will be over a limit.
        false_events_per_year: That of the budget, or NaN without one. From the pure functions,
            which know no year, it is in events for each row.
    """

    _more = ("limit", "false_alarm_rate", "false_events_per_year")
    limit: Float[Array, " 2"]
    false_alarm_rate: Float[Array, " 2"]
    false_events_per_year: Float[Array, " 2"]


@jax.jit
def prepare(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    block: ArrayLike | None = None,
    running: Bool[ArrayLike, "*#rows"] = True,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Sample:
    """Ready the model's history, in time order. Gross outliers and remote rows are left out.

    `block` is the number of consecutive rows to resample together: 1 for independent rows, and by
    default chosen from the residuals' autocorrelation.
    """
    _, scored = _step.score(model, _step.init(model), conditions, responses, running, elapsed)
    (distance, score, _), rows, limit = _step.shown(scored), scored.rows, scored.limits["hotelling"]
    usable = distance < 2 * model.whitening.bound
    usable &= _step.status(model, scored) != Status.UNFAMILIAR
    block = jnp.asarray(0 if block is None else block, jnp.int32)
    distances = jnp.where(usable, distance, 0)
    centred = ratio(distances, masked_mean(distances, usable)) - 1
    budget, rate = jnp.asarray(model.config.false_event_rate), _rate(model)
    over, depth = intervals.columns(jnp.stack([score, scored.severity]), usable, rate)
    tallies = jnp.column_stack([jnp.ones_like(centred), centred, centred**2, over])
    steady = rows.responses - scored.expected.shift
    history = resampling.sample(model.baseline, rows.conditions, steady, tallies, usable, block)
    tails = intervals.Tails(shell.score(limit.shell, limit.upper), rate, budget, depth)
    return Sample(history, limit.shell, tails, model.preprocess.coding)


def _rate(model: Model) -> Float[Array, ""]:
    """The share of rows meant to be over a limit. Under a budget, an event takes one or more."""
    config = model.config
    seen = at_rate(model.limits.budget_rates, config.false_event_rate)
    budgeted = jnp.greater(config.false_event_rate, 0)
    return jnp.where(budgeted, jnp.maximum(seen, config.false_event_rate), config.false_alarm_rate)


def drawing(
    sample: Sample, at: Float[Array, "points conditions"], depth: Depth
) -> Callable[[PRNGKeyArray], Draws]:
    """`draw` as a function of the key, with the work that all keys share done."""
    history, channels = sample.history, len(sample.history.baseline.floor)
    at, totals = jnp.asarray(at, history.columns.dtype), history.columns[:, channels:].sum(axis=0)
    at = at if sample.coding is None else coding.apply(sample.coding, at)[0]

    def reclustered(key: PRNGKeyArray) -> tuple[Array, Array]:
        one = partial(resampling.recluster, history, at)
        return jax.lax.map(one, jax.random.split(key, GROUP), batch_size=4)

    if depth not in ("reweight", "recluster"):
        raise InputError(f"depth must be 'reweight' or 'recluster', not {depth!r}.")
    group = resampling.reweighting(history, at) if depth == "reweight" else reclustered

    def draws(key: PRNGKeyArray) -> Draws:
        errors, sums = group(key)
        # The history's own distances run a little short, so they only give the relative changes.
        means, whole = ratio(sums, sums[:, :1]), ratio(totals, totals[0])
        variance = ratio(means[:, 2] - means[:, 1] ** 2, whole[2])
        limit, excess = intervals.moved(sample.tails, totals[3:], means[:, 3:] * totals[0])
        return Draws(
            jnp.mean(errors**2, axis=0),
            sample.shell.radius * (1 + means[:, 1]),
            sample.shell.half_thickness * sqrt(variance),
            limit=limit,
            excess=excess,
        )

    return draws


@partial(jax.jit, static_argnames="depth")
def draw(
    sample: Sample,
    at: Float[Array, "points conditions"],
    key: PRNGKeyArray,
    depth: Depth = "reweight",
) -> Draws:
    """One group of `GROUP` resamples, vmapped.

    "reweight" gives random weights to the rows within the fitted clusters. "recluster" draws rows
    with replacement and clusters them afresh, which also shows what the clustering itself adds.
    """
    return drawing(sample, at, depth)(key)


def summarize(sample: Sample, draws: Draws) -> Spread:
    """Combine draws that are stacked along a leading axis."""
    squared = draws.squared_error.mean(axis=0)
    ends = jnp.array([0.025, 0.975], squared.dtype)
    radius, thickness = (jnp.quantile(values.ravel(), ends) for values in draws[1:])
    tails, limit, excess = sample.tails, ends * jnp.nan, ends * jnp.nan
    if draws.limit is not None:
        blocks = ratio(sample.history.usable.astype(ends.dtype), sample.history.block)
        limit = intervals.interval(tails.limit, draws.limit, blocks)
        excess = jnp.exp(intervals.interval(0 * blocks, jnp.log(draws.excess), blocks))
    return Spread(
        sqrt(squared.sum(axis=1)),
        sqrt(squared),
        radius,
        thickness,
        sample.history.block,
        limit=limit,
        false_alarm_rate=jnp.minimum(tails.rate * excess, 1),
        false_events_per_year=jnp.where(tails.budget > 0, tails.budget * excess, jnp.nan),
    )


@partial(jax.jit, static_argnames=("resamples", "depth"))
def run(
    sample: Sample,
    at: Float[Array, "points conditions"],
    key: PRNGKeyArray,
    resamples: int = 1000,
    depth: Depth = "reweight",
) -> Spread:
    """Bootstrap at the points `at`, one group after another, so that memory stays flat.

    Group g uses `jax.random.fold_in(key, g)`, and `resamples` is rounded up to whole groups.
    """
    groups, draw = -(-resamples // GROUP), drawing(sample, at, depth)

    def add(total: Array, group: Array) -> tuple[Array, Draws]:
        draws = draw(jax.random.fold_in(key, group))
        return total + draws.squared_error / groups, draws._replace(squared_error=None)

    floor = sample.history.baseline.floor
    start = _loops.varying(jnp.zeros((len(at), len(floor)), floor.dtype))
    total, draws = jax.lax.scan(add, start, jnp.arange(groups))
    return summarize(sample, draws._replace(squared_error=total[None]))
