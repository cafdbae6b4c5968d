"""Keeping a model current without its history: new conditions, and a new baseline."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import clusterer
from shelljax.core._moments import Moments
from shelljax.core._numerics import masked_mean
from shelljax.model import _crossfit, _reference, _residuals, _scoring
from shelljax.model._fit import Model
from shelljax.model._scoring import Status

# Conditions this many ranges away are taken for a sensor's garbage, not for a new regime.
_FARTHEST = 10


def extend(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    running: Bool[ArrayLike, "*#rows"] = True,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Model:
    """Add the rows that are `OK` or `UNFAMILIAR` to the clusters, and krige again.

    The metric and the limits stay, and new regions borrow the noise of the nearest old cluster.
    """
    _, info = _scoring.scan(model, _scoring.init(model), conditions, responses, running, elapsed)
    _, given = _residuals.read(model, conditions, responses, elapsed)
    conditions, responses = given.conditions, given.steady
    old, width = model.reference, conditions.shape[1]
    expected = _reference.expect(old, conditions)
    familiar = info.status == Status.OK
    wanted = familiar | (info.status == Status.UNFAMILIAR) & (expected.remoteness < _FARTHEST)
    wanted &= info.distance < 100 * model.calibration.bound
    # A missing cell is filled in only where the manifold is known; elsewhere its row is skipped.
    fill = jnp.isnan(responses) & (familiar[:, None] | (old.dropped | model.config.muted)[None])
    rows = jnp.concatenate([conditions, jnp.where(fill, expected.mean, responses)], axis=1)

    mask = (True,) * width + (False,) * responses.shape[1]
    setup = clusterer.Config(len(old.noise), mask, weights=old.scales, normalize=False, in_use=1)
    state = clusterer.init(setup, rows.dtype)._replace(**model.clusters._asdict())
    state, _ = clusterer.scan(setup, state, jnp.where(wanted[:, None], rows, jnp.nan))
    clusters = Moments(*state[:3])

    dispersion = _crossfit.dispersion_of(model.clusters, old.manifold)
    length_scales = _crossfit.search_length_scales(clusters, dispersion, old.scales)
    centroids = clusters.mean[:, :width]
    near, _ = _reference.nearest(
        old.manifold.centroids, old.manifold.share > 0, old.scales, centroids
    )
    reference = old._replace(
        manifold=_crossfit.krige(clusters, dispersion, length_scales),
        noise=old.noise[near],
        unseen=old.unseen[near],
        cluster_boost=old.cluster_boost[near],
    )
    extended = model._replace(clusters=clusters, reference=reference)
    return jax.tree.map(lambda new, before: jnp.where(wanted.any(), new, before), extended, model)


def rebaseline(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    running: Bool[ArrayLike, "*#rows"] = True,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Model:
    """Shift each channel to where these healthy rows put it, as after maintenance.

    A shift within three standard errors is taken for noise and not applied. Start a new stream
    with `init` afterwards.
    """
    _, given = _residuals.read(model, conditions, responses, elapsed)
    conditions, responses, present = given.conditions, given.steady, given.present
    reference = model.reference
    expected = _reference.expect(reference, conditions)
    usable = present & running & ~_residuals.remote(model, expected)
    residuals = jnp.where(usable[:, None], responses - expected.mean, jnp.nan)
    seen = ~jnp.isnan(residuals)
    noise = jnp.sqrt(masked_mean(expected.noise, seen, 0))
    median = jnp.nan_to_num(jnp.nanmedian(residuals, axis=0))
    shift = median + masked_mean(
        jnp.clip(residuals - median[None], -4 * noise[None], 4 * noise[None]), seen, 0
    )
    error = noise * jax.lax.rsqrt(jnp.maximum(seen.sum(axis=0) * model.summary.independent, 1))
    shift = jnp.where(jnp.abs(shift) > 3 * error, shift, 0)

    manifold = reference.manifold._replace(level=reference.manifold.level + shift)
    mean = model.clusters.mean.at[:, conditions.shape[1] :].add(shift[None])
    return model._replace(
        clusters=model.clusters._replace(mean=mean), reference=reference._replace(manifold=manifold)
    )
