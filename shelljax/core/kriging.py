"""Kriging: the manifold between the clusters, and how well it is known there.

Each channel is a Matérn 5/2 process plus a linear drift with Gaussian slopes, around an unknown
constant. A cluster's mean observes it with variance `dispersion / population`. Channels share the
length scales but have their own signal variance, so one eigendecomposition of √p·G·√p makes every
channel's system diagonal.

>>> x = jnp.linspace(0, 1, 9)[:, None]
>>> manifold = fit(x, jnp.sin(3 * x), jnp.full((9, 1), 1e-4), jnp.full(9, 50))
>>> mean, sigma_m = predict(manifold, jnp.array([[0.3]]))
>>> round(float(mean[0, 0]), 2), bool(sigma_m[0] < 0.01)
(0.78, True)
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from shelljax.core import _loops
from shelljax.core._numerics import (
    TINY,
    cholesky,
    dot,
    eigh,
    floating,
    ratio,
    rows_dot,
    sqrt,
    squared_distances,
)
from shelljax.core._reductions import row_sum

__all__ = ["Manifold", "fit", "fit_length_scales", "predict", "predict_channels"]

# The variance of the drift's slope over one length scale, as a share of the Matérn variance.
DRIFT = 2.0
# Eigenvalues below this share of the trace are rounding noise in float32.
_JITTER = 1e-6
# The likelihood can peak at a smooth manifold and at a detailed one, so the search for length
# scales first tries its start times the exponential of each of these.
_PROBES = (0.0, -1.4, -2.8)
# Each with this many updates of the signal-to-noise ratio, which settles in about as many.
_TURNS_PER_PROBE = 3
# Where channels differ widely in that ratio, sharing it finds the scales' proportions but can miss
# their size. So each channel's own likelihood then chooses among these stretches, as logarithms.
_STRETCHES = (0.0, -1.2, 1.8, 3.6)
# Reciprocals of the Taylor coefficients of 1 - Matérn, from s¹⁰ down to s².
_SERIES = (-172800, 22680, -3456, 630, -144, 45, -24, float("inf"), 6)


class Manifold(NamedTuple):
    """A factorized kriging system. Predicting from it takes only products.

    `centroids`, `length_scales` and `signal` (each channel's process variance) describe the fit;
    the other fields are its factors. The variogram is split into `curvature` times the squared
    distance, which `slopes` and `centre` carry, and a small rest, whose means are in `anchor`.
    """

    centroids: Float[Array, "clusters conditions"]
    length_scales: Float[Array, " conditions"]
    signal: Float[Array, " channels"]
    share: Float[Array, " clusters"]
    curvature: Float[Array, ""]
    typical: Float[Array, ""]
    centre: Float[Array, " conditions"]
    slopes: Float[Array, "conditions clusters"]
    anchor: Float[Array, " clusters"]
    basis: Float[Array, "clusters clusters"]
    recovery: Float[Array, " clusters"]
    level: Float[Array, " channels"]
    level_variance: Float[Array, " channels"]
    coefficients: Float[Array, "clusters channels"]
    uncertainty: Float[Array, "clusters channels"]


def _variogram(
    points: Float[Array, "rows conditions"],
    centroids: Float[Array, "clusters conditions"],
    length_scales: Float[Array, " conditions"],
    less: ArrayLike = 0.0,
) -> Float[Array, "rows clusters"]:
    """Half the expected squared difference, which unlike a covariance is exact at short range.

    `less` times the squared distance is left out.
    """
    square = jnp.minimum(squared_distances(points, centroids.T, 1 / length_scales), 1e12)
    s = sqrt(5 * square)
    t = jnp.minimum(s, 0.5)
    series = jnp.zeros_like(t)
    for denominator in _SERIES:
        series = series * t + 1 / denominator
    series *= t * t
    matern = jnp.where(s < 0.5, series, 1 - (1 + s + s * s / 3) * jnp.exp(-s))
    return matern + (DRIFT / 2 - less) * square


class _Geometry(NamedTuple):
    share: Float[Array, " clusters"]
    anchor: Float[Array, " clusters"]
    basis: Float[Array, "clusters clusters"]
    eigenvalues: Float[Array, " clusters"]
    jitter: Float[Array, ""]


def _covariance(
    centroids: Array, population: Array, length_scales: Array
) -> tuple[Float[Array, " clusters"], Float[Array, "clusters clusters"], Float[Array, ""]]:
    """The variogram's means; √p·G·√p of the cluster means about their average; and its jitter."""
    share, root = ratio(population, population.sum()), sqrt(population)
    variogram = _variogram(centroids, centroids, length_scales)
    anchor = dot(variogram, share)
    covariance = anchor[:, None] + anchor[None, :] - dot(anchor, share) - variogram
    jitter = _JITTER * jnp.maximum(dot(population, anchor), 1e-6)
    return anchor, root[:, None] * covariance * root[None, :], jitter


def _geometry(centroids: Array, population: Array, length_scales: Array) -> _Geometry:
    """Diagonalize the covariance."""
    share = ratio(population, population.sum())
    anchor, covariance, jitter = _covariance(centroids, population, length_scales)
    eigenvalues, vectors = eigh(covariance)
    basis = sqrt(population)[:, None] * vectors
    basis -= share[:, None] * basis.sum(axis=0, keepdims=True)
    return _Geometry(share, anchor, basis, jnp.maximum(eigenvalues, 0) + jitter, jitter)


def _signal_to_noise(
    geometry: _Geometry, evidence: Float[Array, "clusters channels"]
) -> tuple[Float[Array, " channels"], Float[Array, ""]]:
    """Each channel's variance ratio, and the log marginal likelihood of all the channels.

    The ratio is the posterior mean of its logarithm, over a grid. Flat channels say nothing.
    """
    grid = jnp.linspace(-19.0, 14.0, 45, dtype=evidence.dtype) - jnp.log(geometry.jitter)
    spread = 1 + jnp.exp(grid)[:, None] * geometry.eigenvalues[None, :]
    misfit = dot(1 / spread, evidence**2) + jnp.log(spread).sum(axis=1, keepdims=True)
    likelihood = jax.nn.logsumexp(-misfit / 2, axis=0).sum(where=(evidence != 0).any(axis=0))
    return jnp.exp(dot(grid, jax.nn.softmax(-misfit / 2, axis=0))), likelihood


def _prepare(
    centroids: Array, means: Array, dispersions: Array, populations: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Blank the empty clusters; split the means into their level and the rest in noise units."""
    means = floating(means)
    population = jnp.asarray(populations).astype(means.dtype)
    used = population[:, None] > 0
    share = ratio(population, population.sum())
    means = jnp.where(used, means, 0)
    level = dot(share, means)
    rest = jnp.where(used, means - level[None], 0)
    noise = dot(share, jnp.where(used, dispersions, 0))
    noise = jnp.maximum(noise, 1e-12 * dot(share, rest**2) + 1e-24)
    centroids = jnp.where(used, jnp.asarray(centroids, means.dtype), 0)
    return centroids, population, level, rest * lax.rsqrt(noise)[None], noise


def _assess(
    centroids: Array, population: Array, rest: Array, log_ratio: Array
) -> tuple[Float[Array, ""], Float[Array, " conditions"], Float[Array, ""]]:
    """The likelihood at unit length scales, its slope by their logarithms, and a better ratio.

    All channels share one ratio of signal to noise, so one Cholesky factor serves them. Each has a
    scale of its own, and these have a geometric mean of 1. `log_ratio` is relative to the ratio at
    which the process varies as much as the clusters do.
    """
    size, root = len(population), sqrt(population)
    _, covariance, jitter = _covariance(centroids, population, jnp.ones_like(centroids[0]))
    readings = root[:, None] * rest
    energy = jnp.maximum(jnp.sum(readings**2, axis=0), TINY)
    # A channel counts by the share of its clusters' variance that is not noise.
    weights = jnp.maximum(1 - jnp.sum(population > 0).astype(rest.dtype) / energy, 0)
    shares = ratio(weights, weights.sum())
    usual = dot(shares, jnp.log(energy)) + jnp.log(_JITTER / jitter)
    # Beyond this the jitter, and not the noise, is what the factor sees.
    log_ratio = jnp.minimum(log_ratio, 7 - jnp.log(jitter) - usual)
    snr, identity = jnp.exp(usual + log_ratio), jnp.eye(size, dtype=rest.dtype)
    factor = cholesky(snr * covariance + jnp.diag(1 + snr * jitter * jnp.sign(root)))
    whitener = solve_triangular(factor, identity, lower=True)
    inverse = dot(whitener.T, whitener)
    solved = dot(inverse, readings)
    misfits = jnp.maximum(jnp.sum(solved * readings, axis=0), TINY)
    misfit = jnp.exp(dot(shares, jnp.log(misfits)))
    likelihood = -weights.sum() * (misfit / 2 + jnp.log(jnp.diagonal(factor)).sum())
    solved *= sqrt(shares * misfit / misfits)[None]

    # The derivative by the covariance has a closed form, and so has the variogram's by a scale.
    pull = root[:, None] * (dot(solved, solved.T) - inverse) * root[None]
    share, sums = ratio(population, population.sum()), pull.sum(axis=1)
    pull -= share[:, None] * sums[None] + (sums - sums.sum() * share)[:, None] * share[None]
    s = sqrt(5 * squared_distances(centroids, centroids.T, jnp.ones_like(centroids[0])))
    pull *= 5 / 6 * (1 + s) * jnp.exp(-s) + DRIFT / 2
    slope = jnp.sum(row_sum(pull[None] * (centroids.T[:, :, None] - centroids.T[:, None]) ** 2), 1)
    slope *= weights.sum() * snr

    # MacKay's update: the signal's energy over the degrees of freedom that it takes.
    explained = jnp.maximum(misfit - jnp.sum(solved**2), 1e-3)
    step = jnp.log(explained / jnp.maximum(size - jnp.trace(inverse), 1e-3))
    return likelihood, slope, log_ratio + jnp.clip(step, -4, 4)


def _adam(slope: Array, mean: Array, square: Array, count: Array) -> tuple[Array, tuple]:
    """Adam's direction and memory. Importing optax for it would slow every start by a tenth.

    Short memories suit so few steps, and the steps shorten where the slope is under 1.
    """
    mean, square, count = 0.5 * mean + 0.5 * slope, 0.8 * square + 0.2 * slope**2, count + 1
    return mean / (1 - 0.5**count) * lax.rsqrt(square / (1 - 0.8**count) + 1), (mean, square, count)


def fit_length_scales(
    centroids: Float[Array, "clusters conditions"],
    means: Float[Array, "clusters channels"],
    dispersions: Float[Array, "#clusters channels"],
    populations: Shaped[Array, " clusters"],
    spans: Float[Array, " conditions"] | None = None,
    steps: ArrayLike = 24,
) -> Float[Array, " conditions"]:
    """One length scale per condition, by Adam on the marginal likelihood of all channels.

    The search starts from `spans`, by default the centroids' ranges, or from a fraction of them
    if that is likelier. A weak prior holds it near them. No gradient passes through it.
    """
    centroids, population, _, rest, _ = lax.stop_gradient(
        _prepare(centroids, means, dispersions, populations)
    )
    if spans is None:
        used = population[:, None] > 0
        spans = centroids.max(0, where=used, initial=-jnp.inf)
        spans -= centroids.min(0, where=used, initial=jnp.inf)
    start = lax.stop_gradient(jnp.where(spans > 0, spans, 1)) * max(len(spans), 1) ** 0.5
    if start.size == 0:
        return start
    centroids -= dot(ratio(population, population.sum()), centroids)[None]
    centroids = jnp.where(population[:, None] > 0, centroids, 0)
    probes = jnp.repeat(jnp.array(_PROBES, start.dtype), _TURNS_PER_PROBE)

    zeros, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)

    # Probes and steps share one loop, so that `_assess` compiles once.
    def climb(turn: Array, carry: tuple) -> tuple:
        search, tried = carry
        probing, anew = turn < len(probes), turn % _TURNS_PER_PROBE == 0
        fresh = (
            probes[jnp.minimum(turn, len(probes) - 1)],
            (zeros, zeros, zero),
            jnp.where(anew, 0, tried),
        )
        logs, memory, log_ratio = jax.tree.map(partial(jnp.where, probing), fresh, search[:3])
        scaled = centroids / (start * jnp.exp(logs))[None]
        likelihood, slope, log_ratio = _assess(scaled, population, rest, log_ratio)
        posterior = likelihood - jnp.sum(logs**2) / 18
        pace = 0.5 * (1 - ratio(memory[2], steps))
        direction, memory = _adam(jnp.arcsinh(slope - logs / 9), *memory)
        moved = jnp.clip(logs + pace * direction, -5, 5), memory, log_ratio, posterior
        better = posterior > jnp.where(probing, search[3], -jnp.inf)
        # Where rounding spoiled the factor, a lower ratio mends it.
        stayed = *search[:2], jnp.where(jnp.isnan(posterior), search[2] - 2, search[2]), search[3]
        return jax.tree.map(partial(jnp.where, better), moved, stayed), jnp.nan_to_num(log_ratio)

    first = (zeros, (zeros, zeros, zero), zero, zero - jnp.inf), zero
    turns = jnp.where(jnp.asarray(steps) > 0, jnp.asarray(steps) + len(probes) - 1, 0)
    (logs, *_), _ = lax.fori_loop(0, turns, climb, _loops.varying(first))

    def exactly(logs: Array) -> Array:
        geometry = _geometry(centroids, population, start * jnp.exp(logs))
        return _signal_to_noise(geometry, dot(geometry.basis.T, rest))[1] - jnp.sum(logs**2) / 18

    def stretched() -> Array:
        tried = jnp.clip(logs[None] + jnp.array(_STRETCHES, logs.dtype)[:, None], -5, 5)
        return tried[_loops.each(exactly, tried).argmax()]

    return start * jnp.exp(lax.cond(_loops.for_any_asset(turns > 0), stretched, lambda: logs))


def fit(
    centroids: Float[Array, "clusters conditions"],
    means: Float[Array, "clusters channels"],
    dispersions: Float[Array, "#clusters channels"],
    populations: Shaped[Array, " clusters"],
    length_scales: Float[Array, " conditions"] | None = None,
    signal: Float[Array, " channels"] | None = None,
) -> Manifold:
    """Factorize the kriging system of every channel.

    Args:
        centroids: Each cluster's mean conditions. They may coincide.
        means: Each cluster's mean responses.
        dispersions: The variance of rows about the manifold, pooled here over the clusters. A
            cluster's own variance will do, but it also holds the slope across the cluster.
        populations: Rows in each cluster. Empty clusters are ignored.
        length_scales: Fitted by `fit_length_scales` if not given.
        signal: Each channel's process variance; by marginal likelihood if not given.
    """
    if length_scales is None:
        length_scales = fit_length_scales(centroids, means, dispersions, populations)
    centroids, population, level, rest, noise = _prepare(centroids, means, dispersions, populations)
    length_scales = jnp.asarray(length_scales, level.dtype)
    geometry = _geometry(centroids, population, length_scales)
    evidence = dot(geometry.basis.T, rest)
    snr = _signal_to_noise(geometry, evidence)[0] if signal is None else signal / noise
    eigenvalues = geometry.eigenvalues
    root = jnp.sqrt(eigenvalues)[:, None]
    gain = 1 / (1 / jnp.maximum(snr, TINY)[None] + eigenvalues[:, None])
    basis, typical = geometry.basis / root.T, dot(geometry.anchor, geometry.share)
    centre = dot(geometry.share, centroids)
    offsets = (centroids - centre[None]) / length_scales[None]
    squares = jnp.sum(offsets**2, axis=1)
    squares += dot(geometry.share, squares)
    # With this curvature the rest of the variogram averages to zero over pairs of rows.
    curvature = ratio(typical, dot(geometry.share, squares))
    return Manifold(
        centroids=centroids,
        length_scales=length_scales,
        signal=snr * noise,
        share=geometry.share,
        curvature=curvature,
        typical=typical,
        centre=centre,
        slopes=2 * curvature * dot(offsets.T, basis),
        anchor=geometry.anchor - curvature * squares,
        basis=basis,
        recovery=1 + geometry.jitter / eigenvalues,
        level=level,
        level_variance=ratio(noise, population.sum()),
        coefficients=root * gain * evidence * jnp.sqrt(noise)[None],
        uncertainty=gain * noise[None],
    )


def _locate(manifold: Manifold, points: Array) -> tuple[Array, Array]:
    """The points in the eigenbasis, and the variance that noiseless clusters would leave there.

    The clusters' weights fit the noise, so they are large and cancel. The variogram's quadratic
    part, which is most of it, adds up to a linear function and is kept out of that sum.
    """
    points = jnp.asarray(points, manifold.level.dtype)
    rest = _variogram(points, manifold.centroids, manifold.length_scales, manifold.curvature)
    apart = rows_dot(rest, manifold.share[:, None])[:, 0]
    # The basis ignores a constant, but the sum rounds less without one.
    coordinates = rows_dot(manifold.anchor[None] - (rest - apart[:, None]), manifold.basis)
    offsets = jnp.clip((points - manifold.centre[None]) / manifold.length_scales[None], -1e6, 1e6)
    for axis in range(points.shape[1]):
        coordinates += offsets[:, axis, None] * manifold.slopes[axis][None]
    prior = 2 * (apart + manifold.curvature * jnp.sum(offsets**2, axis=1))
    explained = row_sum(coordinates**2 * manifold.recovery[None])
    # Signal-to-noise ratios pass 1e6, which would turn this difference's rounding into variance.
    return coordinates, jnp.maximum(prior - explained - 4 * _JITTER * (prior + manifold.typical), 0)


def predict_channels(
    manifold: Manifold, points: Float[Array, "rows conditions"]
) -> tuple[Float[Array, "rows channels"], Float[Array, "rows channels"]]:
    """The manifold at the points, and each channel's variance of that estimate."""
    coordinates, gap = _locate(manifold, points)
    variance = rows_dot(coordinates**2, manifold.uncertainty) + manifold.level_variance[None]
    mean = rows_dot(coordinates, manifold.coefficients) + manifold.level[None]
    return mean, variance + gap[:, None] * manifold.signal[None]


def predict(
    manifold: Manifold, points: Float[Array, "rows conditions"]
) -> tuple[Float[Array, "rows channels"], Float[Array, " rows"]]:
    """The manifold at the points, and σ_M: the root of the channels' summed variances."""
    summed = manifold._replace(
        signal=manifold.signal.sum(keepdims=True),
        level_variance=manifold.level_variance.sum(keepdims=True),
        uncertainty=manifold.uncertainty.sum(axis=1, keepdims=True),
    )
    mean, variance = _loops.in_tiles(partial(predict_channels, summed), jnp.asarray(points))
    return mean, sqrt(variance[:, 0])
