"""Each channel given the others.

With P the metric's precision matrix and z a standardized residual, channel j departs from what the
others imply by (P·z)ⱼ / Pⱼⱼ. Here that is measured in its own standard deviation, 1/√Pⱼⱼ.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from shelljax.core import _loops
from shelljax.core._gaps import worthwhile
from shelljax.core._reductions import least, row_max, row_sum
from shelljax.core.metric import Metric, whiten_complete

Rows = Float[Array, "rows channels"]
# Beyond this many faulty channels in a row, the rest are judged with what leaks into them.
_MOST_EXPLAINED = 8


def departures(metric: Metric, whitened: Rows) -> Rows:
    """Each channel's departure given all the others."""
    return whiten_complete(metric, whitened) * lax.rsqrt(metric.precision)[None]


def leak(metric: Metric, own: Rows) -> tuple[Rows, Rows]:
    """The whitened rows, and the departures, that come of channels departing by `own` alone."""
    whitened = whiten_complete(metric, own * lax.rsqrt(metric.precision)[None])
    return whitened, departures(metric, whitened)


def explain_away(
    metric: Metric,
    rows: Rows,
    limits: Float[Array, "#rows channels"],
    cap: Float[Array, " channels"],
) -> tuple[Rows, Rows]:
    """The departures with the largest taken out of the others, until no other is over its limit.

    Also returns the departures as they would be had no channel left its `cap`. Healthy rows take
    no turn of the loop. Gradients pass as if the corrections were constants.
    """

    def any_over(left: Array) -> Array:
        return row_max(jnp.abs(left) * (1 / limits)) > 1

    def turn(search: tuple[Array, ...]) -> tuple[Array, ...]:
        count, active, left, own, capped = search
        sizes, channels = jnp.abs(left), left.shape[1]
        position = jnp.arange(channels, dtype=jnp.int32)[None]
        largest = least(jnp.where(sizes == row_max(sizes)[:, None], position, channels - 1))
        chosen = ((position == largest[:, None]) & active[:, None]).astype(left.dtype)
        if worthwhile(fixed, len(left)):
            every = leak(fixed, jnp.eye(channels, dtype=left.dtype))[1]
            coupling = every[largest] * active[:, None]
        else:
            coupling = leak(fixed, chosen)[1]
        more = own + chosen * left
        before, after = (part - jnp.clip(part, -caps, caps) for part in (own, more))
        capped -= coupling * row_sum(after - before)[:, None]
        left -= coupling * jnp.take_along_axis(left, largest[:, None], axis=1)
        return count + 1, any_over(left), left, more, capped

    fixed, given, limits, caps = lax.stop_gradient((metric, rows, limits, cap[None]))
    start = jnp.int32(0), any_over(given), given, jnp.zeros_like(given), given
    _, _, left, own, capped = lax.while_loop(
        lambda s: s[1].any() & (s[0] < _MOST_EXPLAINED), turn, _loops.varying(start)
    )
    tangent = rows - given
    return left + own + tangent, jnp.clip(capped + tangent, -caps, caps)


def due_to(metric: Metric, rows: Rows, channels: Bool[Array, " channels"]) -> Rows:
    """The departures of some channels given the rest alone, and 0 for the rest."""

    def image(own: Array) -> Array:
        return jnp.where(channels[None], leak(metric, own * channels[None])[1], own)

    return cg(image, rows * channels[None], tol=1e-5, maxiter=64)[0]
