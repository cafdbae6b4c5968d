"""What the baseline expects of each row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import kriging
from shelljax.core._moments import Moments
from shelljax.core._numerics import norm, squared_distances
from shelljax.core._reductions import about_smallest
from shelljax.model.baseline import lags
from shelljax.model.baseline.lags import Delay, Lags
from shelljax.model.preprocess import Rows


class Baseline(NamedTuple):
    """A Gaussian process through the history's clusters, and the noise about it.

    Attributes:
        clusters: Each cluster's conditions, followed by its responses.
        manifold: The steady state, kriged through them.
        lags: How responses trail the conditions, or None if no channel does.
        scales: Factors that turn conditions into weighted ranges, the unit of all distances here.
        extent: How far the history's rows usually lie from their clusters.
        noise: The variance of the noise near each cluster.
        floor: The least noise of each channel, as a standard deviation.
        span: The range of each channel in the history.
        dropped: Channels with too few readings to be scored.
        unseen: Channels that have no readings near a cluster, and are not scored there.
        cluster_boost: With `channel_boost`, it turns kriging's variance into the bootstrap's.
        edge: The distance from a cluster at which extrapolation begins. If it is infinite there is
            no extrapolation allowance, and rows out of reach are not scored.
        bend: The variance that a row is allowed for each squared range beyond the edge.
        former: How far the normal lay from the manifold before a change was accepted, if any was.
        bias: The variance of the manifold's error, if it was borrowed from other machines.
    """

    clusters: Moments
    manifold: kriging.Manifold
    lags: Lags | None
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
    former: Float[Array, "clusters channels"] | None = None
    bias: Float[Array, "clusters channels"] | None = None

    @property
    def constant(self) -> Bool[Array, " channels"]:
        """Channels that never moved in the history. Dropped channels are among them."""
        return self.span == 0


class Expected(NamedTuple):
    """What a healthy machine reads in each row.

    Attributes:
        mean: The expected value.
        variance: The variance of that estimate.
        noise: The variance of a reading about the true value.
        remoteness: The distance to the nearest cluster.
        cluster: Which cluster that is.
        delay: The parts of `mean` and of `noise` that are due to lags, if the baseline has any.
        bias: The part of `noise` that is due to a borrowed baseline.
        former: The part of `mean` that is due to a return to the level before an accepted change.
    """

    mean: Float[Array, "*rows channels"]
    variance: Float[Array, "*rows channels"]
    noise: Float[Array, "*rows channels"]
    remoteness: Float[Array, "*rows"]
    cluster: Int[Array, "*rows"]
    delay: Delay | None = None
    bias: Float[Array, "*rows channels"] | None = None
    former: Float[Array, "*rows channels"] | None = None

    @property
    def shift(self) -> Float[Array, "*rows channels"] | float:
        """What the lags and any `former` level add to the manifold."""
        lagging = 0.0 if self.delay is None else self.delay.shift
        return lagging if self.former is None else lagging + self.former

    @property
    def lasting(self) -> Float[Array, "*rows channels"] | float:
        """The part of `noise` that does not average out: an unknown past, and any `bias`."""
        unsettled = 0.0 if self.delay is None else self.delay.variance
        return unsettled if self.bias is None else unsettled + self.bias


def init(baseline: Baseline) -> lags.State | None:
    """Nothing is known of the conditions before the first row."""
    return None if baseline.lags is None else lags.init(baseline.lags)


def scan(
    baseline: Baseline, state: lags.State | None, rows: Rows
) -> tuple[lags.State | None, Expected]:
    """The steady state at each row's conditions, plus what the conditions before it add."""
    steady = at(baseline, rows.conditions)
    if baseline.lags is None or state is None:
        return state, steady
    state, past = lags.scan(baseline.lags, state, rows)
    delay = lags.delay(baseline.lags, past)
    mean, noise = steady.mean + delay.shift, steady.noise + delay.variance
    return state, steady._replace(mean=mean, noise=noise, delay=delay)


def at(baseline: Baseline, conditions: Float[Array, "rows conditions"]) -> Expected:
    """What a healthy machine settles to at these conditions."""
    mean, variance = kriging.predict_channels(baseline.manifold, conditions)
    cluster, remoteness = nearest_of(baseline, conditions)
    variance *= baseline.cluster_boost[cluster][:, None] * baseline.channel_boost[None]
    noise = baseline.noise.at[cluster].get(mode="promise_in_bounds", wrap_negative_indices=False)
    if baseline.bias is None:
        return Expected(mean, variance, noise, remoteness, cluster)
    bias = near(baseline.bias, cluster)
    return Expected(mean, variance, noise + bias, remoteness, cluster, bias=bias)


def near(table: Float[Array, "clusters channels"], cluster: Int[Array, " rows"]) -> Array:
    """Each row's line of `former` or `bias`. Those may lack clusters that other assets have."""
    return table.at[cluster].get(mode="fill", fill_value=0)


def scatter(baseline: Baseline, expected: Expected) -> Float[Array, "rows channels"]:
    """The variance of a healthy reading about its expected value, within the history's range."""
    return expected.noise + expected.variance + baseline.floor[None] ** 2


def nearest(
    centroids: Float[Array, "clusters conditions"],
    used: Bool[Array, " clusters"],
    scales: Float[Array, " conditions"],
    conditions: Float[Array, "rows conditions"],
) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
    """Each row's nearest cluster, and the distance to it."""
    squares = squared_distances(*lax.stop_gradient((conditions, centroids.T, scales)))
    index = about_smallest(jnp.where(used[None], squares, jnp.inf))
    distance = norm((conditions - centroids[index]) * scales[None])
    return index, jnp.where(used[index], distance, jnp.inf)


def nearest_of(
    baseline: Baseline, conditions: Float[Array, "rows conditions"]
) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
    """`nearest` among a baseline's clusters."""
    manifold = baseline.manifold
    return nearest(manifold.centroids, manifold.share > 0, baseline.scales, conditions)
