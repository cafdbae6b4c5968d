"""Which known fault an event is like, from the sums over its alarms."""

import numpy as np
from jaxtyping import Float, Int

from shelljax.model.diagnosis.faults import AXES, Faults

# The cosine between the event's and the fault's sizes along the fault's axes and off them. At this
# one, an event along a single axis has up to a quarter of its excess elsewhere.
_ALIKE = 0.85
# A model that is no longer new misses healthy rows by about this share of their squared length.
_AGEING = 0.05
# Off the axes an event may be twice as long as the whole fault. A trip dwarfs its cause.
_MOST_LEFT = 4.0
# A step and an oscillation of the same channels differ by more than this in the share that is
# mean, which shows once an event has this many alarms.
_STEADIER, _LONG = 0.8, 20


def resembled(
    faults: Faults,
    sums: Float[np.ndarray, "events faults sums"],
    alarms: Int[np.ndarray, " events"],
) -> Int[np.ndarray, " events"]:
    """The position of the most alike fault, or -1. `faults` has a first axis over the events."""
    if not sums.shape[1]:
        return np.full(len(sums), -1)
    means, rows = sums / np.maximum(sums[..., :1], 1e-30), alarms[:, None]
    whole, mean = means[..., 1], means[..., 2 : 2 + AXES]
    along = np.maximum(means[..., 2 + AXES :], 0)
    inside, size = along.sum(axis=2), faults.sizes.sum(axis=2) + 1e-30
    left = np.maximum(whole - inside, 0)
    noise = 2 * np.sqrt(2 * faults.healthy / rows) + _AGEING * faults.healthy
    left = np.maximum(left - noise, left / 2)
    excess = inside + left + 1e-30
    cosine = np.sqrt(along * faults.sizes).sum(axis=2) / np.sqrt(excess * size)

    ours = np.minimum((mean**2).sum(axis=2) / excess, 1)
    theirs = (faults.mean**2).sum(axis=2) / size
    opposite = (np.minimum(ours, theirs) > 0.5) & ((mean * faults.mean).sum(axis=2) < 0)
    otherwise = (np.abs(ours - theirs) > _STEADIER) & (rows >= _LONG)
    faint = inside < 3 * np.sqrt(2 * faults.noise.sum(axis=2) / rows)
    unlike = opposite | otherwise | faint | (left > _MOST_LEFT * size + noise) | (cosine < _ALIKE)
    return np.where(unlike.all(axis=1), -1, np.where(unlike, 0, cosine).argmax(axis=1))
