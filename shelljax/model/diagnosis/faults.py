"""Known faults as one asset sees them: how much each row shows of each, and how like it is."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from shelljax.core._numerics import dot, ratio, sqrt
from shelljax.core.shell import Shell
from shelljax.model._config import Config
from shelljax.model.charts.protocol import Limit
from shelljax.model.residuals import Residuals

# A signature is a mean and up to seven directions in which the fault's rows vary.
AXES = 8
# What is summed over an event for each fault: a weight, the excess of the squared length, and along
# each axis the value and the excess of its square.
SUMS = 2 + 2 * AXES
# All the known faults together may add this share to the false alarms.
_SHARE = 0.25
# A row weighs less in an event once it is five times as long as the fault's own: it may be garbage.
_WILD = 25.0


class Faults(NamedTuple):
    """Signatures in the whitened channels times `scale`, where healthy noise is of size 1 or less.

    Attributes:
        axes: Orthonormal directions, or zeros.
        sizes: The mean square that the fault adds along each.
        mean: Its mean along each.
        noise: A healthy row's mean square along each.
        healthy: A healthy row's squared length.
        caution: How much wider the shell is than Gaussian noise would make it.
        mewma: The filter that gives the MEWMA's deviations towards the mean.
    """

    scale: Float[Array, "faults channels"]
    axes: Float[Array, "faults axes channels"]
    sizes: Float[Array, "faults axes"]
    mean: Float[Array, "faults axes"]
    noise: Float[Array, "faults axes"]
    healthy: Float[Array, " faults"]
    caution: Float[Array, " faults"]
    mewma: Float[Array, "faults channels"]


def none(channels: int, dtype: DTypeLike) -> Faults:
    """No fault is known."""
    shapes = (channels,), (AXES, channels), (AXES,), (AXES,), (AXES,), (), (), (channels,)
    return Faults(*(jnp.zeros((0, *shape), dtype) for shape in shapes))


def _discounted(deviates: Float[Array, "rows faults"]) -> Float[Array, " rows"]:
    """The largest, lowered so that noise takes it past any limit only `_SHARE` times as often."""
    toll = 2 * jnp.log(jnp.asarray(deviates.shape[1] / _SHARE, deviates.dtype))
    largest = jnp.maximum(deviates.max(axis=1), 1e-3)
    return largest - toll / (largest + sqrt(largest**2 - toll))


def _as_distance(shell: Shell, deviates: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """The distance that is as rare on this shell, whose skew is its thickness over its radius."""
    skew = jnp.minimum(ratio(shell.half_thickness, shell.radius), 1)
    # Cornish and Fisher's first term. Far out, where it no longer holds, no limit lies.
    added = skew / 6 * (jnp.clip(deviates, 0, 6) ** 2 - 1)
    return shell.radius + shell.half_thickness * (deviates + added)


def _along(faults: Faults, whitened: Array) -> Float[Array, "rows faults axes"]:
    count, channels = faults.scale.shape
    filters = (faults.axes * faults.scale[:, None]).reshape(count * AXES, channels)
    return dot(whitened, filters.T).reshape(len(whitened), count, AXES)


def _deviates(faults: Faults, whitened: Array) -> Float[Array, "rows faults"]:
    """How strongly each row shows each fault, as a standard normal deviate."""
    along = _along(faults, whitened)
    size, steady = faults.sizes.sum(axis=1), jnp.sum(faults.mean**2, axis=1)

    # A fault that keeps to its mean gets a matched filter, and one that swings a weighted square.
    matched = ratio(
        jnp.sum(along * faults.mean[None], axis=2),
        sqrt(jnp.sum(faults.mean**2 * faults.noise, axis=1))[None],
    )
    gains = faults.sizes / (1 + faults.sizes)
    usual, squares = (jnp.sum((gains * faults.noise) ** power, axis=1) for power in (1, 2))
    # Wilson and Hilferty: the cube root of a chi-square over its mean is near normal.
    variance = 2 / 9 * ratio(squares, usual**2)
    root = jnp.cbrt(ratio(jnp.sum(gains[None] * along**2, axis=2), usual[None]) + 1e-30)
    swinging = ratio(root - 1 + variance[None], sqrt(variance)[None])
    return ratio(jnp.where((2 * steady > size)[None], matched, swinging), faults.caution[None])


def heighten(
    config: Config,
    faults: Faults | None,
    rows: Residuals,
    traces: Mapping[str, Any],
    limits: Mapping[str, Limit],
) -> dict[str, Any]:
    """The traces, with the T² and the MEWMA raised where they look like a known fault."""
    traces = dict(traces)
    if faults is None or not len(faults.scale):
        return traces
    deviates = {"mewma": dot(traces["mewma"].average, faults.mewma.T)}
    # When rows are compared with the recent ones, a change that lasts is for the MEWMA alone.
    if config.reference == "history":
        deviates["hotelling"] = _deviates(faults, rows.whitened)
    for name, each in deviates.items():
        earned = _as_distance(limits[name].shell, _discounted(each))
        traces[name] = traces[name]._replace(statistic=jnp.maximum(traces[name].statistic, earned))
    return traces


def likeness(faults: Faults, whitened: Array) -> Float[Array, "rows faults sums"]:
    """What each row adds to the `SUMS` by which an event is matched with each fault."""
    along, square = _along(faults, whitened), dot(whitened**2, (faults.scale**2).T)
    own = faults.sizes.sum(axis=1) + faults.healthy
    weight = jnp.minimum(_WILD * own[None] / (square + 1e-20), 1)
    parts = jnp.ones_like(square)[..., None], (square - faults.healthy[None])[..., None]
    return weight[..., None] * jnp.concatenate([*parts, along, along**2 - faults.noise[None]], 2)
