"""Kriging: the manifold between the clusters, and how well it is known there.

Each channel is a Gaussian process plus a linear drift with Gaussian slopes, around an unknown
constant. With r the distance in length scales, its variogram is `signal · (1 - k(r) + r²)` for a
[`Kernel`][shelljax.core.kriging.Kernel] k. A cluster's mean observes it with variance
`dispersion / population`. Channels share the length scales but have their own signal variance, so
one eigendecomposition of √p·G·√p makes every channel's system diagonal. See Cressie, Statistics
for Spatial Data (1993), chapter 3, on ordinary kriging with measurement error.

>>> x = jnp.linspace(0, 1, 9)[:, None]
>>> manifold = fit(x, jnp.sin(3 * x), jnp.full((9, 1), 1e-4), jnp.full(9, 50))
>>> mean, sigma_m = predict(manifold, jnp.array([[0.3]]))
>>> round(float(mean[0, 0]), 2), bool(sigma_m[0] < 0.01)
(0.78, True)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from shelljax._signatures import opaque
from shelljax.core._kernels import DEFAULT, Kernel, as_kernel
from shelljax.core._length_scales import fit_length_scales
from shelljax.core._numerics import (
    TINY,
    add_thin_product,
    dot,
    ratio,
    sqrt,
)
from shelljax.core._process import DRIFT as DRIFT
from shelljax.core._process import (
    JITTER,
    check_shapes,
    diagonalize,
    prepare,
    signal_to_noise,
    variogram_of,
)
from shelljax.core._reductions import row_sum
from shelljax.errors import InputError

__all__ = ["Kernel", "Manifold", "fit", "fit_length_scales", "predict", "predict_channels"]


@opaque
class Manifold(NamedTuple):
    """A factorized kriging system. Predicting from it takes only products.

    `centroids`, `length_scales`, `kernel` and `signal` (each channel's process variance) describe
    the fit; the other fields are its factors, and are not a stable interface.
    """

    # The variogram is split into `curvature` times the squared distance, which `slopes` and
    # `centre` carry, and a small rest, whose means are in `anchor`.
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
    kernel: Kernel = DEFAULT


def fit(
    centroids: Float[Array, "clusters conditions"],
    means: Float[Array, "clusters channels"],
    dispersions: Float[Array, "#clusters channels"],
    populations: Shaped[Array, " clusters"],
    length_scales: Float[Array, " conditions"] | None = None,
    signal: Float[Array, " channels"] | None = None,
    kernel: str | Kernel = "matern52",
) -> Manifold:
    """Factorize the kriging system of every channel.

    With no row, or only one, nothing is known of the noise, and σ_M is infinite.

    Args:
        centroids: Each cluster's mean conditions. They may coincide.
        means: Each cluster's mean responses.
        dispersions: The variance of rows about the manifold, pooled here over the clusters. A
            cluster's own variance will do, but it also holds the slope across the cluster.
        populations: Rows in each cluster. Empty clusters are ignored.
        length_scales: Fitted by `fit_length_scales` if not given, and then a gradient
            holds them fixed.
        signal: Each channel's process variance; by marginal likelihood if not given.
        kernel: The name of a built-in kernel, or your own.
    """
    check_shapes(centroids, means, dispersions, populations)
    for name, given, of in (("length_scales", length_scales, centroids), ("signal", signal, means)):
        if given is not None and jnp.shape(jnp.asarray(given)) not in ((), (1,), jnp.shape(of)[1:]):
            shape = jnp.shape(jnp.asarray(given))
            raise InputError(f"{name} must be {jnp.shape(of)[1:]}, not {shape}.")
    if not len(means):
        centroids, means = (jnp.pad(part, ((0, 1), (0, 0))) for part in (centroids, means))
        dispersions, populations = means, jnp.zeros(1)
    clusters = centroids, means, dispersions, populations
    if length_scales is None:
        length_scales = fit_length_scales(*clusters, kernel=kernel)
    length_scales = jnp.broadcast_to(jnp.asarray(length_scales), jnp.shape(centroids)[1:])
    manifold = factorize(as_kernel(kernel), clusters, length_scales, signal)
    rows = jnp.sum(jnp.asarray(populations))
    unknown = (manifold.share.max() == 1) & (rows <= 1) if signal is None else False
    unbounded = jnp.where(unknown | (rows <= 0), jnp.inf, manifold.level_variance)
    return manifold._replace(level_variance=unbounded)


def factorize(
    kernel: Kernel,
    clusters: tuple[Array, Array, Array, Array],
    length_scales: Float[Array, " conditions"],
    signal: Float[Array, " channels"] | None = None,
) -> Manifold:
    """`fit` without its checks. All the factors are finite, even without a row."""
    return _factorize(kernel, clusters, length_scales, signal)[0]


def _factorize(
    kernel: Kernel, clusters: tuple[Array, ...], length_scales: Array, signal: Array | None
) -> tuple[Manifold, Float[Array, "clusters channels"]]:
    """The manifold, and the share of each eigenvector's part of the means that it keeps."""
    centroids, population, level, rest, noise = prepare(*clusters)
    length_scales = jnp.asarray(length_scales, level.dtype)
    geometry = diagonalize(kernel, centroids, population, length_scales)
    evidence = dot(geometry.basis.T, rest)
    snr = signal_to_noise(geometry, evidence)[0] if signal is None else signal / noise
    eigenvalues = geometry.eigenvalues
    root = jnp.sqrt(eigenvalues)[:, None]
    gain = 1 / (1 / jnp.maximum(snr, TINY)[None] + eigenvalues[:, None])
    # `_locate` takes the jitter out as if the clusters had no noise. This puts back the excess.
    jittered = geometry.jitter / eigenvalues
    restored = 1 + jittered[:, None] * (1 + eigenvalues[:, None] * gain)
    basis, typical = geometry.basis / root.T, dot(geometry.anchor, geometry.share)
    centre = dot(geometry.share, centroids)
    offsets = (centroids - centre[None]) / length_scales[None]
    squares = jnp.sum(offsets**2, axis=1)
    squares += dot(geometry.share, squares)
    # With this curvature the rest of the variogram averages to zero over pairs of rows.
    curvature = ratio(typical, dot(geometry.share, squares))
    manifold = Manifold(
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
        recovery=1 + jittered,
        level=level,
        level_variance=ratio(noise, population.sum()),
        coefficients=root * gain * evidence * jnp.sqrt(noise)[None],
        uncertainty=restored * gain * noise[None],
        kernel=kernel,
    )
    return manifold, eigenvalues[:, None] * gain


def smoother(
    kernel: Kernel,
    clusters: tuple[Array, Array, Array, Array],
    length_scales: Float[Array, " conditions"],
    signal: Float[Array, " channels"],
    points: Float[Array, "points conditions"],
) -> Callable[[Float[Array, "clusters sets channels"]], Float[Array, "points sets channels"]]:
    """The linear map from the clusters' means to the manifold at the points, for many sets of them.

    All the sets and channels are the columns of one matrix, so the map takes two products.
    """
    manifold, shrinkage = _factorize(kernel, clusters, length_scales, signal)
    # The level is one more eigenvector, which is not shrunk.
    inward = jnp.concatenate([manifold.basis.T, manifold.share[None]])
    outward = jnp.pad(_locate(manifold, points)[0], ((0, 0), (0, 1)), constant_values=1)
    shrinkage = jnp.pad(shrinkage, ((0, 1), (0, 0)), constant_values=1)

    def times(matrix: Array, sets: Array) -> Array:
        return dot(matrix, lax.collapse(sets, 1, 3)).reshape(len(matrix), *sets.shape[1:])

    return lambda means: times(outward, shrinkage[:, None] * times(inward, means))


def _locate(manifold: Manifold, points: Array) -> tuple[Array, Array]:
    """The points in the eigenbasis, and the variance that noiseless clusters would leave there.

    The clusters' weights fit the noise, so they are large and cancel. The variogram's quadratic
    part, which is most of it, adds up to a linear function and is kept out of that sum.
    """
    points = jnp.asarray(points, manifold.level.dtype)
    if points.ndim != 2 or points.shape[1] != len(manifold.length_scales):
        raise InputError(
            f"points must be (rows, {len(manifold.length_scales)}), one column for each of the "
            f"manifold's conditions, not {points.shape}."
        )
    rest = variogram_of(
        manifold.kernel, points, manifold.centroids, manifold.length_scales, manifold.curvature
    )
    apart = dot(rest, manifold.share[:, None])[:, 0]
    # The basis ignores a constant, but the sum rounds less without one.
    coordinates = dot(manifold.anchor[None] - (rest - apart[:, None]), manifold.basis)
    offsets = jnp.clip((points - manifold.centre[None]) / manifold.length_scales[None], -1e6, 1e6)
    coordinates = add_thin_product(coordinates, offsets, manifold.slopes)
    prior = 2 * (apart + manifold.curvature * jnp.sum(offsets**2, axis=1))
    explained = row_sum(coordinates**2 * manifold.recovery[None])
    # Signal-to-noise ratios pass 1e6, which would turn this difference's rounding into variance.
    return coordinates, jnp.maximum(prior - explained - 4 * JITTER * (prior + manifold.typical), 0)


def predict_channels(
    manifold: Manifold, points: Float[Array, "rows conditions"]
) -> tuple[Float[Array, "rows channels"], Float[Array, "rows channels"]]:
    """The manifold at the points, and each channel's variance of that estimate."""
    coordinates, gap = _locate(manifold, points)
    variance = dot(coordinates**2, manifold.uncertainty) + manifold.level_variance[None]
    mean = dot(coordinates, manifold.coefficients) + manifold.level[None]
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
    mean, variance = predict_channels(summed, jnp.atleast_1d(jnp.asarray(points)))
    return mean, sqrt(variance[:, 0])
