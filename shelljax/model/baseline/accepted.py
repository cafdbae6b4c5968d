"""Channels whose change was accepted: the old level, the new one and all between them are normal.

Many changes come and go. Were only the new level normal, each return would be an event of the
other sign. So a reading is compared with the level that it is at or beyond, and is not scored
while it lies between the two.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from shelljax.core import _averages, _recurrence
from shelljax.core._numerics import ratio, sqrt
from shelljax.model.baseline import prediction
from shelljax.model.baseline.prediction import Baseline, Expected
from shelljax.model.preprocess import Rows

# An average of the rows before, with the EWMA chart's span, tells where a channel is. If the row
# itself did, half of the noise would be cut off, and the other half would alarm.
_SPAN = 8
# That average is at a level within this many deviations of a row, which is one of its own.
_AT_A_LEVEL = 0.25
# A row speaks for itself if it is this many deviations from a level, as healthy rows seldom are.
_PLAINLY = 3.0

# How far each channel has lately gone from its new level, 0, towards its old one, 1.
State = Float[Array, " channels"]


def init(baseline: Baseline) -> State:
    """Every channel is at its new level."""
    return jnp.zeros_like(baseline.floor)


def scan(
    baseline: Baseline, state: State, rows: Rows, expected: Expected, precision: Array
) -> tuple[State, Rows, Expected]:
    """Expect the old level of readings that are there, and blank those between the levels."""
    if baseline.former is None:
        return state, rows, expected
    former = prediction.near(baseline.former, expected.cluster)
    band = sqrt(prediction.scatter(baseline, expected))
    gone, whole = lax.stop_gradient(
        (ratio((rows.responses - expected.mean) * jnp.sign(former), band), ratio(abs(former), band))
    )
    # The charts see a channel given the others, and then its deviation is smaller than its band.
    close, far = (n * lax.rsqrt(jnp.maximum(precision, 1))[None] for n in (_AT_A_LEVEL, _PLAINLY))
    changed = (whole > close) & ~jnp.isnan(gone) & (rows.present & rows.running)[:, None]
    gain = jnp.where(changed, jnp.asarray(1 / _SPAN, band.dtype), 0)
    after, each = _averages.scan(state, 1 - gain, gain, jnp.clip(ratio(gone, whole), -1, 2))
    lately = _recurrence.before(state, each) * whole
    new = ~changed | (gone < -_PLAINLY) | (lately < close) & (gone < far)
    old = ~new & ((gone > whole + _PLAINLY) | (lately > whole - close) & (gone > whole - far))
    rows = rows._replace(responses=jnp.where(new | old, rows.responses, jnp.nan))
    former = jnp.where(old, former, 0)
    return after, rows, expected._replace(mean=expected.mean + former, former=former)
