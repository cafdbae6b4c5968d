"""Channels that come with fewer decimals than they had in the history.

Each round reading adds the log odds against its being round by chance, and any other reading
starts the sum again. Once the sum leaves no doubt, the rounding is taken for noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8

from shelljax.core import _loops, _runs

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
    """Where each channel's decimal grids lie, from the finest that would add to its noise.

    A reading of the model's is `reading * scales + centres` steps of a grid from zero.

    Attributes:
        decimals: Those of the finest grid, or -1 if only tens would add to the noise.
        phases: What `centres` has beyond a whole number, which takes float64 to find.
        resolution: The smallest step in the history, in steps of the finest grid.
        span: The history's range, in the channel's own units.
    """

    decimals: Int[Array, " channels"]
    scales: Float[Array, "grids channels"]
    centres: Float[Array, "grids channels"]
    phases: Float[Array, "grids channels"]
    resolution: Float[Array, " channels"]
    span: Float[Array, " channels"]


class State(NamedTuple):
    """The log odds that each channel is being rounded, and to how many decimals."""

    evidence: Float[Array, " channels"]
    decimals: Int8[Array, " channels"]


def init(rounding: Rounding) -> State:
    """There is no evidence."""
    return State(jnp.zeros_like(rounding.span), jnp.zeros(len(rounding.span), jnp.int8))


def _on_grid(rounding: Rounding, readings: Cells, grid: Array | int = 0) -> tuple[Cells, Cells]:
    """How far each reading is from a step of a grid, and how far a round one may be, in steps."""
    scale, centre, phase = (part[grid][None] for part in rounding[1:4])
    offsets = readings * scale
    slack = _SLACK * jnp.minimum(jnp.abs(offsets + centre), _MOST_STEPS)
    slack += _SCALING * (jnp.abs(offsets) + jnp.abs(phase))
    return jnp.abs(offsets + phase - jnp.round(offsets + phase)), slack


def suspects(rounding: Rounding, readings: Cells, following: Cells) -> Bool[Array, "rows channels"]:
    """The round readings that could begin to make a case. Without any, `scan` can be skipped.

    One that is plainly no longer round in the `following` row cannot, unless its channel hardly
    moved in the history.
    """
    (off, slack), (next_off, next_slack) = (
        _on_grid(rounding, one) for one in (readings, following)
    )
    goes_on = ~(next_off > next_slack) | (rounding.span < 0.1)[None]
    return (off <= slack) & goes_on & (rounding.decimals >= 0)[None]


def scan(
    rounding: Rounding, state: State, readings: Cells, new: Bool[Array, "rows channels"]
) -> tuple[State, Cells]:
    """The standard deviation that rounding adds to each reading. Only `new` ones are evidence."""

    def coarser(grid: Array, passed: Array) -> Array:
        off, slack = _on_grid(rounding, readings, grid)
        return passed + ((passed == grid) & (off <= slack) & (grid <= rounding.decimals)[None])

    # Each reading sheds decimals for as long as it lies on the next coarser grid.
    none, finest = jnp.zeros(readings.shape, jnp.int8), rounding.decimals[None]
    passed = lax.fori_loop(0, finest.max() + 1, coarser, _loops.varying(none))
    round_, breaks = passed > 0, jnp.isfinite(readings) & (passed == 0)
    decimals = _runs.highest(
        state.decimals, jnp.where(round_ & new, finest + 1 - passed, 0), breaks
    )

    least = jnp.maximum(rounding.resolution, 2 * _SLACK)[None]
    chance = jnp.minimum(jnp.maximum(2 * _on_grid(rounding, readings)[1], least), 1)
    odds = jnp.where(round_ & new, -jnp.log(chance), 0)
    # A channel that hardly moved has but one round reading, which is just what rounding gives.
    steps = jnp.array([10.0**-count for count in range(-1, MOST_DECIMALS + 1)], readings.dtype)
    step, unit = steps[decimals + 1], rounding.scales[:1] * steps[finest + 1]
    nearest = jnp.abs(readings * rounding.scales[:1]) > 1e-7 * jnp.abs(rounding.centres[:1])
    nearest &= (jnp.abs(readings) * unit <= step * (0.5 + _SCALING)) & (rounding.span[None] < step)
    odds += jnp.where(round_ & nearest & (decimals > 0), SURE, 0)
    # Sums of quarters are exact, so any chunking gives the same.
    evidence = jnp.minimum(_runs.total(state.evidence, jnp.floor(4 * odds) / 4, breaks), SURE)
    error = jnp.where(evidence >= SURE, step / (2 * unit), 0)
    return State(_runs.last(state.evidence, evidence), _runs.last(state.decimals, decimals)), error
