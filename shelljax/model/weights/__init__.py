"""Normalization weights for channels and conditions, under `jax.grad`.

`reweigh` is the differentiable way from weights to a model, and so to `monitor.scan`'s score. The
gradient passes through the kriging solve and its variance, the standardization, the weighted norm
and the shell's size. It does not pass through which rows form a cluster, which cluster lends a
row its noise, the whitening, or the value that a missing cell is given. `reassign`, `retime` and
`rewhiten` take it through a soft assignment, the lags' time constants and the whitening.

>>> from shelljax import simulate
>>> from shelljax.model import monitor
>>> data = simulate.machine(256)
>>> model = jax.jit(monitor.fit)(monitor.Config(), data.conditions, data.responses)
>>> loss = lambda w: negative_log_likelihood(reweigh(model, w), data.conditions, data.responses)
>>> jax.jit(jax.grad(loss))(of(model)).channels.shape
(8,)
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _tail
from shelljax.core._numerics import masked_mean, ratio, sqrt
from shelljax.core.shell import Shell, of_distances
from shelljax.model import _descent, _step
from shelljax.model._model import Model
from shelljax.model.baseline import crossfit, extrapolation
from shelljax.model.limits import Table
from shelljax.model.residuals import scaling
from shelljax.model.weights.reestimating import reassign, retime, rewhiten

__all__ = [
    "Weights",
    "from_logs",
    "missed_faults",
    "negative_log_likelihood",
    "of",
    "reassign",
    "retime",
    "reweigh",
    "rewhiten",
]


class Weights(NamedTuple):
    """Positive factors on the whitened channels and on the range-normalized conditions."""

    channels: Float[Array, " channels"]
    conditions: Float[Array, " conditions"]


def from_logs(logs: Weights) -> Weights:
    """Turn free parameters into weights that are positive, with a root mean square of 1."""
    return Weights(*map(_descent.positive, logs))


def _relevance(model: Model) -> Float[Array, " conditions"]:
    """How many length scales each condition's range spans."""
    normal = model.baseline
    return ratio(model.config.condition_weights, normal.scales * normal.manifold.length_scales)


def of(model: Model) -> Weights:
    """A model's weights as they stand. Those of the conditions follow kriging's length scales."""
    relevance = jnp.maximum(_relevance(model), 1e-6)
    return Weights(
        jnp.asarray(model.config.channel_weights), ratio(relevance, _descent.rms(relevance))
    )


def reweigh(model: Model, weights: Weights) -> Model:
    """The model under other weights; `reweigh(model, of(model))` changes nothing.

    The shell and its limits are rescaled as they would be for Gaussian noise, which serves a loss.
    For limits to rely on, fit again with the weights in the `Config`.
    """
    normal, old = model.baseline, model.whitening
    length_scales = normal.manifold.length_scales * of(model).conditions / weights.conditions
    shares = old.shares * (weights.channels / model.config.channel_weights) ** 2
    grow = sqrt(ratio(shares.sum(), old.shares.sum()))
    thicken = ratio(sqrt(ratio(jnp.sum(shares**2), jnp.sum(old.shares**2))), grow)

    def move(shell: Shell, distances: Array) -> Array:
        return grow * shell.radius + thicken * (distances - shell.radius)

    def moved(table: Table) -> Table:
        shell = Shell(grow * table.shell.radius, thicken * table.shell.half_thickness)
        return Table(move(table.shell, table.by_rate), move(table.shell, table.by_budget), shell)

    tables, row = model.limits.upper, model.charts["hotelling"]
    return model._replace(
        config=replace(model.config, channel_weights=weights.channels),
        baseline=crossfit.through(normal, normal.clusters, length_scales),
        whitening=old._replace(shares=shares, bound=grow * old.bound),
        charts=model.charts | {"hotelling": row._replace(threshold=thicken * row.threshold)},
        limits=model.limits._replace(
            upper=tables | {name: moved(tables[name]) for name in ("hotelling", "mewma")},
            lower=move(tables["hotelling"].shell, model.limits.lower),
        ),
    )


def negative_log_likelihood(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
) -> Float[Array, ""]:
    """A loss for healthy rows that the model was not fitted on: per channel, up to a constant.

    It is the Gaussian likelihood with the overall scale left free, and with the pull of any one
    row bounded.
    """
    rows, expected = _step.expect(model, conditions, responses)
    normal, present = model.baseline, rows.present
    distances = _step.residuals_of(model, rows, expected).sizes.length
    scatter = extrapolation.scatter(normal, expected, model.whitening.metric.precision)
    factors = (
        scaling.units_of(model.config, normal, scatter)
        * jnp.asarray(model.config.channel_weights)[None]
    )
    volume = masked_mean(jnp.log(factors), present[:, None] & ~normal.constant[None])
    learned, channels = model.whitening.metric, len(normal.floor)
    stretches = jnp.pad(learned.gains, (0, channels - len(learned.gains))) + learned.rest
    volume += jnp.log(stretches).mean()
    cap = (3 * model.whitening.bound) ** 2
    return jnp.log(masked_mean(cap * jnp.log1p(distances**2 / cap), present) + 1e-12) / 2 - volume


def missed_faults(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    faulty: Bool[ArrayLike, " rows"],
) -> Float[Array, ""]:
    """A smooth share of faulty rows under the limit that the others set at the model's rate."""
    rows, expected = _step.expect(model, conditions, responses)
    distances, present = _step.residuals_of(model, rows, expected).sizes.length, rows.present
    healthy = present & ~jnp.asarray(faulty)
    spread = of_distances(distances, healthy).half_thickness + 1e-9
    limit = _tail.rough_limit(distances, healthy, model.config.false_alarm_rate)
    return masked_mean(jax.nn.sigmoid((limit - distances) / spread), present & faulty)
