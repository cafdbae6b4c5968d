"""The clusterer's sequential part: which cluster each row joins, and which clusters fuse.

Only the masked columns enter here. The search for the closest pair of clusters is exact, but it
seldom measures more than a few of them. Each cluster keeps a `clearance`, such that any two
clusters are at least the mean of their clearances apart. A centroid that moves by δ loses 2δ of
it, which costs nothing to note. A search measures only clusters whose clearance is below the best
distance found so far, and restores theirs in passing.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, _parallel
from shelljax.core._numerics import ratio, squared_distances
from shelljax.core._reductions import smallest

# On an accelerator. A guess seldom holds for longer than this many rows.
_BLOCK = 32
# And this many rows' maps of the slots are about as large as a tile of scored rows.
_TRACED_ROWS = 2048


class Rules(NamedTuple):
    slots: Int[Array, ""]
    cdist: Float[Array, ""]
    weights: Float[Array, " masked"]
    normalize: Bool[Array, ""]


class Sketch(NamedTuple):
    """The clusters as the decisions see them. `scatter` sums squared deviations over all rows."""

    centroids: Float[Array, "masked clusters"]
    population: Int[Array, " clusters"]
    clearance: Float[Array, " clusters"]
    scatter: Float[Array, " masked"]
    low: Float[Array, " masked"]
    high: Float[Array, " masked"]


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


def scales(rules: Rules, low: Array, high: Array) -> Float[Array, " masked"]:
    """What each masked column is multiplied by in a distance."""
    return jnp.where(
        rules.normalize, ratio(rules.weights, jnp.maximum(high - low, 0)), rules.weights
    )


def _get(array: Array, slot: Array) -> Array:
    return lax.dynamic_index_in_dim(array, slot, -1, False, allow_negative_indices=False)


def _put(array: Array, slot: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, slot, -1, allow_negative_indices=False)


def _closest_pair(sketch: Sketch, scale: Array, below: Array) -> tuple[Array, Array, Array]:
    """The closest two slots if they are nearer than `below`, else -1; and the new clearances."""
    slots = jnp.arange(len(sketch.population), dtype=jnp.int32)
    vacant = sketch.population == 0

    def tightest(clearance: Array) -> tuple[Array, Array]:
        return smallest(jnp.where(vacant, jnp.inf, jnp.maximum(clearance, 0)))

    def measure(search: tuple[Array, ...]) -> tuple[Array, ...]:
        slot, _, best, first, second, clearance = search
        squares = squared_distances(_get(sketch.centroids, slot), sketch.centroids, scale)
        apart = jnp.where(vacant | (slots == slot), jnp.inf, jnp.sqrt(squares))
        other, gap = smallest(apart)
        clearance = jnp.where(slots == slot, gap, jnp.minimum(clearance, apart))
        first = jnp.where(gap < best, jnp.minimum(slot, other), first)
        second = jnp.where(gap < best, jnp.maximum(slot, other), second)
        return *tightest(clearance), jnp.minimum(gap, best), first, second, clearance

    none = jnp.int32(-1)
    start = (*tightest(sketch.clearance), below, none, none, sketch.clearance)
    *_, first, second, clearance = lax.while_loop(
        lambda s: s[1] < s[2], measure, _loops.varying(start)
    )
    return first, second, clearance


def _closest_of_all_pairs(sketch: Sketch, scale: Array, below: Array) -> tuple[Array, Array, Array]:
    """`_closest_pair` without a loop."""
    used, size = sketch.population > 0, len(sketch.population)
    squares = squared_distances(sketch.centroids.T, sketch.centroids, scale)
    pairs = used[:, None] & used[None] & ~jnp.eye(size, dtype=bool)
    others, squares = smallest(jnp.where(pairs, squares, jnp.inf))
    slot, square = smallest(squares)
    first, second = jnp.where(jnp.sqrt(square) < below, jnp.stack([slot, others[slot]]), -1)
    return first, second, jnp.zeros_like(sketch.clearance)


def _no_pair(sketch: Sketch, scale: Array, below: Array) -> tuple[Array, Array, Array]:
    return jnp.int32(-1), jnp.int32(-1), sketch.clearance


def _advance(
    rules: Rules,
    carry: tuple[Sketch, Array],
    row: tuple[Array, Array],
    search: Callable[..., tuple],
) -> tuple[tuple[Sketch, Array], Decision]:
    (sketch, seen), (point, valid) = carry, row
    dtype = point.dtype
    low = jnp.where(valid, jnp.minimum(sketch.low, point), sketch.low)
    high = jnp.where(valid, jnp.maximum(sketch.high, point), sketch.high)
    scale, before = scales(rules, low, high), scales(rules, sketch.low, sketch.high)
    shrink = jnp.where(scale < before, scale / before, 1).min(initial=1)
    sketch = sketch._replace(clearance=sketch.clearance * shrink, low=low, high=high)

    squares = squared_distances(point, sketch.centroids, scale)
    nearest, square = smallest(jnp.where(sketch.population == 0, jnp.inf, squares))
    filling = seen < rules.slots
    distance = jnp.where(valid & ~filling, jnp.sqrt(square), 0)
    spread = jnp.sum(sketch.scatter * scale * scale) / jnp.maximum(seen, 1).astype(dtype)
    searched = distance > rules.cdist * jnp.sqrt(spread)
    kept, freed, clearance = search(sketch, scale, jnp.where(searched, distance, 0))
    fused = kept >= 0

    # A row that joins a cluster and a cluster that fuses with another are the same update.
    target = jnp.where(fused, kept, jnp.where(filling, seen, nearest))
    source = jnp.maximum(freed, 0)
    joining = jnp.where(fused, _get(sketch.population, source), valid.astype(jnp.int32))
    resident = _get(sketch.population, target)
    centroid = _get(sketch.centroids, target)
    shift = jnp.where(fused, _get(sketch.centroids, source), point) - centroid
    move = shift * (joining.astype(dtype) / jnp.maximum(resident + joining, 1).astype(dtype))
    margin = _get(clearance, target) - 2 * jnp.sqrt(jnp.sum(jnp.square(move * scale)))
    unknown = jnp.asarray(-1e30, dtype)
    margin = jnp.where(resident == 0, unknown, margin)

    cluster = jnp.where(fused, source, target)

    def store(array: Array, merged: Array, restarted: Array) -> Array:
        return _put(_put(array, target, merged), cluster, jnp.where(fused, restarted, merged))

    sketch = sketch._replace(
        centroids=store(sketch.centroids, centroid + move, point),
        population=store(sketch.population, resident + joining, jnp.int32(1)),
        clearance=store(clearance, margin, unknown),
        scatter=sketch.scatter + resident.astype(dtype) * move * shift,
    )
    decision = Decision(jnp.where(valid, cluster, -1), kept, distance, searched)
    return (sketch, seen + valid.astype(jnp.int32)), decision


def _supposing_no_fusion(
    rules: Rules, sketch: Sketch, seen: Array, points: Array, valid: Array
) -> tuple[tuple[Sketch, Array], Int[Array, " rows"]]:
    """The state before each row, if all join the clusters now nearest to them; and those."""

    def earlier(changes: Array) -> Array:
        return jnp.cumsum(_parallel.before(jnp.zeros_like(changes[0]), changes), 0, changes.dtype)

    low = jnp.minimum(lax.cummin(jnp.where(valid[:, None], points, jnp.inf)), sketch.low[None])
    high = jnp.maximum(lax.cummax(jnp.where(valid[:, None], points, -jnp.inf)), sketch.high[None])
    squares = squared_distances(points, sketch.centroids, scales(rules, low[0], high[0]))
    nearest, _ = smallest(jnp.where(sketch.population[None] == 0, jnp.inf, squares))
    seen += earlier(valid.astype(jnp.int32))
    guess = jnp.where(valid, jnp.where(seen < rules.slots, seen, nearest), -1)

    joins = jax.nn.one_hot(guess, len(sketch.population), dtype=jnp.int32)
    population = sketch.population[None] + earlier(joins)
    joins, resident = (part[:, None].astype(points.dtype) for part in (joins, population))
    pulls = earlier(joins * (points[..., None] - sketch.centroids[None]))
    centroids = sketch.centroids[None] + pulls / jnp.maximum(resident, 1)
    gains = jnp.sum(
        joins * resident / (resident + 1) * (points[..., None] - centroids) ** 2, axis=2
    )
    states = Sketch(
        centroids,
        population,
        jnp.zeros(population.shape, points.dtype),
        sketch.scatter[None] + earlier(gains),
        _parallel.before(sketch.low, low),
        _parallel.before(sketch.high, high),
    )
    return (states, seen), guess


def _decide_in_blocks(
    rules: Rules, sketch: Sketch, points: Array, valid: Array
) -> tuple[Sketch, Decision]:
    """Guess a block of decisions at once, and keep them up to the first that proves wrong.

    That row, or one that calls for a search, is then decided by the rule itself.
    """
    rows = len(valid)
    points, valid = jnp.pad(points, ((0, _BLOCK), (0, 0))), jnp.pad(valid, (0, _BLOCK))

    def turn(carry: tuple) -> tuple:
        start, state, decisions = carry
        block = jax.tree.map(
            lambda part: lax.dynamic_slice_in_dim(part, start, _BLOCK), (points, valid)
        )
        states, guess = _supposing_no_fusion(rules, *state, *block)
        _, made = jax.vmap(partial(_advance, rules, search=_no_pair))(states, block)
        last = (made.searched | (made.cluster != guess)).at[-1].set(True).argmax().astype(jnp.int32)
        state, row = jax.tree.map(lambda leaf: leaf[last], (states, block))
        state, final = _advance(rules, state, row, _closest_of_all_pairs)

        def note(whole: Array, part: Array, one: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part.at[last].set(one), start, 0)

        return start + last + 1, state, jax.tree.map(note, decisions, made, final)

    kinds = jnp.int32, jnp.int32, points.dtype, jnp.bool_
    blank = Decision(*(jnp.zeros(len(valid), kind) for kind in kinds))
    first = jnp.int32(0), (sketch, sketch.population.sum(dtype=jnp.int32)), blank
    _, (sketch, _), decisions = lax.while_loop(lambda c: c[0] < rows, turn, _loops.varying(first))
    return sketch, jax.tree.map(lambda leaf: leaf[:rows], decisions)


@partial(_loops.kernel, lockstep=False, elsewhere=_decide_in_blocks)
def decide(
    rules: Rules, sketch: Sketch, points: Float[Array, "rows masked"], valid: Bool[Array, " rows"]
) -> tuple[Sketch, Decision]:
    """Steps 5 to 10 of the paper's addendum, row after row. Invalid points must be finite."""
    start = _loops.varying((sketch, sketch.population.sum(dtype=jnp.int32)))
    (sketch, _), decisions = lax.scan(
        partial(_advance, rules, search=_closest_pair), start, (points, valid)
    )
    return sketch, decisions


