"""Steps 5 to 10 of the paper's addendum, one row at a time. Only the masked columns enter here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops
from shelljax.core._numerics import ratio, squared_distances
from shelljax.core._reductions import smallest


class Rules(NamedTuple):
    slots: Int[Array, ""]
    cdist: Float[Array, ""]
    weights: Float[Array, " masked"]
    normalize: Bool[Array, ""]


class Sketch(NamedTuple):
    """The clusters as the decisions see them. `scatter` sums squared deviations over all rows.

    Only `cpu.py` keeps a `clearance`. The other forms set it to 0, which promises nothing.
    """

    centroids: Float[Array, "masked clusters"]
    population: Int[Array, " clusters"]
    clearance: Float[Array, " clusters"]
    scatter: Float[Array, " masked"]
    low: Float[Array, " masked"]
    high: Float[Array, " masked"]
    seen: Int[Array, ""]


class Decision(NamedTuple):
    """What became of one row. A row that is not finite is skipped: its cluster is -1.

    Attributes:
        cluster: The slot that took the row.
        fused_into: The slot that took over that slot's earlier rows, or -1 if none fused.
        distance: The distance to the nearest cluster (the paper's `sdrc`); 0 while slots are free.
        searched: Whether that distance passed `dmax`, so that the closest pair was looked for.
    """

    cluster: Int[Array, "*rows"]
    fused_into: Int[Array, "*rows"]
    distance: Float[Array, "*rows"]
    searched: Bool[Array, "*rows"]


def scales(rules: Rules, low: Array, high: Array) -> Float[Array, "*rows masked"]:
    """What each masked column is multiplied by in a distance."""
    weights = jnp.broadcast_to(rules.weights, low.shape)
    return jnp.where(rules.normalize, ratio(weights, jnp.maximum(high - low, 0)), weights)


def dmax(rules: Rules, scatter: Float[Array, "*rows"], seen: Int[Array, "*rows"]) -> Array:
    """The distance that calls for a pair search, from the scaled scatter of all columns."""
    return rules.cdist * jnp.sqrt(scatter / jnp.maximum(seen, 1).astype(scatter.dtype))


def get(array: Array, index: Int[Array, ""], axis: int = -1) -> Array:
    """One slice, without the test for a negative index that a loop would pay for in every turn."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Int[Array, ""], value: Array) -> Array:
    """The array with one slice along its last axis replaced."""
    return lax.dynamic_update_index_in_dim(array, value, index, -1, allow_negative_indices=False)


def gaps(sketch: Sketch, scale: Float[Array, " masked"]) -> Float[Array, "clusters clusters"]:
    """The distance of each pair of clusters, above the diagonal. All else is infinite."""
    slots, used = jnp.arange(len(sketch.population)), sketch.population > 0
    pairs = used[:, None] & used[None] & (slots[:, None] < slots[None])
    squares = squared_distances(sketch.centroids.T, sketch.centroids, scale)
    return jnp.where(pairs, jnp.sqrt(squares), jnp.inf)


def closest_pair(sketch: Sketch, scale: Array, below: Array) -> tuple[Array, Array, Array]:
    """The closest two slots if they are nearer than `below`, else -1; and the new clearances."""
    apart = gaps(sketch, scale).ravel()
    pair = apart.argmin().astype(jnp.int32)
    kept, freed = (
        jnp.where(apart[pair] < below, slot, -1) for slot in divmod(pair, len(sketch.population))
    )
    return kept, freed, jnp.zeros_like(sketch.clearance)


def absorb(sketch: Sketch, point: Array, decision: Decision) -> Sketch:
    """The clusters once a decision is carried out."""
    valid, fused, dtype = decision.cluster >= 0, decision.fused_into >= 0, point.dtype
    # A row that joins a cluster and a cluster that fuses with another are the same update.
    source = jnp.maximum(decision.cluster, 0)
    target = jnp.where(fused, decision.fused_into, source)
    joining = jnp.where(fused, get(sketch.population, source), valid.astype(jnp.int32))
    resident, centroid = get(sketch.population, target), get(sketch.centroids, target)
    shift = jnp.where(fused, get(sketch.centroids, source), point) - centroid
    move = shift * (joining.astype(dtype) / jnp.maximum(resident + joining, 1).astype(dtype))

    slots = jnp.arange(len(sketch.population))
    merged, restarted = slots == target, fused & (slots == source)
    centroids = jnp.where(merged[None], (centroid + move)[:, None], sketch.centroids)
    population = jnp.where(merged, resident + joining, sketch.population)
    return sketch._replace(
        centroids=jnp.where(restarted[None], point[:, None], centroids),
        population=jnp.where(restarted, 1, population),
        scatter=sketch.scatter + resident.astype(dtype) * move * shift,
        seen=sketch.seen + valid.astype(jnp.int32),
    )


def step(
    rules: Rules,
    sketch: Sketch,
    row: tuple[Float[Array, " masked"], Bool[Array, ""]],
    search: Callable[[Sketch, Array, Array], tuple[Array, Array, Array]] = closest_pair,
) -> tuple[Sketch, Decision]:
    """Decide for one row, and carry that out."""
    point, valid = row
    low = jnp.where(valid, jnp.minimum(sketch.low, point), sketch.low)
    high = jnp.where(valid, jnp.maximum(sketch.high, point), sketch.high)
    scale, filling = scales(rules, low, high), sketch.seen < rules.slots

    squares = squared_distances(point, sketch.centroids, scale)
    nearest, square = smallest(jnp.where(sketch.population == 0, jnp.inf, squares))
    distance = jnp.where(valid & ~filling, jnp.sqrt(square), 0)
    searched = distance > dmax(rules, jnp.sum(sketch.scatter * scale * scale), sketch.seen)
    kept, freed, clearance = search(sketch, scale, jnp.where(searched, distance, 0))

    cluster = jnp.where(kept >= 0, freed, jnp.where(filling, sketch.seen, nearest))
    decision = Decision(jnp.where(valid, cluster, -1), kept, distance, searched)
    sketch = sketch._replace(low=low, high=high, clearance=clearance)
    return absorb(sketch, point, decision), decision


def decide(
    rules: Rules, sketch: Sketch, points: Float[Array, "rows masked"], valid: Bool[Array, " rows"]
) -> tuple[Sketch, Decision]:
    """`step`, row after row. Points that are not valid must still be finite."""
    return lax.scan(partial(step, rules), _loops.varying(sketch), (points, valid))


def trace_back(
    slots: Int[Array, " clusters"], decisions: Decision
) -> tuple[Int[Array, " clusters"], Int[Array, " rows"]]:
    """Where the earlier contents of each slot, and each row, are after all the fusions."""

    def undo(ends: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        cluster, fused_into = row
        slot = jnp.maximum(cluster, 0)
        label = jnp.where(cluster >= 0, get(ends, slot), -1)
        return put(ends, slot, get(ends, jnp.where(fused_into >= 0, fused_into, slot))), label

    return lax.scan(
        undo, _loops.varying(slots), (decisions.cluster, decisions.fused_into), reverse=True
    )
