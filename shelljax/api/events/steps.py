"""New steps on a channel that is already in an event, whose charts are over their limits anyway.

This is an EWMA difference again, but of residuals that are not capped, and its limit follows the
difference's own recent variance. So a ramp is no step, nor is a fault that comes and goes with the
load, once it has been seen to.
"""

import numpy as np
from jaxtyping import Bool, Float

Series = Float[np.ndarray, " rows"]
# The spans are the control charts'. A median of this many rows comes first, to remove spikes.
_FAST, _SLOW, _MEDIAN = 8, 200, 5
# A ramp holds the difference off zero. Its average over this many rows is taken out of it.
_RAMP = 50
# A fault that is on for a tenth of the rows or more stays within this many root mean squares.
_DEVIATIONS = 3.0
# On a large fault, a step must pass the limit by this share of the fault to be any news.
_WORTH_TELLING = 0.1
# A step shows in the difference for about this many rows, and is told once.
_ONE_STEP = 25
# A step back towards health is told once the fast average is within this share of it from the
# latest rows, and only if it leaves this share of the fault. Otherwise it is a recovery.
_SETTLED, _LEFT = 0.2, 0.25
# Powers of a decay stay within float64's range over this many rows.
_BLOCK = 1024


def start(first: float) -> Float[np.ndarray, " memory"]:
    """The latest rows; the four averages; the rows so far, and those since the last step."""
    return np.array([*[first] * (_MEDIAN - 1), first, 0, 0, 0, 0, 0], float)


def _averaged(before: float, values: Series, span: int) -> Series:
    parts = []
    for block in np.split(values, range(_BLOCK, len(values), _BLOCK)):
        decay = (1 - 1 / span) ** np.arange(1, len(block) + 1)
        parts.append(decay * (before + np.cumsum(block / decay) / span))
        before = parts[-1][-1]
    return np.concatenate(parts)


def scan(
    memory: Float[np.ndarray, " memory"], values: Series, may: Bool[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " memory"], Bool[np.ndarray, " rows"]]:
    """Mark the rows at which a step is told, of those that `may` tell one.

    The values are residuals, as multiples of the limit that a change has on a healthy machine.
    """
    *recent, fast, slow, ramp, square, count, since = memory
    rows, padded = np.arange(1, len(values) + 1), np.append(recent, values)
    level = np.sort(padded[rows[:, None] + np.arange(-1, _MEDIAN - 1)], axis=1)[:, _MEDIAN // 2]
    # Until the slow averages have grown, they stand for the means of all the rows so far.
    weight = 1 - (1 - 1 / _SLOW) ** (count + rows)
    fast = _averaged(fast, level, _FAST)
    slow = _averaged(slow, fast, _SLOW)
    change = fast - slow / weight
    ramp = _averaged(ramp, change, _RAMP)
    square = _averaged(square, (change - ramp) ** 2, _SLOW)

    least = 1 + _WORTH_TELLING * np.abs(slow / weight)
    sudden = np.minimum(change**2, (change - ramp) ** 2)
    over = sudden > np.maximum(_DEVIATIONS**2 * square / weight, least**2)
    settled = np.abs(fast - level) < _SETTLED * np.abs(change)
    remains = np.abs(level) > np.maximum(_LEFT * np.abs(slow / weight), 1)
    steps = may & over & (np.abs(fast) > 1) & ((change * fast > 0) | settled & remains)
    latest = np.maximum.accumulate(np.append(-since, np.where(steps, rows, -np.inf)))
    after = *padded[len(values) :], fast[-1], slow[-1], ramp[-1], square[-1], count + rows[-1]
    return np.array([*after, rows[-1] - latest[-1]]), steps & (rows - latest[:-1] > _ONE_STEP)
