"""Parts of a fit done again on its history, in forms that a gradient passes through."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from shelljax.core._moments import Moments
from shelljax.core._numerics import dot, eigh, masked_mean, ratio, squared_distances
from shelljax.core.metric import Metric
from shelljax.model import _crossfit, _lags, _reference, _residuals, _signatures
from shelljax.model._fit import Model


def _clustered(model: Model, rows: _residuals.Rows, shares: Float[Array, "rows clusters"]) -> Model:
    """The model kriged through the clusters that take these shares of the rows."""
    old = model.reference.manifold
    expected = _reference.expect(model.reference, rows.conditions).mean
    steady = jnp.where(jnp.isnan(rows.responses), expected, rows.steady)
    cells = jnp.where(rows.present[:, None], jnp.concatenate([rows.conditions, steady], axis=1), 0)
    shares = jnp.where(rows.present[:, None], shares, 0)
    # A cluster with a sliver of a row has no mean that float32 could hold.
    shares = jnp.where(shares.sum(axis=0, keepdims=True) > 1e-6, shares, 0)
    population = shares.sum(axis=0)
    mean, square = (ratio(dot(shares.T, part), population[:, None]) for part in (cells, cells**2))
    clusters = Moments(population, mean, jnp.maximum(square - mean**2, 0))
    dispersion = _crossfit.dispersion_of(model.clusters, old)
    manifold = _crossfit.krige(clusters, dispersion, old.length_scales)
    return model._replace(clusters=clusters, reference=model.reference._replace(manifold=manifold))


def reassign(
    model: Model,
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    softness: ArrayLike = 1.0,
) -> Model:
    """Share the history's rows among the clusters by a softmax of distance, and krige again.

    Distances are in the length scales that `reweigh` moves, and `softness` is the temperature in
    mean squared distances to the nearest cluster. Towards 0 each row goes to that cluster alone.
    """
    rows, manifold = _residuals.read(model, conditions, responses)[1], model.reference.manifold
    squares = squared_distances(rows.conditions, manifold.centroids.T, 1 / manifold.length_scales)
    used = manifold.share[None] > 0
    nearest = squares.min(axis=1, where=used, initial=jnp.inf, keepdims=True)
    temperature = jnp.maximum(softness * masked_mean(nearest[:, 0], rows.present), 1e-15)
    return _clustered(model, rows, jax.nn.softmax((nearest - squares) / temperature, where=used))


def retime(
    model: Model,
    time_constants: Float[ArrayLike, " averages"],
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    ridge: ArrayLike = 1e-3,
) -> Model:
    """Fit every channel's lags at these time constants, in rows, on the history in time order."""
    rows = _residuals.read(model, conditions, responses)[1]
    expected, slots = (
        _reference.expect(model.reference, rows.conditions),
        len(model.reference.noise),
    )
    filled = jnp.where(jnp.isnan(rows.responses), expected.mean + rows.delay.shift, rows.responses)
    labels = jnp.where(rows.present, expected.cluster, -1)
    constants = jnp.asarray(time_constants, filled.dtype)
    lags, past = _lags.refit(model.lags, constants, conditions, filled, labels, slots, ridge)
    rows = rows._replace(delay=_lags.delay(lags, past))
    return _clustered(
        model._replace(lags=lags), rows, jax.nn.one_hot(labels, slots, dtype=filled.dtype)
    )


def rewhiten(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    shrinkage: ArrayLike = 0.05,
) -> Model:
    """Whiten by the covariance of these healthy rows' residuals, shrunk towards the identity."""
    rows = _signatures.examples(model, _residuals.read(model, conditions, responses)[1])
    usable, constant = ~jnp.isnan(rows[:, :1]), _reference.constant(model.reference)
    rows = jnp.where(usable & ~constant[None], rows, 0)
    covariance = (1 - shrinkage) * ratio(dot(rows.T, rows), usable.sum())
    variances, axes = eigh(covariance + jnp.diag(jnp.where(constant, 1, shrinkage + 0 * rows[0])))
    gains = lax.rsqrt(jnp.maximum(variances, 1e-6))
    factor = dot(axes * gains[None], axes.T)
    learned = Metric(factor, gains, jnp.zeros((), rows.dtype), jnp.sum(factor**2, axis=0))
    return model._replace(calibration=model.calibration._replace(metric=learned))
