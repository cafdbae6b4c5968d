"""A history laid out in folds of contiguous blocks, and its clusters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import binning, clusterer
from shelljax.core._numerics import quantiles
from shelljax.core._reductions import row_sum, sort_kept
from shelljax.model import _config
from shelljax.model._config import Config

FOLDS = 5
_BLOCKS_PER_FOLD = 6
BLOCKS = FOLDS * _BLOCKS_PER_FOLD
# Larger magnitudes are a sensor's garbage. They are clipped, so that their squares stay finite.
HUGE = 1e12


class History(NamedTuple):
    """Rows dealt to folds, block by block. `source` is each row's place in the input."""

    conditions: Float[Array, "folds rows conditions"]
    responses: Float[Array, "folds rows channels"]
    valid: Bool[Array, "folds rows"]
    source: Int[Array, "folds rows"]


def in_time_order(folded: Array) -> Array:
    """Undo the dealing: (folds, rows, ...) to (rows, ...), with the padding left in place."""
    blocks = folded.reshape(
        FOLDS, _BLOCKS_PER_FOLD, folded.shape[1] // _BLOCKS_PER_FOLD, *folded.shape[2:]
    )
    return blocks.swapaxes(0, 1).reshape(FOLDS * folded.shape[1], *folded.shape[2:])


def in_folds(rows: Array) -> Array:
    """The inverse of `in_time_order`."""
    blocks = rows.reshape(
        _BLOCKS_PER_FOLD, FOLDS, len(rows) // (FOLDS * _BLOCKS_PER_FOLD), *rows.shape[1:]
    )
    return blocks.swapaxes(0, 1).reshape(FOLDS, len(rows) // FOLDS, *rows.shape[1:])


def clean(
    conditions: Float[Array, "rows conditions"], responses: Float[Array, "rows channels"]
) -> tuple[Float[Array, "rows conditions"], Float[Array, "rows channels"], Bool[Array, " rows"]]:
    """Finite conditions, responses that are finite or NaN, and which rows can be judged."""
    known = jnp.isfinite(conditions)
    read = jnp.isfinite(responses)
    responses = jnp.where(read, jnp.clip(responses, -HUGE, HUGE), jnp.nan)
    present = known.all(axis=1) & (row_sum(read.astype(jnp.int32)) > 0)
    return jnp.where(known, jnp.clip(conditions, -HUGE, HUGE), 0), responses, present


def plausible(conditions: Float[Array, "rows conditions"], present: Bool[Array, " rows"]) -> Array:
    """Rows without a wild condition, which would squeeze all others into one cluster.

    A visit of three rows or more may be a rare regime, so it is allowed much further out.
    """

    def within(column: Array) -> Array:
        shares = jnp.array([0.02, 0.98], column.dtype)
        low, high = quantiles(sort_kept(column, present), present.sum(), shares)
        span = jnp.where(high > low, high - low, HUGE / 8e6)
        outside = jnp.where(present, jnp.maximum(low - column, column - high) / span, 0)
        far = jnp.pad(outside > 0.25, 2)
        inner = far[:-2] & far[1:-1] & far[2:]
        return outside <= jnp.where(inner[:-2] | inner[1:-1] | inner[2:], 8, 1)

    return present & jax.vmap(within, 1)(conditions).all(axis=0)


def deal(conditions: Array, responses: Array, usable: Bool[Array, " rows"]) -> History:
    """Deal the usable rows to the folds. Unusable rows and padding do not affect the blocks."""
    length = -(-len(usable) // BLOCKS)
    count = usable.sum(dtype=jnp.int32)
    block = jnp.arange(BLOCKS + 1, dtype=jnp.int32)
    edges = block * (count // BLOCKS) + block * (count % BLOCKS) // BLOCKS
    rank = edges[:-1, None] + jnp.arange(length, dtype=jnp.int32)[None]
    valid = in_folds((rank < edges[1:, None]).ravel())
    source = in_folds(jnp.nonzero(usable, size=len(usable))[0].astype(jnp.int32)[rank].ravel())
    return History(
        jnp.where(valid[..., None], conditions[source], 0),
        jnp.where(valid[..., None], responses[source], jnp.nan),
        valid,
        source,
    )


def extent(values: Float[Array, "... columns"], keep: Bool[Array, "..."]) -> tuple[Array, Array]:
    """Each column's least and greatest kept value, NaN aside; 0 for a column without any."""
    axes = tuple(range(keep.ndim))
    keep = keep[..., None] & ~jnp.isnan(values)
    low, high = (
        values.min(axes, where=keep, initial=HUGE),
        values.max(axes, where=keep, initial=-HUGE),
    )
    return jnp.where(low <= high, low, 0), jnp.where(low <= high, high, 0)


def cluster(
    config: Config,
    conditions: Float[Array, "folds rows conditions"],
    valid: Bool[Array, "folds rows"],
    slots: int,
) -> Int[Array, "folds rows"]:
    """Each row's cluster, or -1 for padding."""
    conditions = jnp.where(valid[..., None], conditions, jnp.nan)
    rows = in_time_order(conditions)
    columns = rows.shape[1]
    if columns == 0:
        return jnp.where(valid, 0, -1).astype(jnp.int32)
    if config.bins is not None:
        grid = binning.Config((config.bins,) * columns, *extent(conditions, valid))
        return in_folds(
            binning.scan(grid, binning.init(grid, columns, rows.dtype), rows)[1].cluster
        )
    automatic = jnp.maximum(valid.sum() // _config.ROWS_PER_CLUSTER, _config.FEWEST_CLUSTERS)
    setup = clusterer.Config(
        slots,
        (True,) * columns,
        weights=config.condition_weights,
        in_use=automatic if config.clusters is None else None,
    )
    _, infos = clusterer.scan(setup, clusterer.init(setup, rows.dtype), rows)
    return in_folds(clusterer.labels(setup, infos))
