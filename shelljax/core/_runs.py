"""Sums, maxima and latest values along the rows, which start again now and then.

Each takes the value before the first row, and gives the value after each. The masks have as many
axes as the values, and broadcast against them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Shaped

from shelljax.core import _recurrence

# A count of rows that no stream reaches. Counts stop here, so that they cannot overflow.
NEVER = 2**30

Running = Callable[[Shaped[Array, "..."], Shaped[Array, "rows ..."], Bool[Array, "..."]], Array]


class _Stretch(NamedTuple):
    """What some rows combine to, and whether they restart, so that nothing before them counts."""

    value: Shaped[Array, "..."]
    restarts: Bool[Array, "..."]


def _running(combine: Callable[[Array, Array], Array]) -> Running:
    def apply(stretch: _Stretch, so_far: Array) -> Array:
        return jnp.where(stretch.restarts, stretch.value, combine(so_far, stretch.value))

    def compose(first: _Stretch, second: _Stretch) -> _Stretch:
        return _Stretch(apply(second, first.value), first.restarts | second.restarts)

    scan = _recurrence.define(apply, compose)
    return lambda start, values, restarts: scan(
        start, _Stretch(values.astype(start.dtype), restarts)
    )[1]


# The sum, or the greatest, of the values from the last restart to each row, both included.
total, highest = _running(jnp.add), _running(jnp.maximum)
# The value of the last row that the mask marks.
latest = _running(lambda earlier, _: earlier)


class _Bounds(NamedTuple):
    low: Shaped[Array, "..."]
    high: Shaped[Array, "..."]


def _clip(bounds: _Bounds, value: Array) -> Array:
    return jnp.clip(value, bounds.low, bounds.high)


def _clip_twice(first: _Bounds, second: _Bounds) -> _Bounds:
    """Clipping twice is the same as clipping once, to the first bounds clipped by the second."""
    return _Bounds(_clip(second, first.low), _clip(second, first.high))


_clipped = _recurrence.define(_clip, _clip_twice)


def clipped(start: Array, low: Array, high: Array) -> Array:
    """A value that moves only as far as each row's bounds push it. This gives hysteresis."""
    return _clipped(start, _Bounds(low, high))[1]


def count(start: Array, flags: Bool[Array, "rows ..."], restarts: Bool[Array, "rows ..."]) -> Array:
    """How many flags there have been since the last restart."""
    return jnp.minimum(total(start, flags, restarts), NEVER)


def previous(start: Array, values: Array, counts: Bool[Array, "rows ..."]) -> tuple[Array, Array]:
    """The value of the last row that counts: after all the rows, and before each."""
    each = jnp.concatenate([start[None], latest(start, values, counts)])
    return each[-1], each[:-1]


def last(start: Array, each: Array) -> Array:
    """The value after the last row, of which there may be none."""
    return each[-1] if len(each) else start
