"""The MEWMA's recursion without a loop over the rows, for accelerators and for gradients.

It gives what the plain form in `mewma.py` gives, which is the one to learn from.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from shelljax.core import _loops, _parallel

if TYPE_CHECKING:
    from shelljax.model.charts.mewma import Recursion, State


def _supposing(
    restarts: Array, rule: "Recursion", state: "State", rows: tuple[Array, ...]
) -> tuple[Array, Array, Array]:
    """Each row's average, the square of the one before, and the recovery before any restart.

    With the restarts given the average is linear, and the recovery linear in (max, +).
    """
    residuals, factor, counts, fresh = rows
    kept = jnp.where(fresh | restarts, 0, jnp.where(counts, 1 - rule.smoothing, 1))
    added = jnp.where(counts[:, None], (rule.smoothing * factor)[:, None] * residuals, 0)
    averages = _parallel.linear(state.average, kept[:, None].astype(added.dtype), added)
    before = _parallel.before(state.average, averages)
    square, along = jnp.sum(before * before, axis=1), jnp.sum(residuals * before, axis=1)
    closer = jnp.where(
        square > rule.limit**2, square - rule.ordinary**2 - 2 * factor * along, -jnp.inf
    )
    closer = lax.stop_gradient(jnp.where(counts, closer, 0))
    ended = _parallel.before(jnp.zeros((), bool), fresh | restarts)
    gain, least = lax.associative_scan(
        lambda a, b: (a[0] + b[0], jnp.maximum(a[1] + b[0], b[1])),
        (jnp.where(ended, -jnp.inf, closer), jnp.where(ended, jnp.maximum(closer, 0), 0)),
    )
    return averages, square, jnp.maximum(state.recovery + gain, least)


def mewma(
    rule: "Recursion", state: "State", rows: tuple[Array, ...]
) -> tuple["State", tuple[Array, ...]]:
    """Find the restarts one by one, since each holds up to the next. Healthy rows have none."""
    _, _, counts, fresh = rows
    fixed = lax.stop_gradient((rule, state, rows))

    def find(search: tuple[Array, Array]) -> tuple[Array, Array]:
        due = (_supposing(search[1], *fixed)[2] > fixed[0].enough) & counts & ~search[1]
        return due.any(), search[1] | due & (jnp.arange(len(due)) == due.argmax())

    start = jnp.isfinite(fixed[0].enough), jnp.zeros_like(counts)
    restarts = lax.while_loop(lambda search: search[0], find, _loops.varying(start))[1]
    averages, squares, recovery = _supposing(restarts, rule, state, rows)
    recovery = jnp.where((fresh | restarts)[-1], 0, recovery[-1])
    return state._replace(average=averages[-1], recovery=recovery), (averages, squares, restarts)
