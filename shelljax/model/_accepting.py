"""The user's word that some channels' present behaviour is normal."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _moments, _others, kriging, metric
from shelljax.core._numerics import dot, ratio
from shelljax.model import _channels, _crossfit, _reference, _residuals
from shelljax.model._fit import Model
from shelljax.model._scoring import State

# A cluster that misses the new manifold by this many standard errors is given more noise.
_MISSES = 3.0


def forget(model: Model, state: State, channels: Bool[Array, " channels"]) -> State:
    """The stream with what these channels put into its averages taken out."""
    learned = model.calibration.metric
    factors = (_residuals.channel_factors(model) * model.calibration.steadiness)[None]
    departures = _others.departures(learned, state.trend.average[None] / factors)
    theirs, _ = _others.leak(learned, _others.due_to(learned, departures, channels))
    return state._replace(
        trend=state.trend._replace(average=state.trend.average - (theirs * factors)[0]),
        channels=_channels.without(learned, state.channels, channels),
        focus=jax.tree.map(lambda averages: jnp.where(channels.any(), 0, averages), state.focus),
    )


def shift(
    model: Model,
    counts: Float[Array, " clusters"],
    residuals: Float[Array, "clusters channels"],
    channels: Bool[Array, " channels"],
    suspect: Bool[Array, " channels"],
) -> Model:
    """Move the channels by their mean residuals near each cluster, of `counts` rows.

    What the other channels, those `suspect` aside, account for is the day's weather and is left.
    The rest is kriged, so that a change that shows only at high load is learned only there.
    """
    old, learned = model.reference, model.calibration.metric
    centroids, share, visited = old.manifold.centroids, old.manifold.share, counts[:, None] > 0
    constant = _reference.constant(old)[None]
    noise = jnp.where(constant, 1, old.noise + old.floor[None] ** 2)
    whitened = metric.whiten(
        learned, jnp.where(visited & ~constant, residuals, 0) * lax.rsqrt(noise)
    )
    own = _others.due_to(learned, _others.departures(learned, whitened), channels | suspect)
    variance = noise / learned.precision[None]
    seen = jnp.where(channels[None] & ~constant, own * jnp.sqrt(variance), 0)

    moved, doubt = kriging.predict_channels(
        kriging.fit(centroids, seen, variance, counts), centroids
    )
    # Where the event has not been, the change is taken to be like those that were seen.
    low, high = (
        end(moved, 0, where=visited, initial=at)
        for end, at in ((jnp.min, jnp.inf), (jnp.max, -jnp.inf))
    )
    moved = jnp.clip(moved, low[None], high[None])
    latest = ratio(dot(counts, residuals), counts.sum())[None]
    moved = jnp.where(channels[None] & (share[:, None] > 0), jnp.where(constant, latest, moved), 0)

    mean = model.clusters.mean.at[:, centroids.shape[1] :].add(moved)
    clusters = model.clusters._replace(mean=mean)
    dispersion = _crossfit.dispersion_of(model.clusters, old.manifold)
    manifold = _crossfit.krige(clusters, dispersion, old.manifold.length_scales)
    before, after = (kriging.predict_channels(m, centroids)[0] for m in (old.manifold, manifold))
    missed = jnp.where(visited, (after - before - seen) ** 2, 0)
    missed = jnp.where(missed * counts[:, None] > _MISSES**2 * variance, missed, 0)
    doubt = jnp.minimum(doubt, ((high - low) ** 2)[None])
    added = jnp.where(channels[None] & ~constant, (missed + doubt) * learned.precision[None], 0)
    reference = old._replace(manifold=manifold, noise=old.noise + added)
    return model._replace(clusters=clusters, reference=reference)


def accept(
    model: Model,
    state: State,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    channels: Bool[ArrayLike, " channels"],
) -> tuple[Model, State]:
    """Take what some channels do in these rows for normal, and let the stream go on.

    Without a row that can be judged, the model stays as it is.
    """
    _, rows = _residuals.read(model, conditions, responses)
    expected, chosen = _reference.expect(model.reference, rows.conditions), jnp.asarray(channels)
    labels = jnp.where(rows.present, expected.cluster, -1)
    near = _moments.of_rows(
        jnp.nan_to_num(rows.steady - expected.mean), labels, len(model.reference.noise)
    )
    chosen &= rows.present.any()
    return shift(model, near.population.astype(near.mean.dtype), near.mean, chosen, chosen), forget(
        model, state, chosen
    )
