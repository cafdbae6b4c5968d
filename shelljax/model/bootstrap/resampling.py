"""The two ways to resample a history, each giving the manifold's error in one resample."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from shelljax.core import _blocks, _loops, _moments, _runs, clusterer, kriging
from shelljax.core._numerics import dot, masked_mean, ratio
from shelljax.model._folds import History, in_time_order
from shelljax.model.baseline import Baseline, prediction
from shelljax.model.baseline.crossfit import Crossfit

# One random word per block decides for 32 resamples.
GROUP = 32
_GROUPS_IN_A_FIT = 6
# Blocks are left out of the manifold in this many sets, as many as the shortest history has blocks.
_SETS = _blocks.FEWEST_BLOCKS


class Sample(NamedTuple):
    """A history ready for resampling, with its usable rows moved to the front.

    `columns` holds each row's residuals, and then its tallies, which resamples only sum. `segments`
    lists the rows again, cluster by cluster, in runs of equal length that are padded with -1, and
    `sorted_columns` is `columns` in that order, with the residuals of `_left_out`. `clusters`
    averages conditions and fitted values.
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


def _system(
    baseline: Baseline, centroids: Array, means: Array, population: Array
) -> tuple[kriging.Kernel, tuple[Array, Array, Array, Array], Array, Array]:
    """The kriging system of other clusters, with the fitted length scales and variances."""
    manifold = baseline.manifold
    noise = dot(manifold.share, baseline.noise) + baseline.floor**2
    given = centroids, means, noise[None], population
    return manifold.kernel, given, manifold.length_scales, manifold.signal


def _left_out(
    baseline: Baseline, rows: Array, residuals: Array, labels: Array, block: Array
) -> Array:
    """The residuals as they would be had each row's block not been fitted.

    The manifold takes up a slow drift at the conditions that were visited while it lasted, so the
    fit's own residuals hide it. This is the jackknife's remedy, as in the cluster-robust variance
    of MacKinnon, Nielsen and Webb (2022).
    """
    width, slots = len(baseline.scales), len(baseline.noise)
    conditions, sets = rows[:, :width], jnp.arange(len(rows)) // block % _SETS
    cells = jnp.concatenate([conditions, residuals], axis=1)

    def moved(members: Array) -> Array:
        clusters = _moments.of_rows(cells, members, slots)
        centroids, means = jnp.split(clusters.mean, [width], axis=1)
        manifold = kriging.factorize(*_system(baseline, centroids, means, clusters.population))
        return kriging.predict(manifold, conditions)[0]

    def leave(turn: Array, shifts: Array) -> Array:
        # The last turn leaves nothing out, and what it finds is no block's doing.
        shift = moved(jnp.where(sets == turn, -1, labels))
        return shifts + jnp.where(turn == _SETS, -shift, jnp.where(sets[:, None] == turn, shift, 0))

    shifts = jax.lax.fori_loop(0, _SETS + 1, leave, _loops.varying(jnp.zeros_like(residuals)))
    # Such residuals are too large by as much as the fit's own are too small.
    share = jnp.minimum(ratio(block.astype(shifts.dtype), jnp.sum(labels >= 0)), 0.5)
    return (residuals - shifts) * jnp.sqrt(1 - share)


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
    block = jnp.where(block > 0, block, _blocks.length(residuals, seen, count))
    jackknife = partial(_left_out, baseline, rows, residuals, labels, block)
    left_out = jnp.where(
        seen & (block > 1), _loops.only_if(block > 1, jackknife, residuals), residuals
    )
    reweighted = columns.at[:, : residuals.shape[1]].set(left_out)
    sorted_columns = jnp.where(segments[..., None] >= 0, reweighted[segments], 0)
    return Sample(baseline, count, block, rows, columns, clusters, segments, owners, sorted_columns)


def optimism(sample: Sample) -> Float[Array, ""]:
    """The variance of a channel's mean as a share of its noise, on average over the channels.

    New rows lie further from the manifold than the history's own by twice this share of variance.
    """
    residuals = sample.columns[:, : len(sample.baseline.floor)]
    starts = (jnp.arange(len(residuals)) % sample.block == 0)[:, None]
    # The running total of a block is its sum in the row before the next one starts.
    sums = _runs.total(jnp.zeros_like(residuals[0]), residuals, starts) * jnp.roll(starts, -1, 0)
    squares, rows = jnp.sum(residuals**2, axis=0), sample.usable.astype(residuals.dtype)
    shares = ratio(jnp.sum(sums**2, axis=0), squares * jnp.maximum(rows - sample.block, rows / 2))
    return masked_mean(shares, squares > 0)


def _errors(sample: Sample, at: Array, centroids: Array, means: Array, population: Array) -> Array:
    """How far a manifold through these clusters lies from the fitted one, which plays the truth."""
    again = kriging.factorize(*_system(sample.baseline, centroids, means, population))
    return kriging.predict(again, at)[0] - kriging.predict(sample.baseline.manifold, at)[0]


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
    moved = kriging.smoother(*_system(sample.baseline, centroids, fitted, population), at)
    bias = _errors(sample, at, centroids, fitted, population)
    blocks, totals = sample.segments // sample.block, sample.columns[:, channels:].sum(axis=0)

    def group(key: PRNGKeyArray) -> tuple[Array, Array]:
        words = jax.random.bits(key, (len(sample.columns),), jnp.uint32)[blocks]
        bits = words[:, None, :] >> jnp.arange(GROUP, dtype=jnp.uint32)[None, :, None] & 1
        changes = _moments.totals(
            dot(2 * bits.astype(dtype) - 1, sample.sorted_columns), sample.owners, slots
        )
        shifts = ratio(changes[..., :channels], population[:, None, None])
        errors = (bias[:, None] + moved(shifts)).swapaxes(0, 1)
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
