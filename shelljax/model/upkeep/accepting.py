"""The user's word that some channels' present behaviour is normal."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _adjusted, _moments, kriging, metric
from shelljax.core._numerics import dot, ratio
from shelljax.model import _step
from shelljax.model._model import Model, State
from shelljax.model.baseline import crossfit
from shelljax.model.charts import added
from shelljax.model.residuals import factors

# A cluster that misses the new manifold by this many standard errors is given more noise.
_MISSES = 3.0


def forget(model: Model, state: State, channels: Bool[Array, " channels"]) -> State:
    """The stream with what these channels put into its averages taken out."""
    learned, charts = model.whitening.metric, dict(state.charts)

    def theirs(adjusted: Array) -> tuple[Array, Array]:
        """The whitened and the adjusted residuals that are due to the channels."""
        return _adjusted.leak(learned, _adjusted.due_to(learned, adjusted, channels))

    weights = factors(model.config, model.whitening) * model.charts["mewma"].steadiness
    average = charts["mewma"].average
    whitened, _ = theirs(_adjusted.adjust(learned, (average / weights)[None]))
    charts["mewma"] = charts["mewma"]._replace(average=average - whitened[0] * weights)
    for name in sorted(charts.keys() & {"ewma", "ewma_difference"}):
        average = charts[name].value
        charts[name] = charts[name]._replace(value=average - theirs(average[None])[1][0])
    for name, kind in added.kinds(model.config).items():
        restart = partial(jnp.where, channels.any())
        charts[name] = jax.tree.map(restart, kind.init(model.charts[name]), charts[name])
    charts["hotelling"] = jax.tree.map(
        lambda averages: jnp.where(channels.any(), 0, averages), charts["hotelling"]
    )
    grades = state.priorities
    size, passed = (jnp.where(channels, 0, part) for part in (grades.size, grades.passed))
    grades, level = (
        grades._replace(size=size, passed=passed),
        jnp.where(channels, 0, state.accepted),
    )
    return state._replace(charts=charts, priorities=grades, accepted=level)


def move(
    model: Model, moved: Float[Array, "clusters channels"], added: Float[Array, "clusters channels"]
) -> Model:
    """Move the clusters' responses, and add to their noise. Their negatives undo that."""
    old = model.baseline
    mean = old.clusters.mean.at[:, len(old.scales) :].add(moved)
    new = crossfit.through(old, old.clusters._replace(mean=mean))
    former = None if old.former is None else old.former - moved
    noise = jnp.maximum(old.noise + added, 0)
    return model._replace(baseline=new._replace(noise=noise, former=former))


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
    old, learned = model.baseline, model.whitening.metric
    centroids, share, visited = old.manifold.centroids, old.manifold.share, counts[:, None] > 0
    constant = old.constant[None]
    noise = jnp.where(constant, 1, old.noise + old.floor[None] ** 2)
    whitened = metric.whiten(
        learned, jnp.where(visited & ~constant, residuals, 0) * lax.rsqrt(noise)
    )
    own = _adjusted.due_to(learned, _adjusted.adjust(learned, whitened), channels | suspect)
    variance = noise / learned.precision[None]
    seen = jnp.where(channels[None] & ~constant, own * jnp.sqrt(variance), 0)

    kernel, given = old.manifold.kernel, (centroids, seen, variance, counts)
    change = kriging.factorize(kernel, given, kriging.fit_length_scales(*given, kernel=kernel))
    moved, error = kriging.predict_channels(change, centroids)
    # Where the event has not been, the change is taken to be like those that were seen.
    low, high = (
        end(moved, 0, where=visited, initial=at)
        for end, at in ((jnp.min, jnp.inf), (jnp.max, -jnp.inf))
    )
    moved = jnp.clip(moved, low[None], high[None])
    latest = ratio(dot(counts, residuals), counts.sum())[None]
    moved = jnp.where(channels[None] & (share[:, None] > 0), jnp.where(constant, latest, moved), 0)

    new = move(model, moved, jnp.zeros_like(moved)).baseline
    before, after = (kriging.predict_channels(one.manifold, centroids)[0] for one in (old, new))
    missed = jnp.where(visited, (after - before - seen) ** 2, 0)
    missed = jnp.where(missed * counts[:, None] > _MISSES**2 * variance, missed, 0)
    error = jnp.minimum(error, ((high - low) ** 2)[None])
    added = jnp.where(channels[None] & ~constant, (missed + error) * learned.precision[None], 0)
    return model._replace(baseline=new._replace(noise=old.noise + added))


def accept(
    model: Model,
    state: State,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    channels: Bool[ArrayLike, " channels"],
) -> tuple[Model, State]:
    """Take what some channels do in these rows for normal, and let the stream go on.

    Without a row that can be scored, the model stays as it is. Its arrays keep their shapes, so
    unlike a `Monitor` it does not remember the old level.
    """
    rows, expected = _step.expect(model, conditions, responses)
    labels, errors = jnp.where(rows.present, expected.cluster, -1), rows.responses - expected.mean
    near = _moments.of_rows(jnp.nan_to_num(errors), labels, len(model.baseline.noise))
    chosen, counts = (
        jnp.asarray(channels) & rows.present.any(),
        near.population.astype(errors.dtype),
    )
    return shift(model, counts, near.mean, chosen, chosen), forget(model, state, chosen)
