"""The extrapolation allowance: extra variance for rows beyond the history's conditions.

Kriging assumes that the manifold bends outside the history as it does inside, and machines often
do not. So the further out a row lies, the further its readings may stray without an alarm.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from shelljax.core._numerics import dot, quantiles, ratio
from shelljax.core._reductions import sort_kept
from shelljax.model._config import Config
from shelljax.model.baseline import prediction
from shelljax.model.baseline.prediction import Baseline, Expected

# The history ends where this share of held-out rows is nearer to a cluster. The rest straggle.
_INSIDE = 0.99
# A straight line strays by √12 of its standard deviations over one range.
_STRAY = 12**0.5
# Conditions this many ranges from the history are a sensor's garbage.
_ABSURD = 100
# What float32 can lose of a constant, as a share of it, when it averages a long history of it.
_AVERAGING = 1e-4


def fit(
    baseline: Baseline, remoteness: Float[Array, " rows"], keep: Bool[Array, " rows"]
) -> Baseline:
    """The baseline with its `edge` and `bend`.

    `remoteness` is that of held-out rows, so the edge lies as far out as the limits have been
    tried. A channel may stray, over one range, by as much as it moves across the history.
    """
    share, means = baseline.manifold.share, baseline.clusters.mean[:, len(baseline.scales) :]
    moved = dot(share, (means - dot(share, means)[None]) ** 2)
    edge = quantiles(sort_kept(remoteness, keep), keep.sum(), jnp.asarray(_INSIDE, moved.dtype))
    return baseline._replace(edge=edge, bend=_STRAY**2 * moved)


def allowance(
    baseline: Baseline, expected: Expected, precision: Float[Array, " channels"]
) -> tuple[Float[Array, "rows channels"], Float[Array, "rows channels"]]:
    """The variance that rows beyond the edge are allowed on top of their usual scatter.

    The second result is all their variance that is an error of extrapolation, kriging's own
    included. Such errors do not share the noise's correlations, so whitening magnifies them, and
    they are allowed for by each channel's `precision`.
    """
    outside = jnp.clip(expected.remoteness - baseline.edge, 0, 1e6)[:, None]
    kriged = jnp.minimum(ratio(outside, baseline.edge), 1) ** 2 * expected.variance
    whole = (outside**2 * baseline.bend[None] + kriged) * jnp.maximum(precision, 1)[None]
    return whole - kriged, whole


def scatter(
    baseline: Baseline, expected: Expected, precision: Float[Array, " channels"]
) -> Float[Array, "rows channels"]:
    """The variance of a healthy reading about its expected value, the allowance included."""
    return prediction.scatter(baseline, expected) + allowance(baseline, expected, precision)[0]


def out_of_reach(config: Config, baseline: Baseline, expected: Expected) -> Bool[Array, " rows"]:
    """Rows whose conditions are further from the history than the settings call familiar."""
    return expected.remoteness > config.reach + 3 * baseline.extent


def moved(
    config: Config, baseline: Baseline, conditions: Array, tolerance: Array | None
) -> Bool[Array, "rows conditions"]:
    """Conditions that were constant in the history, and now are not. Nothing is known of them."""
    constant = (baseline.scales == 0) & jnp.greater(config.condition_weights, 0)
    centre = baseline.manifold.centre
    slack = _AVERAGING * jnp.abs(centre) + (0 if tolerance is None else tolerance)
    return constant[None] & (jnp.abs(conditions - centre[None]) > slack[None])


def unscorable(config: Config, baseline: Baseline, expected: Expected) -> Bool[Array, " rows"]:
    """Rows out of reach for which no allowance can be made."""
    hopeless = jnp.isinf(baseline.edge) | (expected.remoteness > _ABSURD)
    return out_of_reach(config, baseline, expected) & hopeless
