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
import optax
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from shelljax.core import _loops
from shelljax.core._numerics import (
    TINY,
    dot,
    eigh,
    floating,
    ratio,
    rows_dot,
    sqrt,
    squared_distances,
)

__all__ = ["Manifold", "fit", "fit_length_scales", "predict", "predict_channels"]

# The variance of the drift's slope over one length scale, as a share of the Matérn variance.
DRIFT = 2.0
# Eigenvalues below this share of the trace are rounding noise in float32.
_JITTER = 1e-6
# The likelihood can peak at a smooth manifold and at a detailed one, so the search for length
# scales first tries its start times the exponential of each of these.
_PROBES = (0.0, -1.4, -2.8)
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


def _geometry(centroids: Array, population: Array, length_scales: Array) -> _Geometry:
    """Diagonalize the covariance of the cluster means about their weighted average."""
    share, root = ratio(population, population.sum()), sqrt(population)
    variogram = _variogram(centroids, centroids, length_scales)
    anchor = dot(variogram, share)
    covariance = anchor[:, None] + anchor[None, :] - dot(anchor, share) - variogram
    eigenvalues, vectors = eigh(root[:, None] * covariance * root[None, :])
    basis = root[:, None] * vectors
    basis -= share[:, None] * basis.sum(axis=0, keepdims=True)
    jitter = _JITTER * jnp.maximum(dot(population, anchor), 1e-6)
    return _Geometry(share, anchor, basis, jnp.maximum(eigenvalues, 0) + jitter, jitter)


def _signal_to_noise(
    geometry: _Geometry, evidence: Float[Array, "clusters channels"]
) -> tuple[Float[Array, " channels"], Float[Array, ""]]:
    """Each channel's variance ratio, and the log marginal likelihood of all the channels.

    The ratio is the posterior mean of its logarithm, over a grid.
    """
    grid = jnp.linspace(-19.0, 14.0, 45, dtype=evidence.dtype) - jnp.log(geometry.jitter)
    spread = 1 + jnp.exp(grid)[:, None] * geometry.eigenvalues[None, :]
    misfit = dot(1 / spread, evidence**2) + jnp.log(spread).sum(axis=1, keepdims=True)
    likelihood = jax.nn.logsumexp(-misfit / 2, axis=0).sum()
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
    probes = jnp.array(_PROBES, start.dtype)

    def assess(logs: Array) -> tuple[Array, Array]:
        geometry = _geometry(centroids, population, start * jnp.exp(logs))
        evidence = dot(geometry.basis.T, rest)
        snr, likelihood = _signal_to_noise(geometry, evidence)
        gain = 1 / (1 / snr[None] + geometry.eigenvalues[:, None])
        solved = evidence * gain * lax.rsqrt(snr[None])
        # The likelihood's derivative by the covariance has a closed form, which spares eigh's.
        pull = dot(solved, solved.T) - jnp.diag(gain.sum(axis=1))
        pull = dot(geometry.basis, dot(pull, geometry.basis.T))

        def objective(logs: Array) -> Array:
            variogram = _variogram(centroids, centroids, start * jnp.exp(logs))
            return -jnp.sum(pull * variogram) / 2 - jnp.sum(logs**2) / 18

        return likelihood - jnp.sum(logs**2) / 18, jnp.arcsinh(jax.grad(objective)(logs))

    # Short memories suit so few steps, and `eps_root` shortens them where the slope is under 1.
    adam = optax.scale_by_adam(b1=0.5, b2=0.8, eps=0.0, eps_root=1.0)
    zeros = jnp.zeros_like(start)

    # Probes and steps share one loop, so that `assess` compiles once.
    def climb(turn: Array, search: tuple) -> tuple:
        probing = turn < len(probes)
        fresh = probes[jnp.minimum(turn, len(probes) - 1)], adam.init(zeros)
        logs, memory = jax.tree.map(partial(jnp.where, probing), fresh, search[:2])
        posterior, slope = assess(logs)
        pace = 0.5 * (1 - ratio(memory.count.astype(logs.dtype), steps))
        direction, memory = adam.update(slope, memory)
        moved = jnp.clip(logs + pace * direction, -5, 5), memory, posterior
        return jax.tree.map(partial(jnp.where, ~probing | (posterior > search[2])), moved, search)

    first = zeros, adam.init(zeros), jnp.asarray(-jnp.inf, start.dtype)
    turns = jnp.where(jnp.asarray(steps) > 0, jnp.asarray(steps) + len(probes) - 1, 0)
    logs, *_ = lax.fori_loop(0, turns, climb, _loops.varying(first))
    return start * jnp.exp(logs)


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
    apart = jnp.sum(rest * manifold.share[None], axis=1)
    # The basis ignores a constant, but the sum rounds less without one.
    coordinates = rows_dot(manifold.anchor[None] - (rest - apart[:, None]), manifold.basis)
    offsets = jnp.clip((points - manifold.centre[None]) / manifold.length_scales[None], -1e6, 1e6)
    for axis in range(points.shape[1]):
        coordinates += offsets[:, axis, None] * manifold.slopes[axis][None]
    prior = 2 * (apart + manifold.curvature * jnp.sum(offsets**2, axis=1))
    explained = jnp.sum(coordinates**2 * manifold.recovery[None], axis=1)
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
