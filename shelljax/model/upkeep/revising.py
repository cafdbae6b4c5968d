"""Revise a baseline with new rows: extend it to their conditions, or shift it to their level."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import clusterer
from shelljax.core._moments import Moments
from shelljax.core._numerics import masked_mean
from shelljax.model import _step
from shelljax.model._model import Model, Status
from shelljax.model.baseline import Baseline, crossfit, extrapolation, prediction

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

    The whitening and the limits stay, and new regions borrow the noise of the nearest old cluster.
    """
    _, scored = _step.score(model, _step.init(model), conditions, responses, running, elapsed)
    old, expected, status = model.baseline, scored.expected, _step.status(model, scored)
    conditions, shift = scored.rows.conditions, expected.shift
    responses, familiar = scored.rows.responses, status == Status.OK
    wanted = familiar | (status == Status.UNFAMILIAR) & (expected.remoteness < _FARTHEST)
    wanted &= (_step.shown(scored)[0] < 100 * model.whitening.bound) & ~scored.rows.strange.any(
        axis=1
    )
    # A missing cell is filled in only where the manifold is known; elsewhere its row is skipped.
    fill = jnp.isnan(responses) & (familiar[:, None] | (old.dropped | model.config.muted)[None])
    rows = jnp.concatenate([conditions, jnp.where(fill, expected.mean, responses) - shift], axis=1)
    clusters = absorb(old, jnp.where(wanted[:, None], rows, jnp.nan))

    length_scales = crossfit.search_length_scales(
        old.manifold.kernel, clusters, crossfit.dispersion_of(old), old.scales
    )
    extended = model._replace(baseline=onto(old, clusters, length_scales))
    return jax.tree.map(lambda new, before: jnp.where(wanted.any(), new, before), extended, model)


def absorb(baseline: Baseline, rows: Float[Array, "rows columns"]) -> Moments:
    """The baseline's clusters once they have taken in these rows of conditions and responses."""
    mask = (True,) * len(baseline.scales) + (False,) * len(baseline.floor)
    slots, scales = len(baseline.noise), baseline.scales
    setup = clusterer.Config(slots, mask, weights=scales, normalize=False, in_use=1)
    state = clusterer.init(setup, rows.dtype)._replace(**baseline.clusters._asdict())
    return Moments(*clusterer.scan(setup, state, rows)[0][:3])


def onto(
    old: Baseline, clusters: Moments, length_scales: Float[Array, " conditions"] | None = None
) -> Baseline:
    """The baseline through other clusters, each with what is known of the nearest old one."""
    near, _ = prediction.nearest_of(old, clusters.mean[:, : len(old.scales)])
    former, bias = jax.tree.map(lambda part: prediction.near(part, near), (old.former, old.bias))
    tables = {name: getattr(old, name)[near] for name in ("noise", "unseen", "cluster_boost")}
    new = crossfit.through(old, clusters, length_scales)
    return new._replace(**tables, former=former, bias=bias)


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
    old, (rows, expected) = (
        model.baseline,
        _step.expect(model, conditions, responses, running, elapsed),
    )
    usable = rows.present & rows.running & ~extrapolation.out_of_reach(model.config, old, expected)
    residuals = jnp.where(usable[:, None], rows.responses - expected.mean, jnp.nan)
    seen = ~jnp.isnan(residuals)
    noise = jnp.sqrt(masked_mean(old.noise[expected.cluster], seen, 0))
    median = jnp.nan_to_num(jnp.nanmedian(residuals, axis=0))
    shift = median + masked_mean(
        jnp.clip(residuals - median[None], -4 * noise[None], 4 * noise[None]), seen, 0
    )
    error = noise * jax.lax.rsqrt(jnp.maximum(seen.sum(axis=0) * model.summary.independent, 1))
    shift = jnp.where(jnp.abs(shift) > 3 * error, shift, 0)

    manifold = old.manifold._replace(level=old.manifold.level + shift)
    mean = old.clusters.mean.at[:, len(old.scales) :].add(shift[None])
    former = None if old.former is None else jnp.where(shift[None] == 0, old.former, 0)
    clusters = old.clusters._replace(mean=mean)
    return model._replace(
        baseline=old._replace(clusters=clusters, manifold=manifold, former=former)
    )
