"""Cluster a history by its conditions, and measure where its rows lie among the clusters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _coverage, _moments, binning, clusterer
from shelljax.core._numerics import leave_out, masked_mean, ratio, squared_distances
from shelljax.model import _config
from shelljax.model._config import Config
from shelljax.model._folds import FOLDS, in_folds, in_time_order
from shelljax.model.baseline import prediction
from shelljax.model.preprocess.wild import extent


class Layout(NamedTuple):
    """`labels` is the cluster that each row joined, and `near` the one that ended nearest to it.

    `remoteness` is the distance to the nearest that another fold knows. `scales` and `extent` are
    as in a `Baseline`. `spacings` holds the centroids' squared distances, in units of the usual
    one between neighbours.
    """

    labels: Int[Array, "folds rows"]
    near: Int[Array, "folds rows"]
    remoteness: Float[Array, "folds rows"]
    used: Bool[Array, " clusters"]
    spacings: Float[Array, "clusters clusters"]
    scales: Float[Array, " conditions"]
    extent: Float[Array, ""]


def fold_totals(values: Array, labels: Int[Array, "folds rows"], slots: int) -> Array:
    """Sums by fold and cluster."""
    return jax.vmap(lambda rows, cluster: _moments.totals(rows, cluster, slots))(values, labels)


def _labels(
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


def find(
    config: Config,
    conditions: Float[Array, "folds rows conditions"],
    valid: Bool[Array, "folds rows"],
    slots: int,
) -> Layout:
    """Cluster the rows, and measure the clusters."""
    labels = _labels(config, conditions, valid, slots)
    low, high = extent(conditions, valid)
    scales = ratio(jnp.full_like(low, config.condition_weights), high - low)
    counts = fold_totals(jnp.ones(labels.shape, conditions.dtype), labels, slots)
    population = counts.sum(axis=0)
    centroids = ratio(fold_totals(conditions, labels, slots).sum(axis=0), population[:, None])
    used = population > 0
    nearest = jax.vmap(prediction.nearest, (None, 0, None, 0))
    near, remoteness = nearest(centroids, jnp.tile(used, (FOLDS, 1)), scales, conditions)
    _, unseen_by = nearest(centroids, leave_out(counts)[:FOLDS] > 0, scales, conditions)
    apart = squared_distances(centroids, centroids.T, scales)
    return Layout(
        labels,
        near,
        jnp.where(jnp.isfinite(unseen_by), unseen_by, remoteness),
        used,
        _coverage.in_spacings(apart, used),
        scales,
        jnp.sqrt(masked_mean(remoteness**2, valid)),
    )
