"""Fill a few missing cells in each row by a direct solve, at the cost of one product.

This is a short cut for `metric.whiten`, which iterates, and takes five times as long for it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from shelljax.core import _loops
from shelljax.core._numerics import dot
from shelljax.core._reductions import least
from shelljax.core.metric import Metric

# With 1 % of 100 channels missing, one row in 300 lacks more than this many.
MOST = 4
# The solve works on W², where float32 errs by 1e-7 of the precision. So this keeps it under 1e-3.
_SHARPEST = 1e4


def suffices(metric: Metric, gaps: Float[Array, " rows"]) -> Bool[Array, " rows"]:
    """Whether `fill` can take each row, with this many missing cells. The metric must be square."""
    return (gaps == 0) | (gaps <= MOST) & (metric.precision < _SHARPEST).all()


def fill(metric: Metric, rows: Float[Array, "rows channels"]) -> Float[Array, "rows channels"]:
    """The rows with each NaN at the value that `metric.whiten` takes for it."""
    missing, channels = jnp.isnan(rows), rows.shape[1]
    known = jnp.where(missing, 0, rows)
    position = jnp.arange(channels, dtype=jnp.int32)[None]
    candidates = jnp.where(missing, position, channels)

    def following(last: Array, _: None) -> tuple[Array, Array]:
        found = least(jnp.where(candidates > last[:, None], candidates, channels))
        return found, found

    none = _loops.varying(jnp.full(len(rows), -1, jnp.int32))
    cells = lax.scan(following, none, length=min(MOST, channels))[1]
    # Slots without a cell point at an extra row and column of zeros, and get a pivot of 1.
    precision = lax.stop_gradient(jnp.pad(dot(metric.factor, metric.factor), (0, 1)))
    pull = dot(lax.stop_gradient(known), precision[:-1])
    block = (
        precision.ravel()
        .at[cells[:, None] * (channels + 1) + cells[None]]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
    target = -jnp.take_along_axis(pull, cells.T, axis=1, mode="promise_in_bounds").T
    slots = jnp.arange(len(cells))[:, None, None]

    def eliminate(slot: Array, system: Array) -> Array:
        row = system[slot]
        row /= jnp.where(row[slot] > 0, row[slot], 1)[None]
        return jnp.where(slots == slot, row[None], system - system[:, slot, None] * row[None])

    values = lax.fori_loop(0, len(cells), eliminate, jnp.concatenate([block, target[:, None]], 1))
    for cell, value in zip(cells, values[:, -1], strict=True):
        known = jnp.where(position == cell[:, None], value[:, None], known)
    return known
