"""Fit the manifold and the noise, and predict every row from the folds that it is not in."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _coverage, _loops, _moments, _noise, _tail, kriging
from shelljax.core._moments import Moments
from shelljax.core._numerics import dot, leave_out, masked_mean, ratio, squared_distances
from shelljax.core._reductions import sort_kept
from shelljax.model import _history, _lags, _reference
from shelljax.model._config import Config
from shelljax.model._history import FOLDS, History
from shelljax.model._reference import Expectation, Reference

_FEWEST_READINGS = 10
_SEARCH_STEPS = 24


class Crossfit(NamedTuple):
    """The reference from all the `kept` rows, and each row's expectation from the other folds.

    `steady` is the responses less what their lags add, and is what `held_out` expects.
    """

    reference: Reference
    clusters: Moments
    held_out: Expectation
    kept: Bool[Array, "folds rows"]
    lags: _lags.Lags
    steady: Float[Array, "folds rows channels"]


class _Estimate(NamedTuple):
    """What one round hands to the next."""

    kept: Bool[Array, "folds rows"]
    filling: Float[Array, "folds rows channels"]
    dispersion: Float[Array, " channels"]


def krige(
    clusters: Moments,
    dispersion: Float[Array, " channels"],
    length_scales: Float[Array, " conditions"],
) -> kriging.Manifold:
    """The manifold through clusters whose first columns are the conditions."""
    centroids, means = jnp.split(clusters.mean, [len(length_scales)], axis=1)
    return kriging.fit(centroids, means, dispersion[None], clusters.population, length_scales)


def search_length_scales(
    clusters: Moments,
    dispersion: Float[Array, " channels"],
    scales: Float[Array, " conditions"],
    steps: ArrayLike = _SEARCH_STEPS,
) -> Float[Array, " conditions"]:
    """The likeliest length scales for `krige`, starting from the conditions' weighted ranges."""
    centroids, means = jnp.split(clusters.mean, [len(scales)], axis=1)
    spans = jnp.where(scales > 0, ratio(1.0, scales), _history.HUGE).astype(means.dtype)
    return kriging.fit_length_scales(
        centroids, means, dispersion[None], clusters.population, spans, steps
    )


def dispersion_of(clusters: Moments, manifold: kriging.Manifold) -> Float[Array, " channels"]:
    """The dispersion that the manifold was kriged with."""
    return manifold.level_variance * clusters.population.sum().astype(manifold.level.dtype)


def _fold_totals(values: Array, labels: Int[Array, "folds rows"], slots: int) -> Array:
    """Sums by fold and cluster."""
    return jax.vmap(lambda rows, cluster: _moments.totals(rows, cluster, slots))(values, labels)


def _without_each_fold(rows: Array, labels: Int[Array, "folds rows"], slots: int) -> Moments:
    """The clusters' moments without each fold in turn, and last with all of them."""
    parts = jax.vmap(lambda rows, cluster: _moments.of_rows(rows, cluster, slots))(rows, labels)

    def add(pooled: Moments, fold: Array) -> tuple[Moments, None]:
        part = jax.tree.map(lambda leaf: leaf[fold], parts)
        counts = (jnp.arange(FOLDS + 1) != fold)[:, None] * part.population[None]
        return jax.vmap(lambda a, n: _moments.pool(a, part._replace(population=n)))(
            pooled, counts
        ), None

    start = jax.vmap(lambda _: _moments.empty(slots, rows.shape[-1], rows.dtype))(
        jnp.arange(FOLDS + 1)
    )
    return lax.scan(add, _loops.varying(start), jnp.arange(FOLDS))[0]


def _ordinary(
    standardized: Float[Array, "folds rows channels"], valid: Array, least: Array
) -> Array:
    """Rows that are not gross outliers, on variances from `least` up that they cannot inflate."""
    seen = ~jnp.isnan(standardized) & valid[..., None]
    squares = jnp.where(seen, jnp.minimum(standardized**2, 1e12), 0)

    def tighten(_: Array, scale: Array) -> Array:
        return masked_mean(jnp.minimum(squares, 16 * scale[None, None]), seen, (0, 1))

    scale = lax.fori_loop(0, 4, tighten, _loops.varying(jnp.ones_like(squares[0, 0])))
    distances = jnp.sqrt(
        masked_mean(squares / jnp.maximum(scale, jnp.maximum(least, 0.02))[None, None], seen, 2)
    )
    ordered = sort_kept(distances.ravel(), valid.ravel())
    return valid & (distances <= _tail.gross_beyond(ordered, valid.sum()))


