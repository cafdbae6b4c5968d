"""Fit the manifold and the noise, and predict every row from the folds that it is not in."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _coverage, _length_scales, _loops, _moments, _noise, _tail, kriging
from shelljax.core._kernels import as_kernel
from shelljax.core._moments import Moments
from shelljax.core._numerics import dot, masked_mean, ratio
from shelljax.core._reductions import sort_kept
from shelljax.model import _folds
from shelljax.model._config import Config, takes
from shelljax.model._folds import FOLDS, History
from shelljax.model._stages import Stages
from shelljax.model.baseline import forward, shrinkage
from shelljax.model.baseline import lags as lagging
from shelljax.model.baseline.clusters import Layout, fold_totals
from shelljax.model.baseline.prediction import Baseline, Expected
from shelljax.model.preprocess import wild

_FEWEST_READINGS = 10
# The first round finds the gross outliers, and the second the noise without them and the values of
# missing cells. A history that has neither goes straight to the last.
_ROUNDS = 3
# Adam's pace falls from 0.5 to 0 over these, so a length scale can change by a factor of 50.
_SEARCH_STEPS = 16
# These allow a factor of 5, which tells the conditions that matter from those that do not.
_ROUGH_STEPS = 6


class Crossfit(NamedTuple):
    """The baseline from all the `kept` rows, and what the other folds expect of each row."""

    baseline: Baseline
    held_out: Expected
    kept: Bool[Array, "folds rows"]
    forward: forward.Findings


class _Estimate(NamedTuple):
    """What one round hands to the next, which has this `number`."""

    number: Int[Array, ""]
    kept: Bool[Array, "folds rows"]
    filling: Float[Array, "folds rows channels"]
    dispersion: Float[Array, " channels"]
    forward: forward.Findings
    finished: Bool[Array, ""]


class _Gathered(NamedTuple):
    """A round's clusters without each fold, then one more set, and what it took to form them.

    That set has all the rows in the last round, and before that the rows of the forward test's fit.
    `unseen` is how each row's lags would differ had its fold been left out, and `lines` are the
    parts' ridge regressions.
    """

    parts: Moments
    dispersion: Float[Array, " channels"]
    lags: lagging.Lags
    delay: lagging.Delay
    unseen: Float[Array, "folds rows channels"]
    span: Float[Array, " channels"]
    floor: Float[Array, " channels"]
    lines: shrinkage.Line | None


def krige(
    kernel: kriging.Kernel,
    clusters: Moments,
    dispersion: Float[Array, " channels"],
    length_scales: Float[Array, " conditions"],
) -> kriging.Manifold:
    """The manifold through clusters whose first columns are the conditions."""
    centroids, means = jnp.split(clusters.mean, [len(length_scales)], axis=1)
    given = centroids, means, dispersion[None], clusters.population
    return kriging.factorize(kernel, given, length_scales)


def search_length_scales(
    kernel: kriging.Kernel,
    clusters: Moments,
    dispersion: Float[Array, " channels"],
    scales: Float[Array, " conditions"],
    thorough: ArrayLike = True,
) -> Float[Array, " conditions"]:
    """The likeliest length scales for `krige`, starting from the conditions' weighted ranges."""
    centroids, means = jnp.split(clusters.mean, [len(scales)], axis=1)
    spans = jnp.where(scales > 0, ratio(1.0, scales), wild.HUGE).astype(means.dtype)
    given = centroids, means, dispersion[None], clusters.population
    steps = jnp.where(thorough, _SEARCH_STEPS, _ROUGH_STEPS)
    return _length_scales.search(kernel, given, spans, steps, thorough)


def dispersion_of(baseline: Baseline) -> Float[Array, " channels"]:
    """The dispersion that the manifold was kriged with."""
    variance = baseline.manifold.level_variance
    return variance * baseline.clusters.population.sum().astype(variance.dtype)


def through(
    baseline: Baseline, clusters: Moments, length_scales: Float[Array, " conditions"] | None = None
) -> Baseline:
    """The baseline kriged through other clusters, by default with the length scales that it has."""
    length_scales = baseline.manifold.length_scales if length_scales is None else length_scales
    manifold = krige(baseline.manifold.kernel, clusters, dispersion_of(baseline), length_scales)
    return baseline._replace(clusters=clusters, manifold=manifold)