def _trace_back_in_blocks(slots: Array, decisions: Decision) -> tuple[Array, Array]:
    """A fusion maps slots to slots, and such maps compose."""
    rows, identity = len(decisions.cluster), jnp.arange(len(slots), dtype=jnp.int32)
    size = min(max(rows, 1), _TRACED_ROWS)
    blocks = tuple(
        jnp.pad(part, (0, -rows % size), constant_values=-1).reshape(-1, size, 1)
        for part in decisions[:2]
    )

    def undo(ends: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        cluster, fused_into = block
        maps = jnp.where(
            (identity[None] == cluster) & (fused_into >= 0), fused_into, identity[None]
        )
        maps = lax.associative_scan(
            partial(jnp.take_along_axis, axis=1),
            jnp.concatenate([maps, ends[None]]),
            reverse=True,
        )
        labels = jnp.take_along_axis(maps[1:], jnp.maximum(cluster, 0), axis=1)
        return maps[0], jnp.where(cluster >= 0, labels, -1)

    ends, labels = lax.scan(undo, _loops.varying(slots), blocks, reverse=True)
    return ends, labels.ravel()[:rows]


@partial(_loops.kernel, lockstep=False, elsewhere=_trace_back_in_blocks)
def trace_back(
    slots: Int[Array, " clusters"], decisions: Decision
) -> tuple[Int[Array, " clusters"], Int[Array, " rows"]]:
    """Where the earlier contents of each slot, and each row, are after all the fusions."""

    def undo(ends: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        cluster, fused_into = row
        slot = jnp.maximum(cluster, 0)
        label = jnp.where(cluster >= 0, _get(ends, slot), -1)
        return _put(ends, slot, _get(ends, jnp.where(fused_into >= 0, fused_into, slot))), label

    return lax.scan(
        undo, _loops.varying(slots), (decisions.cluster, decisions.fused_into), reverse=True
    )