def crossfit(
    config: Config,
    history: History,
    labels: Int[Array, "folds rows"],
    slots: int,
    unfitted: _lags.Lags,
    past: _lags.Past,
) -> Crossfit:
    """Krige in rounds. Each sets gross outliers aside and refines the noise for the next."""
    conditions, responses, valid, _ = history
    dtype, width = responses.dtype, conditions.shape[-1]
    observed = ~jnp.isnan(responses)
    low, high = _history.extent(conditions, valid)
    scales = ratio(jnp.full_like(low, config.condition_weights), high - low)

    flat_labels = labels.ravel()
    layout = _moments.of_rows(conditions.reshape(len(flat_labels), width), flat_labels, slots)
    used = layout.population > 0
    near, remoteness = jax.vmap(lambda x: _reference.nearest(layout.mean, used, scales, x))(
        conditions
    )
    apart = squared_distances(layout.mean, layout.mean.T, scales)
    extent = jnp.sqrt(masked_mean(remoteness**2, valid))
    elsewhere = leave_out(_fold_totals(jnp.ones_like(labels), labels, slots))[:FOLDS] > 0
    _, unseen_by = jax.vmap(_reference.nearest, (None, 0, None, 0))(
        layout.mean, elsewhere, scales, conditions
    )
    remoteness = jnp.where(jnp.isfinite(unseen_by), unseen_by, remoteness)
    spacings = _coverage.in_spacings(apart, used)

    def totals(values: Array) -> Array:
        return _fold_totals(values.astype(dtype), near, slots).sum(axis=0)

    @jax.jit
    def one_round(estimate: _Estimate, steps: Array) -> tuple[_Estimate, Crossfit]:
        kept = estimate.kept
        least, most = _history.extent(responses, kept)
        span = most - least
        floor = jnp.maximum(
            jnp.full_like(span, config.noise_floor),
            2e-6 * span + 4 * jnp.finfo(dtype).eps * jnp.maximum(jnp.abs(least), jnp.abs(most)),
        )
        counted = observed & kept[..., None]
        # Missing cells follow the readings near them, or they would hold the manifold where it is.
        readings, misses = totals(counted), jnp.where(counted, responses - estimate.filling, 0)
        filling = estimate.filling + _coverage.local_means(totals(misses), readings, spacings)[near]
        filled = jnp.where(
            observed, responses, jnp.clip(filling, least[None, None], most[None, None])
        )
        members = jnp.where(kept, labels, -1)
        lags, unseen = _lags.fit(config, unfitted, past, filled, observed, members, slots)
        delay = jax.vmap(partial(_lags.delay, lags))(past)
        steady = responses - delay.shift
        rows = jnp.concatenate([conditions, filled - delay.shift], axis=-1)
        parts = _without_each_fold(rows, members, slots)
        clusters = jax.tree.map(lambda leaf: leaf[FOLDS], parts)
        within = dot(
            ratio(clusters.population.astype(dtype), kept.sum()), clusters.variance[:, width:]
        )
        dispersion = jnp.minimum(estimate.dispersion, 2 * within) + floor**2
        length_scales = search_length_scales(clusters, dispersion, scales, steps)
        manifolds = lax.map(lambda part: krige(part, dispersion, length_scales), parts)
        others = jax.tree.map(lambda leaf: leaf[:FOLDS], manifolds)
        mean, variance = jax.vmap(kriging.predict_channels)(others, conditions)
        mean += unseen

        residuals = jnp.where(observed, steady - mean, 0)
        # Where the manifold is in doubt, a residual says little about the noise.
        certainty = 1 / (1 + ratio(variance + delay.variance, dispersion[None, None]))
        credit = jnp.where(counted, certainty, 0)
        noise = _noise.fit(
            _fold_totals(credit**2 * residuals**2, near, slots),
            _fold_totals(credit, near, slots),
            apart,
            used,
            floor**2,
        )
        local = jax.vmap(lambda table, cluster: table[cluster])(noise[:FOLDS], near)
        local += delay.variance
        standardized = (steady - mean) * lax.rsqrt(
            local + variance + floor[None, None] ** 2 + 1e-30
        )

        dropped = counted.sum(axis=(0, 1)) < _FEWEST_READINGS
        reference = Reference(
            manifold=jax.tree.map(lambda leaf: leaf[FOLDS], manifolds),
            scales=scales,
            extent=extent,
            noise=noise[FOLDS],
            floor=floor,
            span=jnp.where(dropped, 0, span),
            dropped=dropped,
            unseen=_coverage.unseen(totals(observed), totals(valid), spacings) & ~dropped[None],
            cluster_boost=jnp.ones(slots, dtype),
            channel_boost=jnp.ones_like(span),
            edge=jnp.zeros((), dtype),
            bend=jnp.zeros_like(span),
        )
        floored = ratio(floor**2, floor**2 + masked_mean(local + variance, counted, (0, 1)))
        ordinary = _ordinary(standardized, valid, floored)
        credit = jnp.where(ordinary[..., None] & observed, certainty, 0)
        following = _Estimate(
            ordinary,
            mean + delay.shift,
            ratio(jnp.sum(credit**2 * residuals**2, (0, 1)), credit.sum((0, 1))),
        )
        return following, Crossfit(
            reference,
            clusters,
            Expectation(mean, variance, local, remoteness, near),
            kept,
            lags,
            steady,
        )

    filling = jnp.broadcast_to(masked_mean(responses, observed, (0, 1)), responses.shape)
    first = _Estimate(valid, filling, jnp.full(responses.shape[-1], jnp.inf, dtype))
    blank = jax.tree.map(jnp.zeros_like, one_round.eval_shape(first, jnp.int32(0))[1])
    # Length scales are searched in the last round only, once the outliers are gone.
    steps = jnp.array([0, 0, _SEARCH_STEPS], jnp.int32)
    return lax.scan(
        lambda carry, n: (_loops.varying(one_round(carry[0], n)), None),
        _loops.varying((first, blank)),
        steps,
    )[0][1]
