"""The plain decisions in few launches, for accelerators.

Each turn guesses that a block of rows all join the clusters now nearest to them, and checks every
row against the state that would then precede it. The guesses stand up to the first row that proves
wrong or may fuse two clusters. That row is decided by the rule, and the next turn starts after it.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, _recurrence
from shelljax.core._assignment import plain
from shelljax.core._assignment.plain import Decision, Rules, Sketch
from shelljax.core._numerics import dot, squared_distances

# A guess seldom holds for longer than this many rows.
_BLOCK = 32
# And this many rows' maps of the slots are about as large as a tile of scored rows.
_TRACED_ROWS = 2048


def _earlier(changes: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
    """The sum over the rows before each."""
    before = jnp.tri(len(changes), k=-1, dtype=changes.dtype)
    return dot(before, changes.reshape(len(changes), -1)).reshape(changes.shape)


def _over_columns(terms: Float[Array, "rows masked"]) -> Float[Array, " rows"]:
    """A sum that is written out, so that it takes no launch of its own."""
    return sum(terms.T, jnp.zeros(len(terms), terms.dtype))


def _distances(states: Sketch, points: Array, scale: Array) -> Float[Array, "rows clusters"]:
    """From each row's point to the clusters of its own state, squared."""
    squares = jax.vmap(squared_distances)(points, states.centroids, scale)
    return jnp.where(states.population == 0, jnp.inf, squares)


def _at(values: Array, slots: Int[Array, " rows"]) -> Array:
    return jax.vmap(plain.get)(values, jnp.maximum(slots, 0))


def _supposing(sketch: Sketch, guess: Array, points: Array) -> tuple[Sketch, Array]:
    """The clusters before each row if every guess holds, and where each row moves its centroid."""
    dtype, joins = points.dtype, guess[:, None] == jnp.arange(len(sketch.population))[None]
    # The offsets get one more column, of ones, whose sums count the rows.
    offsets = points[..., None] - sketch.centroids[None]
    offsets = jnp.pad(offsets, ((0, 0), (0, 1), (0, 0)), constant_values=1)
    sums = _earlier(jnp.where(joins[:, None], offsets, 0))
    population = sketch.population[None] + sums[:, -1].astype(jnp.int32)
    centroids = sketch.centroids[None] + sums[:, :-1] / jnp.maximum(population, 1)[:, None].astype(
        dtype
    )
    resident, centroid = _at(population, guess)[:, None].astype(dtype), _at(centroids, guess)
    shift = jnp.where(guess[:, None] >= 0, points - centroid, 0)
    move = shift / (resident + 1)
    scatter = sketch.scatter[None] + _earlier(resident * move * shift)
    states = sketch._replace(centroids=centroids, population=population, scatter=scatter)
    return states, centroid + move


def _turn(rules: Rules, sketch: Sketch, block: tuple[Array, ...]) -> tuple[Array, Sketch, Decision]:
    """The last row of the block that could be decided, the clusters after it, and the decisions."""
    points, valid, seen, scale = block
    filling, index = seen < rules.slots, jnp.arange(_BLOCK, dtype=jnp.int32)

    def joined(squares: Array) -> Array:
        nearest = squares.argmin(axis=1).astype(jnp.int32)
        return jnp.where(valid, jnp.where(filling, seen, nearest), -1)

    now = squared_distances(points, sketch.centroids, scale[0])
    guess = joined(jnp.where(sketch.population[None] == 0, jnp.inf, now))
    states, moved = _supposing(sketch, guess, points)
    squares = _distances(states, points, scale)
    cluster = joined(squares)
    distance = jnp.where(valid & ~filling, jnp.sqrt(_at(squares, cluster)), 0)
    searched = distance > plain.dmax(rules, _over_columns(states.scatter * scale * scale), seen)

    # No two clusters are closer than the closest were at the start, or than a moved one has come.
    own = guess[:, None] == jnp.arange(squares.shape[1])[None]
    come = jnp.where(own | ~valid[:, None], jnp.inf, _distances(states, moved, scale)).min(axis=1)
    close = distance > plain.gaps(sketch, scale[0]).min()
    # That holds until a range grows, which changes every distance.
    grown = _over_columns(jnp.abs(scale - scale[:1])) != 0
    closer = (distance[:, None] > jnp.sqrt(come)[None]) & (index[None] < index[:, None])
    stops = ((cluster != guess) | searched & (close | grown))[:, None] | searched[:, None] & closer
    last = jnp.where(stops, index[:, None], _BLOCK - 1).min()

    sketch = sketch._replace(
        centroids=states.centroids[last],
        population=states.population[last],
        scatter=states.scatter[last],
        seen=seen[last],
    )
    below = jnp.where(searched[last], distance[last], 0)
    kept, freed, _ = plain.closest_pair(sketch, scale[last], below)
    fused = (index == last) & (kept >= 0)
    made = Decision(
        jnp.where(fused, freed, cluster), jnp.where(fused, kept, -1), distance, searched
    )
    return last, plain.absorb(sketch, points[last], jax.tree.map(lambda x: x[last], made)), made


