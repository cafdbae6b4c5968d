"""The two ways to resample a history, each giving the manifold's error in one resample."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from shelljax.core import _blocks, _moments, clusterer, kriging
from shelljax.core._numerics import dot, masked_mean, ratio
from shelljax.model._folds import History, in_time_order
from shelljax.model.baseline import Baseline, prediction
from shelljax.model.baseline.crossfit import Crossfit

# One random word per block decides for 32 resamples.
GROUP = 32
_GROUPS_IN_A_FIT = 6


class Sample(NamedTuple):
    """A history ready for resampling, with its usable rows moved to the front.

    `columns` holds each row's residuals, and then its tallies, which resamples only sum. `segments`
    lists the rows again, cluster by cluster, in runs of equal length that are padded with -1, and
    `sorted_columns` is `columns` in that order. `clusters` averages conditions and fitted values.
    """

    baseline: Baseline
    usable: Int[Array, ""]
    block: Int[Array, ""]
    rows: Float[Array, "rows conditions+channels"]
    columns: Float[Array, "rows channels+tallies"]
    clusters: _moments.Moments
    segments: Int[Array, "segments length"]
    owners: Int[Array, " segments"]
    sorted_columns: Float[Array, "segments length channels+tallies"]


def _segments(labels: Int[Array, " rows"], population: Array) -> tuple[Array, Array]:
    """Cut each cluster's rows into runs of one length, so that its sums are matrix products."""
    rows, slots = len(labels), len(population)
    length = min(max(rows // (2 * slots), 8), 256)
    runs = -(-population // length)
    run = jnp.arange(rows // length + slots, dtype=jnp.int32)
    owners = jnp.minimum(jnp.sum(run[:, None] >= jnp.cumsum(runs)[None], axis=1), slots - 1)
    within = (run - (jnp.cumsum(runs) - runs)[owners])[:, None] * length + jnp.arange(length)[None]
    order = jnp.argsort(jnp.where(labels < 0, slots, labels)).astype(jnp.int32)
    place = (jnp.cumsum(population) - population)[owners][:, None] + within
    return jnp.where(within < population[owners][:, None], order[place], -1), owners


def sample(
    baseline: Baseline,
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    tallies: Float[Array, "rows tallies"],
    usable: Bool[Array, " rows"],
    block: Int[Array, ""],
) -> Sample:
    """Prepare the usable rows. A `block` of 0 is chosen from the data."""
    count = usable.sum(dtype=jnp.int32)
    order = jnp.nonzero(usable, size=len(usable))[0]
    conditions, responses, tallies = conditions[order], responses[order], tallies[order]
    usable = jnp.arange(len(usable)) < count
    manifold = baseline.manifold
    fitted, _ = kriging.predict(manifold, conditions)
    seen = usable[:, None] & ~jnp.isnan(responses)
    residuals = jnp.where(seen, responses - fitted, 0)
    columns = jnp.concatenate([residuals, jnp.where(usable[:, None], tallies, 0)], axis=1)

    near, _ = prediction.nearest_of(baseline, conditions)
    labels = jnp.where(usable, near, -1)
    rows = jnp.concatenate([conditions, fitted], axis=1)
    clusters = _moments.of_rows(rows, labels, len(manifold.share))
    segments, owners = _segments(labels, clusters.population)
    sorted_columns = jnp.where(segments[..., None] >= 0, columns[segments], 0)
    block = jnp.where(block > 0, block, _blocks.length(residuals, seen, count))
    return Sample(baseline, count, block, rows, columns, clusters, segments, owners, sorted_columns)


def _errors(sample: Sample, at: Array, centroids: Array, means: Array, population: Array) -> Array:
    """How far a manifold through these clusters lies from the fitted one, which plays the truth."""
    manifold = sample.baseline.manifold
    noise = dot(manifold.share, sample.baseline.noise) + sample.baseline.floor**2
    again = kriging.fit(
        centroids, means, noise[None], population, manifold.length_scales, manifold.signal
    )
    return kriging.predict(again, at)[0] - kriging.predict(manifold, at)[0]


def reweighting(
    sample: Sample, at: Float[Array, "points conditions"]
) -> Callable[
    [PRNGKeyArray], tuple[Float[Array, "32 points channels"], Float[Array, "32 tallies"]]
]:
    """From a key to a group of resamples that each count every block twice or not at all.

    That gives the manifold's errors, and each resample's sums of the tallies. The clusters stay
    where they are, so the manifold is linear in their means and one factorization serves all.
    """
    dtype, (slots, _), width = sample.columns.dtype, sample.clusters.mean.shape, at.shape[1]
    centroids, fitted = jnp.split(sample.clusters.mean, [width], axis=1)
    population, channels = sample.clusters.population, fitted.shape[1]
    bias, moved = jax.linearize(lambda y: _errors(sample, at, centroids, y, population), fitted)
    # Residuals have lost their mean to the fit, and with it one block's worth of variance.
    share = jnp.minimum(ratio(sample.block.astype(dtype), sample.usable), 0.5)
    restored = jax.lax.rsqrt(1 - share)
    blocks, totals = sample.segments // sample.block, sample.columns[:, channels:].sum(axis=0)

    def group(key: PRNGKeyArray) -> tuple[Array, Array]:
        words = jax.random.bits(key, (len(sample.columns),), jnp.uint32)[blocks]
        bits = words[:, None, :] >> jnp.arange(GROUP, dtype=jnp.uint32)[None, :, None] & 1
        changes = _moments.totals(
            dot(2 * bits.astype(dtype) - 1, sample.sorted_columns), sample.owners, slots
        )
        shifts = ratio(restored * changes[..., :channels], population[:, None, None])
        errors = bias[None] + jax.vmap(moved, 1)(shifts)
        return errors, totals[None] + changes[..., channels:].sum(axis=0)

    return group


def recluster(
    sample: Sample, at: Float[Array, "points conditions"], key: PRNGKeyArray
) -> tuple[Float[Array, "points channels"], Float[Array, " tallies"]]:
    """One resample of blocks drawn with replacement, clustered afresh."""
    rows, width, channels = len(sample.rows), at.shape[1], len(sample.baseline.floor)
    position = jnp.arange(rows, dtype=jnp.int32)
    starts = jax.random.randint(key, (rows,), 0, jnp.maximum(sample.usable, 1), jnp.int32)
    drawn = (starts[position // sample.block] + position % sample.block) % jnp.maximum(
        sample.usable, 1
    )
    usable = (position < sample.usable)[:, None]
    columns = jnp.where(usable, sample.columns[drawn], 0)
    # Adding the residuals back restores the observed rows, with fitted values in missing cells.
    observed = sample.rows[drawn].at[:, width:].add(columns[:, :channels])
    setup = clusterer.Config(
        clusters=len(sample.clusters.population),
        mask=(True,) * width + (False,) * (observed.shape[1] - width),
        weights=sample.baseline.scales,
        normalize=False,
        in_use=jnp.sum(sample.baseline.manifold.share > 0),
    )
    state, _ = clusterer.scan(
        setup, clusterer.init(setup, observed.dtype), jnp.where(usable, observed, jnp.nan)
    )
    centroids, means = jnp.split(state.mean, [width], axis=1)
    errors = _errors(sample, at, centroids, means, state.population)
    # These are the observed rows again, so their errors lack the bias that the fit itself has.
    own_centroids, own_means = jnp.split(sample.clusters.mean, [width], axis=1)
    errors += _errors(sample, at, own_centroids, own_means, sample.clusters.population)
    return errors, columns[:, channels:].sum(axis=0)


def replace_sigma_m(history: History, fitted: Crossfit) -> Crossfit:
    """Scale kriging's variance, by cluster and by channel, to the bootstrap's at the centroids."""
    baseline = fitted.baseline
    manifold = baseline.manifold
    x = in_time_order(history.conditions)
    y = in_time_order(history.responses - fitted.held_out.shift)
    kept = in_time_order(fitted.kept)
    prepared = sample(baseline, x, y, y[:, :0], kept, jnp.int32(0))
    keys = jax.random.split(jax.random.key(0), _GROUPS_IN_A_FIT)
    group = reweighting(prepared, manifold.centroids)
    squares = jax.lax.map(lambda key: jnp.mean(group(key)[0] ** 2, 0), keys)
    measured, kriged = (
        squares.mean(axis=0),
        kriging.predict_channels(manifold, manifold.centroids)[1],
    )

    live = ~baseline.constant[None]
    by_channel = ratio(dot(manifold.share, measured), dot(manifold.share, kriged))
    by_cluster = masked_mean(ratio(measured, kriged * by_channel[None]), live, 1)
    near, _ = jax.vmap(prediction.nearest_of, (None, 0))(baseline, history.conditions)
    variance = fitted.held_out.variance * by_cluster[near][..., None] * by_channel[None, None]
    return fitted._replace(
        baseline=baseline._replace(cluster_boost=by_cluster, channel_boost=by_channel),
        held_out=fitted.held_out._replace(variance=variance),
    )
