"""Parts of a fit done again on its history, in forms that a gradient passes through."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from shelljax.core._moments import Moments
from shelljax.core._numerics import dot, eigh, masked_mean, ratio, squared_distances
from shelljax.core.metric import Metric
from shelljax.model import _step
from shelljax.model._model import Model
from shelljax.model.baseline import Expected, crossfit, lags
from shelljax.model.diagnosis import signatures
from shelljax.model.preprocess import Rows


def _clustered(
    model: Model,
    rows: Rows,
    expected: Expected,
    shift: ArrayLike,
    shares: Float[Array, "rows clusters"],
) -> Model:
    """The model kriged through clusters that take these shares of the rows, less their `shift`."""
    filling = expected.mean - expected.shift
    steady = jnp.where(jnp.isnan(rows.responses), filling, rows.responses - shift)
    cells = jnp.where(rows.present[:, None], jnp.concatenate([rows.conditions, steady], axis=1), 0)
    shares = jnp.where(rows.present[:, None], shares, 0)
    # A cluster with a sliver of a row has no mean that float32 could hold.
    shares = jnp.where(shares.sum(axis=0, keepdims=True) > 1e-6, shares, 0)
    population = shares.sum(axis=0)
    mean, square = (ratio(dot(shares.T, part), population[:, None]) for part in (cells, cells**2))
    clusters = Moments(population, mean, jnp.maximum(square - mean**2, 0))
    return model._replace(baseline=crossfit.through(model.baseline, clusters))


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
    (rows, expected), manifold = _step.expect(model, conditions, responses), model.baseline.manifold
    squares = squared_distances(rows.conditions, manifold.centroids.T, 1 / manifold.length_scales)
    used = manifold.share[None] > 0
    nearest = squares.min(axis=1, where=used, initial=jnp.inf, keepdims=True)
    temperature = jnp.maximum(softness * masked_mean(nearest[:, 0], rows.present), 1e-15)
    shares = jax.nn.softmax((nearest - squares) / temperature, where=used)
    return _clustered(model, rows, expected, expected.shift, shares)


def retime(
    model: Model,
    time_constants: Float[ArrayLike, " averages"],
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    ridge: ArrayLike = 1e-3,
) -> Model:
    """Fit every channel's lags at these time constants, in rows, on the history in time order."""
    (rows, expected), old = _step.expect(model, conditions, responses), model.baseline
    filled = rows._replace(
        responses=jnp.where(jnp.isnan(rows.responses), expected.mean, rows.responses)
    )
    labels, slots = jnp.where(rows.present, expected.cluster, -1), len(old.noise)
    constants = jnp.asarray(time_constants, old.floor.dtype)
    unfitted = lags.blank(model.config, rows) if old.lags is None else old.lags
    new, past = lags.refit(unfitted, constants, filled, labels, slots, ridge)
    shares = jax.nn.one_hot(labels, slots, dtype=constants.dtype)
    retimed = model._replace(baseline=old._replace(lags=new))
    return _clustered(retimed, rows, expected, lags.delay(new, past).shift, shares)


def rewhiten(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    shrinkage: ArrayLike = 0.05,
) -> Model:
    """Whiten by the covariance of these healthy rows' residuals, shrunk towards the identity."""
    rows = signatures.examples(model, *_step.expect(model, conditions, responses))
    usable, constant = ~jnp.isnan(rows[:, :1]), model.baseline.constant
    rows = jnp.where(usable & ~constant[None], rows, 0)
    covariance = (1 - shrinkage) * ratio(dot(rows.T, rows), usable.sum())
    variances, axes = eigh(covariance + jnp.diag(jnp.where(constant, 1, shrinkage + 0 * rows[0])))
    gains = lax.rsqrt(jnp.maximum(variances, 1e-6))
    factor = dot(axes * gains[None], axes.T)
    learned = Metric(factor, gains, jnp.zeros((), rows.dtype), jnp.sum(factor**2, axis=0))
    return model._replace(whitening=model.whitening._replace(metric=learned))
