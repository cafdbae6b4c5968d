"""Channels that come with fewer decimals than they had in the history.

Each round reading adds the log odds against its being round by chance, and any other reading
starts the sum again. Once the sum leaves no doubt, the rounding is taken for noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8

from shelljax.core import _loops, _runs
from shelljax.core._reductions import row_sum

Cells = Float[Array, "rows channels"]
# The log odds at which round readings are no chance: once in 10¹¹ cells, or a large fleet's year.
SURE = 25.0
# Grids run from whole numbers to this many decimals, beyond which float64's text is seldom exact.
MOST_DECIMALS = 12
# What a decimal may be off by after a passage through float32, as a share of its size; and the
# most steps of a grid for which that is allowed.
_SLACK, _MOST_STEPS = 2e-7, 1e4
# What scaling it for the model adds to that, as a share of its distance from the centre.
_SCALING = 2.5e-7


class Rounding(NamedTuple):
    """Each channel's scale and history in its own units, and where its decimal grids lie.

    Attributes:
        decimals: The finest grid that would add to its noise, or -1 if only tens would.
        phases: The centre's place between two steps of each grid, which takes float64 to find.
        resolution: The smallest step that it took in the history.
        span: Its range there.
    """

    decimals: Int[Array, " channels"]
    phases: Float[Array, "grids channels"]
    centre: Float[Array, " channels"]
    spread: Float[Array, " channels"]
    resolution: Float[Array, " channels"]
    span: Float[Array, " channels"]


class State(NamedTuple):
    """The log odds that each channel is being rounded, and to how many decimals."""

    evidence: Float[Array, " channels"]
    decimals: Int8[Array, " channels"]


def init(rounding: Rounding) -> State:
    """There is no evidence."""
    return State(jnp.zeros_like(rounding.centre), jnp.zeros(len(rounding.centre), jnp.int8))


def _on_grid(
    rounding: Rounding, readings: Cells, decimals: Int[Array, " channels"]
) -> tuple[Cells, Cells]:
    """How far each reading is from a step of a grid, and how far a round one may be, in steps."""
    per_unit = 10.0 ** jnp.arange(MOST_DECIMALS + 1, dtype=readings.dtype)
    per_unit = per_unit[decimals][None]
    phase = jnp.take_along_axis(rounding.phases, decimals[None], axis=0)
    offsets = readings * (rounding.spread[None] * per_unit)
    steps = jnp.minimum(jnp.abs(offsets + rounding.centre[None] * per_unit), _MOST_STEPS)
    slack = _SLACK * steps + _SCALING * (jnp.abs(offsets) + jnp.abs(phase))
    return jnp.abs(offsets + phase - jnp.round(offsets + phase)), slack


def _follow(
    rounding: Rounding, state: State, readings: Cells, new: Bool[Array, "rows channels"]
) -> tuple[State, Cells]:
    finest, read = jnp.maximum(rounding.decimals, 0), jnp.isfinite(readings)

    def coarser(turn: Array, fewest: Array) -> Array:
        decimals = finest.max() - turn
        off, slack = _on_grid(rounding, readings, jnp.full_like(finest, decimals))
        return jnp.where((fewest == decimals + 1) & (off <= slack), fewest - 1, fewest)

    # Each reading sheds decimals for as long as it lies on the next coarser grid.
    fewest = jnp.broadcast_to(rounding.decimals.astype(jnp.int8) + 1, readings.shape)
    fewest = lax.fori_loop(0, finest.max() + 1, coarser, _loops.varying(fewest))
    round_ = read & (fewest <= rounding.decimals[None])
    breaks = read & ~round_
    decimals = _runs.highest(state.decimals, jnp.where(round_ & new, fewest, 0), breaks)

    coarse = jnp.maximum(rounding.resolution * 10.0 ** finest.astype(readings.dtype), 2 * _SLACK)[
        None
    ]
    chance = jnp.minimum(jnp.maximum(2 * _on_grid(rounding, readings, finest)[1], coarse), 1)
    odds = jnp.where(round_ & new, -jnp.log(chance), 0)
    # A channel that hardly moved has but one round reading, which is just what rounding gives.
    step, moved = (
        10.0 ** -decimals.astype(readings.dtype),
        jnp.abs(readings) * rounding.spread[None],
    )
    nearest = (1e-7 * jnp.abs(rounding.centre)[None] < moved) & (moved <= step * (0.5 + _SCALING))
    odds += jnp.where(round_ & nearest & (decimals > 0) & (rounding.span[None] < step), SURE, 0)
    # Sums of quarters are exact, so any chunking gives the same.
    evidence = jnp.minimum(_runs.total(state.evidence, jnp.floor(4 * odds) / 4, breaks), SURE)
    error = jnp.where(evidence >= SURE, step / (2 * rounding.spread[None]), 0)
    return State(_runs.last(state.evidence, evidence), _runs.last(state.decimals, decimals)), error


def scan(
    rounding: Rounding, state: State, readings: Cells, raw: Cells, before: Cells, counts: Array
) -> tuple[State, Cells]:
    """The standard deviation that rounding adds to each reading, in the rows that count.

    A reading is evidence only if its `raw` value differs from the one `before`.
    """
    rounding, state, readings, raw, before = lax.stop_gradient(
        (rounding, state, readings, raw, before)
    )

    def counted() -> Cells:
        return jnp.where(counts[:, None], readings, jnp.nan)

    # The sums can be skipped if each round reading is followed by one that plainly is not. Only in
    # a channel that hardly moved can one reading leave no doubt by itself.
    off, slack = _on_grid(rounding, counted(), jnp.maximum(rounding.decimals, 0))
    goes_on = jnp.pad(~(off > slack)[1:], ((0, min(len(raw), 1)), (0, 0)), constant_values=True)
    alone = (rounding.span < 0.1)[None] & (readings != 0)
    suspects = (off <= slack) & ((raw != before) & goes_on | alone) & (rounding.decimals >= 0)[None]
    return _loops.only_if(
        row_sum(suspects.astype(jnp.int32)).any() | (state.evidence > 0).any(),
        lambda: _follow(rounding, state, counted(), raw != before),
        (state._replace(decimals=jnp.zeros_like(state.decimals)), jnp.zeros_like(readings)),
    )
