"""Learn a fault's signature from its rows, and give it to a model.

A signature is `AXES` vectors of standardized residuals: the fault's mean, and the directions in
which its rows vary. It is free of any model's whitening, so it serves sibling assets and new fits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import metric
from shelljax.core._numerics import dot, eigh, masked_mean, norm, ratio, sqrt
from shelljax.model import _descent, _step, residuals
from shelljax.model._model import Model
from shelljax.model.baseline import Expected, extrapolation
from shelljax.model.charts import mewma
from shelljax.model.diagnosis.faults import AXES, Faults
from shelljax.model.preprocess import Rows

# The likelihood is Student's with this many degrees of freedom, so that wild rows pull little.
_FREEDOM = 8.0
# Adam starts from the principal axes, and can move each entry by one deviation of the noise.
_STEPS, _PACE = 50, 0.02
# A mean or an axis must show on the rows held out by this many standard errors.
_SURE = 3.0
# Healthy rows that are new to a model can vary three times as much in its least known direction.
_SWINGS = 4.0


class Taught(NamedTuple):
    """A signature, and whether the rows held out show it to differ from health."""

    signature: Float[Array, "axes channels"]
    differs: Bool[Array, ""]


def _space(model: Model) -> tuple[Float[Array, " channels"], Float[Array, " channels"]]:
    """`Faults.scale`, and each channel's healthy mean square after it."""
    variance = ratio(model.whitening.shares, residuals.factors(model.config, model.whitening) ** 2)
    scale = model.whitening.damping
    if model.config.method == "paper":
        scale = lax.rsqrt(jnp.where(variance > 0, variance, 1))
    return scale, variance * scale**2


def examples(model: Model, rows: Rows, expected: Expected) -> Float[Array, "rows channels"]:
    """The standardized residuals with missing cells filled, and NaN on rows that say nothing."""
    whitened = _step.residuals_of(model, rows, expected).whitened
    remote = extrapolation.out_of_reach(model.config, model.baseline, expected)
    usable = rows.present & rows.running & ~remote
    return jnp.where(usable[:, None], metric.colour(model.whitening.metric, whitened), jnp.nan)


def _surprise(mean: Array, spread: Array, rows: Array) -> Float[Array, " rows"]:
    """The negative log density of rows about `mean`, of covariance I + spreadᵀ·spread."""
    variances, turn = eigh(dot(spread, spread.T))
    offsets, variances = rows - mean[None], jnp.maximum(variances, 0)
    scores = dot(dot(offsets, spread.T), dot(turn / (1 + variances)[None], turn.T))
    square = jnp.sum((offsets - dot(scores, spread)) ** 2, axis=1) + jnp.sum(scores**2, axis=1)
    tail = (_FREEDOM + rows.shape[1]) / 2 * jnp.log1p(square / _FREEDOM)
    return tail + jnp.log1p(variances).sum() / 2


def _principal(rows: Array, weights: Array, count: Array) -> tuple[Array, Array]:
    """The mean, and the leading directions of variance that noise alone would not give."""
    mean = dot(weights, rows)
    offsets = (rows - mean[None]) * sqrt(weights)[:, None]
    axes = metric.directions(offsets, jnp.zeros_like(mean))[:, ::-1][:, : AXES - 1]
    variances = jnp.sum(dot(offsets, axes) ** 2, axis=0)
    # The largest eigenvalue of white noise's sample covariance (Marchenko and Pastur).
    by_chance = (1 + jnp.sqrt(rows.shape[1] / count)) ** 2
    spread = axes.T * jnp.where(variances > by_chance, sqrt(variances - 1), 0)[:, None]
    return mean, jnp.pad(spread, ((0, AXES - 1 - len(spread)), (0, 0)))


