"""The dynamic clusterer of the paper's addendum: a fixed number of clusters over a stream.

A row joins the nearest cluster. If it is farther than `dmax` from all of them, and two clusters
are closer to each other than that, those two fuse and the row starts a new one. Each cluster's
population, mean and variance are always those of the rows that ended in it.

>>> config = Config(clusters=2, mask=(True, False))
>>> rows = jnp.array([[0.0, 5.0], [0.1, 7.0], [1.0, 9.0]])
>>> state, info = scan(config, init(config), rows)
>>> state.population.tolist(), state.mean[:, 1].tolist()
([2, 1], [6.0, 9.0])
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int

from shelljax.core import _assignment, _loops, _moments
from shelljax.core._assignment import Decision as Info
from shelljax.core._numerics import dot, floating, ratio, sqrt
from shelljax.core._reductions import row_sum
from shelljax.errors import InputError

__all__ = ["Config", "Info", "State", "dmax", "init", "labels", "scan", "step"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Config:
    """The clusterer's settings. `clusters` and `mask` are static, the others traced.

    Attributes:
        clusters: The number of slots (the paper's `kmax`).
        mask: For each column, whether it counts in distances (eq. A-1). Usually the conditions;
            add a response to tell internal states apart.
        cdist: `dmax` in units of the clusters' root-mean-square radius.
        weights: A factor on each masked column.
        normalize: Divide each masked column by the range seen so far.
        in_use: Use only this many slots, so that assets under one `vmap` can differ. It must not
            change during a stream.
    """

    clusters: int = field(metadata={"static": True})
    mask: tuple[bool, ...] = field(metadata={"static": True})
    cdist: ArrayLike = 1.5
    weights: Float[ArrayLike, "*#masked"] = 1.0
    normalize: ArrayLike = True
    in_use: ArrayLike | None = None


class State(NamedTuple):
    """The clusters: the paper's `p`, `C` and `V`, and what the next decision needs.

    `low` and `high` bound the masked columns, `searches` counts the pair searches (figure 4), and
    `clearance` lets a search skip clusters. It holds for the weights that it was built with, and is
    not a stable interface.
    """

    population: Int[Array, " clusters"]
    mean: Float[Array, "clusters columns"]
    variance: Float[Array, "clusters columns"]
    low: Float[Array, " masked"]
    high: Float[Array, " masked"]
    searches: Int[Array, ""]
    clearance: Float[Array, " clusters"]


def init(config: Config, dtype: DTypeLike = float) -> State:
    """A clusterer whose slots are all free."""
    if config.clusters < 1:
        raise InputError(f"clusters must be at least 1, not {config.clusters}.")
    masked = sum(map(bool, config.mask))
    return State(
        *_moments.empty(config.clusters, len(config.mask), dtype),
        low=jnp.full(masked, jnp.inf, dtype),
        high=jnp.full(masked, -jnp.inf, dtype),
        searches=jnp.zeros((), jnp.int32),
        clearance=jnp.zeros(config.clusters, dtype),
    )


def _masked(config: Config, rows: Float[Array, "rows columns"]) -> Float[Array, "rows masked"]:
    chosen = [column for column, counts in enumerate(config.mask) if counts]
    if chosen == list(range(len(chosen))):
        return rows[:, : len(chosen)]
    return rows[:, jnp.array(chosen)]


def _rules(config: Config, state: State) -> _assignment.Rules:
    slots = config.clusters if config.in_use is None else config.in_use
    return _assignment.Rules(
        slots=jnp.clip(jnp.asarray(slots, jnp.int32), 1, config.clusters),
        cdist=jnp.asarray(config.cdist, state.mean.dtype),
        weights=jnp.abs(jnp.full_like(state.low, config.weights)),
        normalize=jnp.asarray(config.normalize, bool),
    )


def _scatter(config: Config, state: State) -> Float[Array, " masked"]:
    return dot(state.population.astype(state.mean.dtype), _masked(config, state.variance))


def dmax(config: Config, state: State) -> Float[Array, ""]:
    """The distance beyond which a row calls for a pair search (step 10 of the addendum)."""
    rules = _rules(config, state)
    scale = _assignment.scales(rules, state.low, state.high)
    spread = ratio(jnp.sum(_scatter(config, state) * scale**2), state.population.sum())
    return rules.cdist * sqrt(spread)


def labels(config: Config, infos: Info) -> Int[Array, " rows"]:
    """The cluster that each row of a scan ended in, after later fusions; -1 if it was skipped."""
    return _assignment.trace_back(jnp.arange(config.clusters, dtype=jnp.int32), infos)[1]


def scan(config: Config, state: State, rows: Float[Array, "rows columns"]) -> tuple[State, Info]:
    """Cluster the rows, as `step` after `step` would.

    Only the decisions are sequential; the moments of all columns are added up afterwards.
    Gradients reach the means and variances, with the decisions held fixed.
    """
    rows = floating(rows).astype(state.mean.dtype)
    if rows.ndim != 2 or rows.shape[1] != len(config.mask):
        raise InputError(f"The mask covers {len(config.mask)} columns, but rows is {rows.shape}.")
    return _scan(config, state, rows)


@_loops.in_turn
def _scan(config: Config, state: State, rows: Float[Array, "rows columns"]) -> tuple[State, Info]:
    # x - x is 0 for a finite x and NaN otherwise; a sum of those vectorizes better than `all`.
    valid = ~jnp.isnan(jax.lax.stop_gradient(row_sum(rows - rows)))
    sketch = _assignment.Sketch(
        _masked(config, state.mean).T,
        state.population,
        state.clearance,
        _scatter(config, state),
        state.low,
        state.high,
        state.population.sum(dtype=jnp.int32),
    )
    points = jnp.where(valid[:, None], _masked(config, rows), 0)
    sketch, infos = _assignment.decide(
        *jax.lax.stop_gradient((_rules(config, state), sketch, points, valid))
    )
    ends, ended_in = _assignment.trace_back(jnp.arange(config.clusters, dtype=jnp.int32), infos)
    moments = _moments.pool(
        _moments.regroup(_moments.Moments(*state[:3]), ends, config.clusters),
        _moments.of_rows(rows, ended_in, config.clusters),
    )
    searches = state.searches + infos.searched.sum(dtype=jnp.int32)
    return State(*moments, sketch.low, sketch.high, searches, sketch.clearance), infos


def step(config: Config, state: State, row: Float[Array, " columns"]) -> tuple[State, Info]:
    """Cluster one row."""
    return _loops.only_row(scan(config, state, jnp.asarray(row)[None]))
