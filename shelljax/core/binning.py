"""Fixed bins over the conditions: the other way to cluster (the paper's section 5).

>>> config = Config(bins=(2,), low=0.0, high=1.0)
>>> state, info = scan(config, init(config, 2), jnp.array([[0.1, 5.0], [0.2, 7.0], [0.9, 9.0]]))
>>> state.mean[:, 1].tolist()
[6.0, 9.0]
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int

from shelljax.core import _loops, _moments
from shelljax.core._moments import Moments as State
from shelljax.core._numerics import floating, ratio
from shelljax.errors import InputError

__all__ = ["Config", "Info", "State", "init", "scan", "step"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Config:
    """A regular grid over the first `len(bins)` columns. Rows beyond it fall in its outer bins.

    Attributes:
        bins: The number of bins along each condition (static).
        low: The grid's lower edges.
        high: The grid's upper edges.
    """

    bins: tuple[int, ...] = field(metadata={"static": True})
    low: Float[ArrayLike, "*#conditions"]
    high: Float[ArrayLike, "*#conditions"]


class Info(NamedTuple):
    """The bin that took the row, or -1 for a row that is not finite and was skipped."""

    cluster: Int[Array, "*rows"]


def init(config: Config, columns: int, dtype: DTypeLike = float) -> State:
    """Empty bins, for rows of this many columns, conditions included."""
    if any(bins < 1 for bins in config.bins):
        raise InputError(f"bins must be at least 1 along each condition, not {config.bins}.")
    if columns < len(config.bins):
        raise InputError(f"columns must include the {len(config.bins)} conditions; got {columns}.")
    return _moments.empty(math.prod(config.bins), columns, dtype)


def scan(config: Config, state: State, rows: Float[Array, "rows columns"]) -> tuple[State, Info]:
    """Add the rows to their bins, as `step` after `step` would. Nothing here is sequential."""
    rows = floating(rows).astype(state.mean.dtype)
    if rows.shape[1:] != state.mean.shape[1:]:
        raise InputError(f"The bins hold {state.mean.shape[1]} columns, but rows is {rows.shape}.")
    low, high = (jnp.full(len(config.bins), edge, rows.dtype) for edge in (config.low, config.high))
    cluster = jnp.zeros(len(rows), jnp.int32)
    for axis, bins in enumerate(config.bins):
        along = ratio(rows[:, axis] - low[axis], high[axis] - low[axis]) * bins
        cluster = cluster * bins + jnp.clip(along, 0, bins - 1).astype(jnp.int32)
    cluster = jnp.where(jnp.isfinite(rows).all(axis=1), cluster, -1)
    added = _moments.of_rows(rows, cluster, len(state.population))
    return _moments.pool(state, added), Info(cluster)


def step(config: Config, state: State, row: Float[Array, " columns"]) -> tuple[State, Info]:
    """Add one row to its bin."""
    return _loops.only_row(scan(config, state, jnp.asarray(row)[None]))
