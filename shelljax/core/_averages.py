"""Exponential averages of several columns at several rates."""

from jax import lax
from jaxtyping import Array, Float

from shelljax.core import _loops, _recurrences

Rows = tuple[Float[Array, "*rows rates"], Float[Array, "*rows rates"], Float[Array, "*rows n"]]


def _step(_: None, averages: Array, row: Rows) -> tuple[Array, Array]:
    kept, gain, values = row
    averages = kept[:, None] * averages + gain[:, None] * values[None]
    return averages, averages


def _at_once(_: None, start: Array, rows: Rows) -> tuple[Array, Array]:
    """The recurrence is linear, so two stretches of rows compose into one."""
    kept, gain, values = rows
    averages = _recurrences.linear(start, kept[..., None], gain[..., None] * values[:, None])
    return averages[-1], averages


_scan = _loops.scanned(_step, elsewhere=_at_once)


def scan(
    start: Float[Array, "rates n"],
    kept: Float[Array, "rows rates"],
    gain: Float[Array, "rows rates"],
    values: Float[Array, "rows n"],
) -> tuple[Float[Array, "rates n"], Float[Array, "rows rates n"]]:
    """`average = kept * average + gain * values`, after the last row and after each."""
    if not start.size:
        return start, lax.broadcast(start, (len(values),))
    return _scan(None, start, (kept, gain, values))