def decide(
    rules: Rules, sketch: Sketch, points: Float[Array, "rows masked"], valid: Bool[Array, " rows"]
) -> tuple[Sketch, Decision]:
    """`plain.decide`."""
    rows = len(valid)
    points, valid = jnp.pad(points, ((0, _BLOCK), (0, 0))), jnp.pad(valid, (0, _BLOCK))
    # The ranges and the count of rows do not depend on any decision.
    low = jnp.minimum(lax.cummin(jnp.where(valid[:, None], points, jnp.inf)), sketch.low[None])
    high = jnp.maximum(lax.cummax(jnp.where(valid[:, None], points, -jnp.inf)), sketch.high[None])
    seen = sketch.seen + jnp.cumsum(valid, dtype=jnp.int32) - valid
    given = points, valid, seen, plain.scales(rules, low, high)

    def turn(carry: tuple[Array, Sketch, Array]) -> tuple[Array, Sketch, Array]:
        start, sketch, table = carry
        block = jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, start, _BLOCK), given)
        last, sketch, made = _turn(rules, sketch, block)
        fields = jnp.stack([field.astype(table.dtype) for field in made])
        return start + last + 1, sketch, lax.dynamic_update_slice_in_dim(table, fields, start, 1)

    # One table of floats takes all four fields of the decisions in one launch.
    blank = jnp.zeros((4, len(valid)), jnp.promote_types(points.dtype, jnp.float32))
    sketch = sketch._replace(low=low[-1], high=high[-1], clearance=jnp.zeros_like(sketch.clearance))
    first = _loops.varying((jnp.int32(0), sketch, blank))
    _, sketch, table = lax.while_loop(lambda carry: carry[0] < rows, turn, first)
    kinds = jnp.int32, jnp.int32, points.dtype, jnp.bool_
    return sketch, Decision(*map(jnp.astype, table[:, :rows], kinds))


def _then(first: Int[Array, " clusters"], second: Int[Array, " clusters"]) -> Array:
    """Where each slot goes under one map of the slots and then another."""
    return second.at[first].get(mode="promise_in_bounds", wrap_negative_indices=False)


def trace_back(slots: Array, decisions: Decision) -> tuple[Array, Array]:
    """`plain.trace_back`. A fusion maps slots to slots, and such maps compose."""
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
        # Going back in time, each row's map is taken before all the later ones.
        after = _recurrence.in_parallel(
            _then, lambda later, own: _then(own, later), ends, maps[::-1]
        )
        later = _recurrence.before(ends, after)[::-1]
        labels = jnp.take_along_axis(later, jnp.maximum(cluster, 0), axis=1)
        return after[-1], jnp.where(cluster >= 0, labels, -1)

    ends, labels = lax.scan(undo, _loops.varying(slots), blocks, reverse=True)
    return ends, labels.ravel()[:rows]