def _parts(
    rows: Array, labels: Int[Array, "folds rows"], later: Bool[Array, "folds rows"], slots: int
) -> tuple[Moments, Moments]:
    """The clusters' moments without each fold in turn, and without the `later` rows; then whole."""
    labels = jnp.where(labels >= 0, labels + slots * later, -1)
    pieces = jax.vmap(lambda rows, label: _moments.of_rows(rows, label, 2 * slots))(rows, labels)
    pieces = jax.tree.map(lambda leaf: leaf.reshape(2 * FOLDS, slots, *leaf.shape[2:]), pieces)
    # Each fold has an earlier piece and a later one.
    taken = [[piece // 2 != fold for piece in range(2 * FOLDS)] for fold in range(FOLDS)]
    pooled = _moments.pool_some(pieces, jnp.array([*taken, [1, 0] * FOLDS, [1, 1] * FOLDS]))
    return tuple(jax.tree.map(itemgetter(at), pooled) for at in (slice(-1), -1))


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


def _totals(values: Array, layout: Layout) -> Float[Array, "clusters ..."]:
    return _moments.totals(
        values.reshape(-1, *values.shape[2:]).astype(layout.spacings.dtype),
        layout.near.ravel(),
        len(layout.used),
    )


def _first(history: History) -> _Estimate:
    responses = history.responses
    filling = jnp.broadcast_to(
        masked_mean(responses, ~jnp.isnan(responses), (0, 1)), responses.shape
    )
    unknown = jnp.full(responses.shape[-1], jnp.inf, responses.dtype)
    untested = forward.none(history)
    return _Estimate(jnp.int32(1), history.valid, filling, unknown, untested, jnp.zeros((), bool))


def _gather(
    config: Config,
    history: History,
    layout: Layout,
    unfitted: lagging.Lags,
    past: lagging.Past,
    estimate: _Estimate,
) -> _Gathered:
    """Fill the missing cells, take off the lags, and sum the kept rows by fold and cluster."""
    conditions, responses, kept = history.conditions, history.responses, estimate.kept
    dtype, observed, slots = responses.dtype, ~jnp.isnan(responses), len(layout.used)
    least, most = wild.extent(responses, kept)
    span = most - least
    floor = jnp.maximum(
        jnp.minimum(jnp.full_like(span, config.noise_floor), wild.HUGE),
        2e-6 * span + 4 * jnp.finfo(dtype).eps * jnp.maximum(jnp.abs(least), jnp.abs(most)),
    )
    counted = observed & kept[..., None]

    def follow() -> Array:
        # Missing cells follow the readings near them, or they would hold the manifold where it is.
        misses = _totals(jnp.where(counted, responses - estimate.filling, 0), layout)
        means = _coverage.local_means(misses, _totals(counted, layout), layout.spacings)
        return jnp.where(missing, means, 0)

    readings = counted.sum(axis=(0, 1))
    missing = ((readings > 0) & (readings < kept.sum())).any()
    nearby = _loops.only_if(missing, follow, jnp.zeros((slots, len(span)), dtype))
    filling = jnp.clip(estimate.filling + nearby[layout.near], least[None, None], most[None, None])
    filled = jnp.where(observed, responses, filling)
    members = jnp.where(kept, layout.labels, -1)
    lags, unseen = lagging.fit(config, unfitted, past, filled, observed, members, slots)
    delay = jax.vmap(partial(lagging.delay, lags))(past)
    rows = jnp.concatenate([conditions, filled - delay.shift], axis=-1)
    last, width = estimate.number == _ROUNDS, conditions.shape[-1]
    parts, whole = _parts(rows, members, _folds.is_later(history) & ~last, slots)
    share = ratio(whole.population.astype(dtype), kept.sum())
    within = dot(share, whole.variance[:, width:])
    dispersion = jnp.minimum(estimate.dispersion, 2 * within) + floor**2
    lines = None
    if takes(config, "shrinkage") and width:
        # Only the last round shrinks, so that the others can tell what kriging alone would do.
        shares = jnp.where(last, estimate.forward.shrinkage, 0)
        lines = lax.map(partial(shrinkage.fit, width=width), parts)
        parts = jax.vmap(shrinkage.apply, (0, 0, None))(parts, lines, shares)
    return _Gathered(parts, dispersion, lags, delay, unseen, span, floor, lines)


def _search(
    kernel: kriging.Kernel,
    parts: Moments,
    dispersion: Float[Array, " channels"],
    scales: Float[Array, " conditions"],
    number: Int[Array, ""],
) -> Float[Array, " conditions"]:
    """This round's length scales. The thorough search comes last, once the outliers are gone."""
    clusters = jax.tree.map(lambda leaf: leaf[FOLDS], parts)
    return search_length_scales(kernel, clusters, dispersion, scales, number == _ROUNDS)


def _krige_folds(
    kernel: kriging.Kernel,
    parts: Moments,
    dispersion: Float[Array, " channels"],
    length_scales: Float[Array, " conditions"],
) -> kriging.Manifold:
    return lax.map(lambda part: krige(kernel, part, dispersion, length_scales), parts)


def _predict(
    manifolds: kriging.Manifold, conditions: Float[Array, "folds rows conditions"]
) -> tuple[Float[Array, "tests rows channels"], Float[Array, "tests rows channels"]]:
    tests = manifolds, forward.with_later(conditions)
    return lax.map(lambda one: kriging.predict_channels(*one), tests)


def _assess(
    config: Config,
    history: History,
    layout: Layout,
    estimate: _Estimate,
    gathered: _Gathered,
    manifolds: kriging.Manifold,
    predicted: tuple[Array, Array],
) -> tuple[_Estimate, Crossfit]:
    """Measure the noise on the held-out rows, and find the outliers among them."""
    parts, dispersion, lags, delay, unseen, span, floor, lines = gathered
    valid, near, slots = history.valid, layout.near, len(layout.used)
    observed = ~jnp.isnan(history.responses)
    counted = observed & estimate.kept[..., None]
    steady = history.responses - delay.shift
    mean, variance = predicted[0][:FOLDS] + unseen, predicted[1][:FOLDS]
    residuals = jnp.where(observed, steady - mean, 0)
    # Where the manifold is uncertain, a residual says little about the noise.
    uncertain = predicted[1] + forward.with_later(delay.variance)
    certainty = 1 / (1 + ratio(uncertain, dispersion[None, None]))
    credit = jnp.where(counted, certainty[:FOLDS], 0)
    sums = [fold_totals(part, near, slots) for part in (credit**2 * residuals**2, credit)]
    if not takes(config, "local noise"):
        sums = [jnp.broadcast_to(part.mean(axis=1, keepdims=True), part.shape) for part in sums]
    noise = _noise.fit(sums[0], sums[1], layout.spacings, floor**2)
    local = jax.vmap(lambda table, cluster: table[cluster])(noise[:FOLDS], near) + delay.variance
    standardized = (steady - mean) * lax.rsqrt(local + variance + floor[None, None] ** 2 + 1e-30)

    dropped = counted.sum(axis=(0, 1)) < _FEWEST_READINGS
    bare = _coverage.unseen(_totals(observed, layout), _totals(valid, layout), layout.spacings)
    manifold, clusters = jax.tree.map(lambda leaf: leaf[FOLDS], (manifolds, parts))
    baseline = Baseline(
        clusters=clusters,
        manifold=manifold,
        lags=lags,
        scales=layout.scales,
        extent=layout.extent,
        noise=noise[FOLDS],
        floor=floor,
        span=jnp.where(dropped, 0, span),
        dropped=dropped,
        unseen=bare & ~dropped[None],
        cluster_boost=jnp.ones(slots, span.dtype),
        channel_boost=jnp.ones_like(span),
        edge=jnp.full((), jnp.inf, span.dtype),
        bend=jnp.zeros_like(span),
    )
    floored = ratio(floor**2, floor**2 + masked_mean(local + variance, counted, (0, 1)))
    ordinary = _ordinary(standardized, valid, floored) if takes(config, "outliers") else valid
    counted = ordinary[..., None] & observed
    credit = jnp.where(counted, certainty[:FOLDS], 0)
    test = partial(forward.test, history, lines, predicted[0], certainty, steady - unseen, counted)
    found = _loops.only_if(estimate.number < _ROUNDS, test, estimate.forward)
    refined = ratio(jnp.sum(credit**2 * residuals**2, (0, 1)), credit.sum((0, 1)))
    held_out = Expected(mean + delay.shift, variance, local, layout.remoteness, near, delay)
    plain = (ordinary == valid).all() & (observed | ~valid[..., None] | dropped[None, None]).all()
    number, last = jnp.where(plain, _ROUNDS, estimate.number + 1), estimate.number == _ROUNDS
    following = _Estimate(number, ordinary, held_out.mean, refined, found, last)
    following = jax.tree.map(partial(jnp.where, last), estimate._replace(finished=last), following)
    return following, Crossfit(baseline, held_out, estimate.kept, estimate.forward)


def fit(
    stages: Stages,
    config: Config,
    history: History,
    layout: Layout,
    unfitted: lagging.Lags,
    past: lagging.Past,
) -> Crossfit:
    """Krige in rounds. Each sets gross outliers aside and refines the noise for the next."""
    kernel = as_kernel(config.kernel)

    def one_round(estimate: _Estimate) -> tuple[_Estimate, Crossfit]:
        gathered = stages.light(_gather, config, history, layout, unfitted, past, estimate)
        given = kernel, gathered.parts, gathered.dispersion
        length_scales = stages.heavy(_search, *given, layout.scales, estimate.number)
        manifolds = stages.light(_krige_folds, *given, length_scales)
        predicted = stages.heavy(_predict, manifolds, history.conditions)
        return stages.light(
            _assess, config, history, layout, estimate, gathered, manifolds, predicted
        )

    return stages.repeat(one_round, stages.light(_first, history))
