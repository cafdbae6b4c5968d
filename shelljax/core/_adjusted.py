"""Regression-adjusted residuals: how far each channel lies from what the others imply.

With P the precision matrix and z a standardized residual, channel j lies (P·z)ⱼ / Pⱼⱼ from its
regression on the others (Hawkins, Technometrics 33, 1991). Here that is measured in its own
standard deviation, 1/√Pⱼⱼ.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from shelljax.core import _loops
from shelljax.core.metric import Metric, whiten_complete

Rows = Float[Array, "rows channels"]
# Beyond this many faulty channels in a row, the rest are scored with what leaks into them.
_MOST_EXPLAINED = 8


def adjust(metric: Metric, whitened: Rows) -> Rows:
    """The regression-adjusted residuals of whitened rows."""
    return whiten_complete(metric, whitened) * lax.rsqrt(metric.precision)[None]


def leak(metric: Metric, own: Rows) -> tuple[Rows, Rows]:
    """The whitened and the adjusted residuals that faults of size `own` give in all channels."""
    whitened = whiten_complete(metric, own * lax.rsqrt(metric.precision)[None])
    return whitened, adjust(metric, whitened)


@jax.jit
def split(metric: Metric, adjusted: Rows, limits: Float[Array, " channels"]) -> tuple[Rows, Rows]:
    """Split adjusted residuals into the channels' `own` faults, and what is `left` without them.

    A fault in one channel leaks into the adjusted residuals of those correlated with it. So the
    largest is taken for a fault and its leak is removed, until no channel is over its limit.
    Then `adjusted` is `left` plus the `leak` of `own`. No gradient passes.
    """
    metric, adjusted, limits = lax.stop_gradient((metric, adjusted, limits))

    def over(left: Rows) -> Bool[Array, "rows 1"]:
        return (jnp.abs(left) > limits[None]).any(axis=1, keepdims=True)

    def remove_largest(search: tuple[Array, ...]) -> tuple[Array, ...]:
        count, own, left = search
        largest = jax.nn.one_hot(jnp.abs(left).argmax(axis=1), left.shape[1], dtype=left.dtype)
        fault = jnp.where(over(left), largest * left, 0)
        return count + 1, own + fault, left - leak(metric, fault)[1]

    start = _loops.varying((jnp.int32(0), jnp.zeros_like(adjusted), adjusted))
    return lax.while_loop(
        lambda search: over(search[2]).any() & (search[0] < _MOST_EXPLAINED), remove_largest, start
    )[1:]


def explain_away(metric: Metric, adjusted: Rows, limits: Float[Array, " channels"]) -> Rows:
    """The adjusted residuals without what faulty channels leak into the others."""
    own, left = split(metric, adjusted, limits)
    return own + left + (adjusted - lax.stop_gradient(adjusted))


def due_to(metric: Metric, adjusted: Rows, channels: Bool[Array, " channels"]) -> Rows:
    """The faults in these `channels` that account for their adjusted residuals, and 0 elsewhere."""

    def image(own: Array) -> Array:
        return jnp.where(channels[None], leak(metric, own * channels[None])[1], own)

    return cg(image, adjusted * channels[None], tol=1e-5, maxiter=64)[0]
