"""A new machine's baseline: its sisters' behaviour, corrected by the few rows of its own."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from shelljax.core import _moments, kriging
from shelljax.core._numerics import dot, masked_mean, ratio, squared_distances
from shelljax.model import _step
from shelljax.model._model import Model
from shelljax.model.baseline import Baseline, crossfit, extrapolation, prediction
from shelljax.model.upkeep import revising

Table = Float[Array, "clusters channels"]
# A residual counts for at most this many median deviations, which is six standard ones.
_WILD = 9.0
# The newcomer's rows speak for conditions within about this share of their ranges. Half or twice
# as much changes little, on real machines and on simulated ones.
_REACH = 0.2
# With more than this share of the weight, a sister has no other to be compared with.
_ALONE = 0.99


class Opinion(NamedTuple):
    """What a sister reads at some conditions, the variance of that, and her noise there."""

    mean: Float[Array, "*sisters clusters channels"]
    variance: Float[Array, "*sisters clusters channels"]
    noise: Float[Array, "*sisters clusters channels"]


def opinion(model: Model, conditions: Float[Array, "clusters conditions"]) -> Opinion:
    """A sister's opinion. Its variance is infinite where she has no readings."""
    normal, expected = model.baseline, prediction.at(model.baseline, conditions)
    variance = expected.variance + extrapolation.allowance(normal, expected, normal.floor * 0)[0]
    blind = normal.dropped[None] | normal.unseen[expected.cluster]
    noise = normal.noise[expected.cluster]
    return Opinion(expected.mean, jnp.where(blind, jnp.inf, variance + expected.lasting), noise)


def cover(model: Model, conditions: Float[Array, "rows conditions"]) -> Model:
    """The model with clusters at these conditions too. Their responses are still to be given."""
    old = model.baseline
    rows = jnp.pad(conditions, ((0, 0), (0, len(old.floor))))
    clusters = revising.absorb(old, rows)
    # Each cluster will hold a prediction, which is as sure in a small cluster as in a large one.
    used = clusters.population > 0
    least = jnp.where(used, clusters.population.sum() // used.sum(), 0)
    clusters = clusters._replace(population=jnp.maximum(clusters.population, least))
    return model._replace(baseline=revising.onto(old, clusters)._replace(former=None, bias=None))


def _correction(
    baseline: Baseline, counts: Array, noise: Array, known: Array, means: Table
) -> tuple[Table, Table]:
    """What mean residuals of `counts` rows say of every cluster, and the variance of that.

    They are kriged where the rows have been. Elsewhere only their level is believed, since a few
    days' slopes are mostly those days' weather.
    """
    manifold, share = baseline.manifold, ratio(counts, counts.sum())
    given = manifold.centroids, means, noise[None], counts
    change = kriging.factorize(manifold.kernel, given, manifold.length_scales)
    local, error = kriging.predict_channels(change, manifold.centroids)
    level = dot(share, means)[None]
    scatter = dot(share, (local - level) ** 2)[None]
    return level + known * (local - level), known * error + (1 - known) * scatter


def borrow(model: Model, sisters: Opinion, *given: Array) -> tuple[Model, Int[Array, ""]]:
    """The newcomer's model, and how many of its rows were used. `given` is as for `scan`."""
    old, centroids = model.baseline, model.baseline.manifold.centroids
    weights = 1 / (1 + ratio(sisters.variance, sisters.noise + old.floor[None, None] ** 2))
    weights = ratio(weights, weights.sum(axis=0, keepdims=True))
    pooled, noise = (jnp.sum(weights * part, axis=0) for part in (sisters.mean, sisters.noise))

    def through(means: Table) -> Baseline:
        mean = jnp.hstack([centroids, jnp.where(old.manifold.share[:, None] > 0, means, 0)])
        return crossfit.through(old, old.clusters._replace(mean=mean))

    rows, expected = _step.expect(model._replace(baseline=through(pooled)), *given)
    usable = rows.present & rows.running & ~rows.strange.any(axis=1)
    errors = jnp.where(usable[:, None], rows.responses - expected.mean, jnp.nan)
    offset = jnp.nan_to_num(jnp.nanmedian(errors, axis=0))[None]
    most = _WILD * jnp.nan_to_num(jnp.nanmedian(jnp.abs(errors - offset), axis=0))[None]
    errors = jnp.nan_to_num(jnp.clip(errors - offset, -most, most))
    own = _moments.of_rows(errors, jnp.where(usable, expected.cluster, -1), len(centroids))

    counts = own.population.astype(errors.dtype) * model.summary.independent
    usual = dot(ratio(counts, counts.sum()), noise) + old.floor**2
    apart = squared_distances(centroids, centroids.T, old.scales / _REACH)
    known = jnp.exp(-apart.min(axis=1, where=counts[None] > 0, initial=jnp.inf))[:, None]
    correction = partial(_correction, old, counts, usual, known)
    moved, error = correction(own.mean)

    # Each sister in turn plays the newcomer: she is predicted from the others, and corrected alike.
    alone = weights > _ALONE
    misses = jnp.where(alone, 0, ratio(sisters.mean - pooled[None], 1 - weights))
    left = lax.map(lambda miss: miss - correction(miss)[0], misses)
    # Where one sister knows alone, the newcomer is taken to differ by as much as it has so far.
    spread = jnp.where(alone.any(axis=0), (1 - known) * offset**2, (weights * left**2).sum(axis=0))
    # A few sisters are a small sample, so each channel goes half way to the mean of all.
    typical = masked_mean(ratio(spread, usual[None]), ~old.constant[None], 1)[:, None] * usual[None]
    # As with extrapolation, whitening magnifies errors that lack the noise's correlations.
    bias = ((spread + typical) / 2 + error) * jnp.maximum(model.whitening.metric.precision, 1)[None]
    bias = jnp.where(old.constant[None], 0, bias)
    new = through(pooled + offset + moved)._replace(noise=noise, bias=bias)
    return model._replace(baseline=new), usable.sum()
