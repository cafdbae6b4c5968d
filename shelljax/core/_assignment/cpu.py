"""The plain decisions, as a CPU takes them fastest.

Most rows just join their nearest cluster. A lean loop takes those, and stops at any other row,
which gets the plain step.

The search for the closest pair is exact, but it seldom measures more than a few clusters. Each
cluster keeps a `clearance`, such that any two clusters are at least the mean of their clearances
apart. A centroid that moves by δ loses 2δ of it, which costs nothing to note. A search measures
only clusters whose clearance is below the best distance found so far, and restores theirs.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops
from shelljax.core._assignment import plain
from shelljax.core._assignment.plain import Decision, Rules, Sketch, get, put
from shelljax.core._numerics import squared_distances
from shelljax.core._reductions import about_smallest, clearly_smallest, row_min, row_sums, smallest

# The clearance of a cluster that has not been measured yet.
_UNKNOWN = -1e30


def _closest_pair(
    rules: Rules, sketch: Sketch, scale: Array, below: Array
) -> tuple[Array, Array, Array]:
    """`plain.closest_pair`, by way of the clearances."""
    slots = jnp.arange(len(sketch.population), dtype=jnp.int32)
    vacant = sketch.population == 0

    def apart_from(slot: Array) -> Array:
        squares = squared_distances(get(sketch.centroids, slot), sketch.centroids, scale)
        return jnp.where(vacant | (slots == slot), jnp.inf, jnp.sqrt(squares))

    def tightest(clearance: Array, best: Array) -> tuple[Array, Array]:
        """A cluster that may be nearer than `best` to another, and whether there is one."""
        bounds = jnp.maximum(clearance, 0)
        slot = about_smallest(jnp.where(~vacant & (bounds < best), bounds, jnp.inf))
        return slot, ~get(vacant, slot) & (jnp.maximum(get(clearance, slot), 0) < best)

    def measure(search: tuple[Array, ...]) -> tuple[Array, ...]:
        slot, _, best, found, clearance = search
        apart = apart_from(slot)
        gap = row_min(apart)
        clearance = jnp.where(slots == slot, gap, jnp.minimum(clearance, apart))
        best, found = jnp.minimum(gap, best), jnp.where(gap < best, slot, found)
        return *tightest(clearance, best), best, found, clearance

    # A range that has just grown brings the clusters closer together.
    before = plain.scales(rules, sketch.low, sketch.high)
    clearance = sketch.clearance * jnp.where(scale < before, scale / before, 1).min(initial=1)
    start = *tightest(clearance, below), below, jnp.int32(-1), clearance
    *_, found, clearance = lax.while_loop(lambda s: s[1], measure, _loops.varying(start))
    other = jnp.where(found >= 0, smallest(apart_from(jnp.maximum(found, 0)))[0], -1)
    return jnp.minimum(found, other), jnp.maximum(found, other), clearance


def _step(rules: Rules, before: Sketch, row: tuple[Array, Array]) -> tuple[Sketch, Decision]:
    """The plain step, and what its moves take from the clearances."""
    after, decision = plain.step(rules, before, row, partial(_closest_pair, rules))
    fused, slots = decision.fused_into >= 0, jnp.arange(len(after.population))
    target = jnp.where(fused, decision.fused_into, jnp.maximum(decision.cluster, 0))
    move = get(after.centroids, target) - get(before.centroids, target)
    loss = 2 * jnp.sqrt(jnp.sum(jnp.square(move * plain.scales(rules, after.low, after.high))))
    clearance = after.clearance - jnp.where(slots == target, loss, 0)
    new = (slots == decision.cluster) & (after.population == 1)
    return after._replace(clearance=jnp.where(new, _UNKNOWN, clearance)), decision


def _join(
    rules: Rules, points: Array, valid: Array, start: Array, sketch: Sketch, decisions: Decision
) -> tuple[Int[Array, ""], Sketch, Decision]:
    """Take the rows that only join a cluster. Returns the first other row, or else the last.

    Each turn carries out the join that the turn before has checked, and then checks the next. So
    every array is written before it is read, and XLA copies none.
    """
    scale, vacant = plain.scales(rules, sketch.low, sketch.high), sketch.population == 0
    low, high, dtype, full = sketch.low, sketch.high, points.dtype, sketch.seen >= rules.slots

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, row, arrays, (slot, values, gain, added), scatter, seen, clusters, distances = carry
        arrays = centroids, population, clearance = tuple(map(put, arrays, [slot] * 3, values))
        row, scatter, seen = row + 1, scatter + gain, seen + added

        point, counts = get(points, row, 0), get(valid, row)
        slot, alone = clearly_smallest(squared_distances(point, centroids, scale), vacant)
        centroid, resident = get(centroids, slot), get(population, slot)
        shift, added = point - centroid, counts.astype(jnp.int32)
        outside = ((point < low) | (point > high)).astype(dtype)
        sums = jnp.square(shift * scale), scatter * scale * scale, outside
        (square, spread, outside), _ = row_sums(sums)
        distance = jnp.where(counts, jnp.sqrt(square), 0)
        usual = full & alone & (outside == 0) & (distance <= plain.dmax(rules, spread, seen))

        share = added.astype(dtype) / jnp.maximum(resident + 1, 1).astype(dtype)
        move = shift * share
        values = centroid + move, resident + added, get(clearance, slot) - 2 * share * distance
        pending = slot, values, resident.astype(dtype) * move * shift, added
        noted = put(clusters, row, jnp.where(counts, slot, -1)), put(distances, row, distance)
        going = (usual | ~counts) & (row < len(valid) - 1)
        return going, row, arrays, pending, scatter, seen, *noted

    arrays, zero = tuple(sketch[:3]), jnp.int32(0)
    nothing = zero, tuple(part[..., 0] for part in arrays), jnp.zeros_like(low), zero
    first = True, start - 1, arrays, nothing, sketch.scatter, sketch.seen, *decisions[:3:2]
    _, row, arrays, _, scatter, seen, clusters, distances = lax.while_loop(
        lambda carry: carry[0], turn, _loops.varying(first)
    )
    decisions = decisions._replace(cluster=clusters, distance=distances)
    return row, Sketch._make((*arrays, scatter, low, high, seen)), decisions


def decide(
    rules: Rules, sketch: Sketch, points: Float[Array, "rows masked"], valid: Bool[Array, " rows"]
) -> tuple[Sketch, Decision]:
    """`plain.decide`."""
    rows = len(valid)
    # A last row that is skipped lets each real one take the same path however the stream is cut.
    points, valid = jnp.pad(points, ((0, 1), (0, 0))), jnp.pad(valid, (0, 1))

    def turn(carry: tuple[Array, Sketch, Decision]) -> tuple[Array, Sketch, Decision]:
        row, sketch, decisions = _join(rules, points, valid, *carry)
        sketch, decision = _step(rules, sketch, (get(points, row, 0), get(valid, row)))
        return row + 1, sketch, Decision(*map(put, decisions, [row] * 4, decision))

    none = jnp.full(rows + 1, -1, jnp.int32)
    blank = Decision(none, none, jnp.zeros(rows + 1, points.dtype), jnp.zeros(rows + 1, bool))
    first = _loops.varying((jnp.int32(0), sketch, blank))
    _, sketch, decisions = lax.while_loop(lambda carry: carry[0] < rows, turn, first)
    return sketch, jax.tree.map(lambda leaf: leaf[:rows], decisions)


def trace_back(
    slots: Int[Array, " clusters"], decisions: Decision
) -> tuple[Int[Array, " clusters"], Int[Array, " rows"]]:
    """`plain.trace_back`, with each write put off to the next turn, as in `_join`."""

    def undo(carry: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple[Array, ...], Array]:
        (cluster, fused_into), ends = row, put(*carry)
        slot = jnp.maximum(cluster, 0)
        end = get(ends, jnp.where(fused_into >= 0, fused_into, slot))
        return (ends, slot, end), jnp.where(cluster >= 0, get(ends, slot), -1)

    start = _loops.varying((slots, jnp.int32(0), slots[0]))
    last, labels = lax.scan(undo, start, decisions[:2], reverse=True)
    return put(*last), labels
