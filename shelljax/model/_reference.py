"""What a healthy machine is expected to do at given conditions, and how a row departs from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import kriging
from shelljax.core._moments import Moments
from shelljax.core._numerics import dot, norm, quantiles, ratio, squared_distances
from shelljax.core._reductions import about_smallest, sort_kept
from shelljax.model._config import Config

# A standardized residual is clipped here, so that no distance overflows.
_FARTHEST = 1e6
# The history ends where this share of held-out rows is nearer to a cluster. The rest straggle.
_INSIDE = 0.99
# A straight line strays by √12 of its standard deviations over one range.
_STRAY = 12**0.5


class Reference(NamedTuple):
    """The manifold and the noise about it.

    `scales` turns conditions into weighted ranges, and `extent` is how far in those the history's
    rows lie from their clusters. `noise` is a variance near each cluster, and `floor` a standard
    deviation. The two `boost` factors turn kriging's variance into the bootstrap's, if asked.
    Near a cluster where a channel is `unseen`, it is not judged.
    Past `edge` from the nearest cluster, the manifold's variance grows by `bend` for each squared
    range. With an infinite `edge` it does not, and rows out of reach are not judged.
    """

    manifold: kriging.Manifold
    scales: Float[Array, " conditions"]
    extent: Float[Array, ""]
    noise: Float[Array, "clusters channels"]
    floor: Float[Array, " channels"]
    span: Float[Array, " channels"]
    dropped: Bool[Array, " channels"]
    unseen: Bool[Array, "clusters channels"]
    cluster_boost: Float[Array, " clusters"]
    channel_boost: Float[Array, " channels"]
    edge: Float[Array, ""]
    bend: Float[Array, " channels"]


class Expectation(NamedTuple):
    """The manifold, its variance and the noise's, and the nearest cluster and its distance."""

    mean: Float[Array, "*rows channels"]
    variance: Float[Array, "*rows channels"]
    noise: Float[Array, "*rows channels"]
    remoteness: Float[Array, "*rows"]
    cluster: Int[Array, "*rows"]


def nearest(
    centroids: Float[Array, "clusters conditions"],
    used: Bool[Array, " clusters"],
    scales: Float[Array, " conditions"],
    conditions: Float[Array, "rows conditions"],
) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
    """Each row's nearest cluster, and the distance to it. No gradient passes."""
    conditions, centroids, scales = lax.stop_gradient((conditions, centroids, scales))
    squares = squared_distances(conditions, centroids.T, scales)
    index = about_smallest(jnp.where(used[None], squares, jnp.inf))
    distance = norm((conditions - centroids[index]) * scales[None])
    return index, jnp.where(used[index], distance, jnp.inf)


def expect(reference: Reference, conditions: Float[Array, "rows conditions"]) -> Expectation:
    """What the reference says of these conditions."""
    manifold = reference.manifold
    mean, variance = kriging.predict_channels(manifold, conditions)
    cluster, remoteness = nearest(
        manifold.centroids, manifold.share > 0, reference.scales, conditions
    )
    variance *= reference.cluster_boost[cluster][:, None] * reference.channel_boost[None]
    return Expectation(mean, variance, reference.noise[cluster], remoteness, cluster)


def with_edges(
    reference: Reference,
    clusters: Moments,
    remoteness: Float[Array, " rows"],
    keep: Bool[Array, " rows"],
) -> Reference:
    """The reference with its doubt about what lies beyond the history's rows.

    Kriging assumes that the manifold bends outside as it does inside, and machines do not oblige.
    A channel is allowed to stray by as much as its clusters differ. `remoteness` is that of
    held-out rows, so the edge lies as far out as the limits have been tried.
    """
    share, means = reference.manifold.share, clusters.mean[:, len(reference.scales) :]
    moved = dot(share, (means - dot(share, means)[None]) ** 2)
    edge = quantiles(sort_kept(remoteness, keep), keep.sum(), jnp.asarray(_INSIDE, moved.dtype))
    return reference._replace(edge=edge, bend=_STRAY**2 * moved)


def stray(
    reference: Reference, expected: Expectation, precision: Float[Array, " channels"]
) -> tuple[Float[Array, "rows channels"], Float[Array, "rows channels"]]:
    """The variance that rows beyond the edge are allowed on top of their scatter.

    Then all their variance that is an error of extrapolation, kriging's own included. Such errors
    do not share the noise's correlations, so they count for more by the channel's `precision`.
    """
    outside = jnp.clip(expected.remoteness - reference.edge, 0, 1e6)[:, None]
    kriged = jnp.minimum(ratio(outside, reference.edge), 1) ** 2 * expected.variance
    whole = (outside**2 * reference.bend[None] + kriged) * jnp.maximum(precision, 1)[None]
    return whole - kriged, whole


def constant(reference: Reference) -> Bool[Array, " channels"]:
    """Channels that never moved in the history. Dropped channels are among them."""
    return reference.span == 0


def scatter(reference: Reference, expected: Expectation) -> Float[Array, "rows channels"]:
    """The variance of a healthy row about the manifold."""
    return expected.noise + expected.variance + reference.floor[None] ** 2


def precision(config: Config, reference: Reference, expected: Expectation) -> Array:
    """One over the unit that each residual is measured in."""
    if config.method == "paper":
        square = jnp.broadcast_to(reference.span**2, expected.mean.shape)
    else:
        square = scatter(reference, expected)
    return lax.rsqrt(jnp.where(constant(reference)[None], 1, jnp.maximum(square, 1e-30)))


def standardize(
    reference: Reference,
    residuals: Float[Array, "rows channels"],
    inverse_unit: Float[Array, "rows channels"],
    jump: Float[ArrayLike, "*#channels"] = 0.0,
    rounding: Float[ArrayLike, "*#channels"] = 0.0,
) -> Float[Array, "rows channels"]:
    """Residuals in their units, NaN where missing.

    A constant channel has no noise to measure it by. It counts as 0 within its floor and as `jump`
    beyond, so that a move alarms without drowning the other channels.
    """
    missing = jnp.isnan(residuals)
    residuals = jnp.where(missing, 0, residuals)
    jumps = jnp.full_like(reference.floor, jump) * ~reference.dropped
    moved = jnp.where(
        jnp.abs(residuals) > jnp.atleast_2d(rounding) + reference.floor[None],
        jnp.sign(residuals) * jumps[None],
        0,
    )
    scaled = jnp.where(missing, jnp.nan, jnp.clip(residuals * inverse_unit, -_FARTHEST, _FARTHEST))
    return jnp.where(constant(reference)[None], moved, scaled)