def learn(model: Model, standardized: Float[Array, "rows channels"]) -> Taught:
    """Descend on the likelihood of the fault's `examples`. Every fifth block is held out."""
    learned, (scale, _), dtype = model.whitening.metric, _space(model), standardized.dtype
    given = ~jnp.isnan(standardized).any(axis=1)
    rows = metric.whiten_complete(learned, jnp.where(given[:, None], standardized, 0)) * scale[None]
    apart = given & _descent.held_out(given, blocks=50)
    own, squares = given & ~apart, jnp.sum(rows**2, axis=1)
    # Rows over five times the length of all but a tenth are taken for that long.
    longest = 25 * jnp.nanquantile(jnp.where(given, squares, jnp.nan), 0.9)
    weights = jnp.minimum(longest / (squares + 1e-20), 1)
    count, tested = (jnp.maximum(mask.sum(), 1).astype(dtype) for mask in (own, apart))
    mean, spread = _principal(rows, ratio(weights * own, jnp.sum(weights * own)), count)

    unit = ratio(spread, norm(spread)[:, None])
    swings = masked_mean(weights[:, None] * dot(rows - mean[None], unit.T) ** 2, apart[:, None], 0)
    kept = (swings > 1 + _SURE * jnp.sqrt(2 / tested))[:, None]

    def signature(change: Array) -> Array:
        return jnp.concatenate([mean[None] + change[:1], (spread + change[1:]) * kept])

    def losses(change: Array) -> tuple[Array, Array]:
        vectors = signature(change)
        surprise = _surprise(vectors[0], vectors[1:], rows)
        return masked_mean(surprise, own), masked_mean(surprise, apart)

    start = jnp.zeros((AXES, rows.shape[1]), dtype)
    vectors = signature(_descent.descend(losses, start, _PACE, _STEPS)[0])

    toward = ratio(vectors[0], norm(vectors[0]))
    shift = masked_mean(weights * dot(rows, toward), apart)
    # A shift must also pass twice what the healthy MEWMA wanders in any one direction.
    wander = 2**0.5 * ratio(
        model.limits.upper["mewma"].shell.half_thickness,
        norm(toward * _mewma_factors(model) / scale),
    )
    shifted = shift > jnp.maximum(_SURE * lax.rsqrt(tested), 2 * wander)
    differs = shifted | (kept[:, 0] & (swings > _SWINGS)).any()
    return Taught(metric.colour(learned, vectors / scale[None]), differs)


def _mewma_factors(model: Model) -> Float[Array, " channels"]:
    return residuals.factors(model.config, model.whitening) * model.charts["mewma"].steadiness


def seen_by(model: Model, signatures: Float[Array, "faults axes channels"]) -> Faults:
    """The signatures in this model's own metric."""
    (scale, noise), shares, tables = _space(model), model.whitening.shares, model.limits.upper
    averaged = shares * model.charts["mewma"].steadiness ** 2 * mewma.variance_ratio(model.config)
    gaussian = sqrt(ratio(jnp.sum(shares**2), 2 * shares.sum()))
    caution = jnp.maximum(ratio(tables["hotelling"].shell.half_thickness, gaussian), 1)
    # A channel that never moved has no noise, and counts only by its jump.
    least = jnp.where(model.baseline.constant, 1, noise)

    def one(signature: Array) -> Faults:
        whitened = metric.whiten_complete(
            model.whitening.metric, signature * ~model.baseline.dropped[None]
        )
        vectors = whitened * scale[None]
        sizes, turn = eigh(dot(vectors, vectors.T))
        # Smaller ones are lost in the rounding of the largest.
        sizes = jnp.where(sizes > 1e-5 * sizes.max(), sizes, 0)
        axes = ratio(dot(turn.T, vectors), sqrt(sizes)[:, None])
        mean = dot(axes, vectors[0])
        toward = whitened[0] * _mewma_factors(model)
        toward = ratio(toward, norm(toward))
        white = dot(toward**2, averaged)
        wander = sqrt(jnp.maximum(2 * tables["mewma"].shell.half_thickness ** 2, white))
        # The mean of a fault that mostly swings is an accident of its examples.
        matched = jnp.where(10 * jnp.sum(mean**2) > sizes.sum(), ratio(toward, wander), 0)
        return Faults(scale, axes, sizes, mean, dot(axes**2, least), noise.sum(), caution, matched)

    return lax.map(one, signatures)


def learn_fault(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Model:
    """The model, more sensitive to the fault that these rows show. Its streams can go on.

    Rows that do not differ from health add a signature that does nothing.
    """
    given = _step.expect(model, conditions, responses, elapsed=elapsed)
    signature, differs = learn(model, examples(model, *given))
    added = seen_by(model, (signature * differs)[None])
    if model.faults is None:
        return model._replace(faults=added)
    return model._replace(
        faults=jax.tree.map(lambda *parts: jnp.concatenate(parts), model.faults, added)
    )
