"""Between users' columns and the model's: counters as rates, angles unwrapped, and modes apart.

Arrays are (assets, rows, columns), and habits have the same assets.
"""

import numpy as np

from shelljax.values.batch import Columns, Names
from shelljax.values.clock import STEADY
from shelljax.values.state import Habits

# An angle turns with a condition if that halves its circular variance, which chance does not.
_TURNS_WITH = 0.5


def rates(
    totals: np.ndarray, pace: np.ndarray, last: np.ndarray, fell: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Counters' gains in an interval, and whether they went back at the last row.

    `pace` counts the intervals since the row before, or is NaN. No gain is known across a pause,
    at a reset or a roll-over, or just after one, which may have been a dropout.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        gains = np.diff(totals.astype(float), axis=1, prepend=last[:, None])
    falls = np.concatenate([fell[:, None], gains < 0], axis=1)
    pace = np.where(pace > 0, pace, 1)[..., None]
    return np.where(falls[:, 1:] | falls[:, :-1] | (pace > STEADY), np.nan, gains / pace), falls[
        :, -1
    ]


def conditions(names: Names, x: np.ndarray) -> np.ndarray:
    """A cosine and a sine for each angle, and 0 or 1 for each mode. A new mode gives only zeros."""
    if not names.modes and not names.angles:
        return x
    coded, sources = x[..., names.sources].astype(float), names.sources
    for at in names.positions(names.angles):
        radians = np.radians(np.where(np.isfinite(x[..., at]), x[..., at], np.nan) % 360)
        coded[..., sources == at] = np.stack([np.cos(radians), np.sin(radians)], axis=-1)
    for at in names.positions(dict(names.modes)):
        code = x[..., at, None]
        own = code == np.arange((sources == at).sum())
        coded[..., sources == at] = np.where(np.isnan(code), np.nan, own)
    return coded


def strangers(names: Names, coded: np.ndarray, habits: Habits) -> np.ndarray:
    """Which of (assets, rows, columns of modes) are in a mode that their asset never had."""
    owns = [names.sources == at for at in names.positions(dict(names.modes))]
    known = [(coded[..., own] * habits.modes[:, None, own]).sum(axis=-1) for own in owns]
    return np.stack(known, axis=-1) == 0


def as_given(names: Names, coded: np.ndarray) -> np.ndarray:
    """The inverse of `conditions`. A blend of modes goes to the largest."""
    sources = names.sources
    x = np.zeros((*coded.shape[:-1], len(names.names)), coded.dtype)
    x[..., sources] = coded
    for at in names.positions(names.angles):
        x[..., at] = _direction(coded[..., sources == at]) % 360
    for at in names.positions(dict(names.modes)):
        x[..., at] = coded[..., sources == at].argmax(axis=-1)
    return x


def _direction(pair: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(pair[..., 1], pair[..., 0]))


def turned(columns: Columns, coded: np.ndarray, habits: Habits) -> np.ndarray | float:
    """What the model's responses lack: the direction of any condition that they turn with."""
    if not columns.responses.angles or (habits.follows < 0).all():
        return 0.0
    turns = np.zeros((*coded.shape[:2], habits.follows.shape[1]))
    for asset, channel in np.argwhere(habits.follows >= 0):
        first = habits.follows[asset, channel]
        turns[asset, :, channel] = _direction(coded[asset, :, first : first + 2]) % 360
    return turns


def responses(columns: Columns, y: np.ndarray, coded: np.ndarray, habits: Habits) -> np.ndarray:
    """The responses with each angle within half a turn of where it usually points."""
    if not (at := columns.responses.positions(columns.responses.angles)):
        return y
    y, heading = y - turned(columns, coded, habits), habits.heading[:, None, at]
    with np.errstate(invalid="ignore"):
        y[..., at] = (y[..., at] - heading + 180) % 360 - 180 + heading
    return y


def headings(columns: Columns, y: np.ndarray, coded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Habits.heading` and `follows`, from one asset's (rows, columns)."""
    inputs, channels = columns
    heading, follows = np.zeros(y.shape[1]), np.full(y.shape[1], -1)
    firsts = np.searchsorted(inputs.sources, inputs.positions(inputs.angles)).tolist()
    for at in channels.positions(channels.angles):
        least = np.inf
        for first in (-1, *firsts):
            offsets = y[:, at] - (_direction(coded[:, first : first + 2]) if first >= 0 else 0)
            offsets = offsets[np.isfinite(offsets)]
            mean = np.exp(1j * np.radians(offsets)).sum() / max(len(offsets), 1)
            if 1 - abs(mean) < least:
                least = (1 - abs(mean)) * (_TURNS_WITH if first < 0 else 1)
                heading[at], follows[at] = np.degrees(np.angle(mean)), first
        # Stay on the side of the circle's cut where most readings are written.
        if follows[at] < 0 and len(read := y[np.isfinite(y[:, at]), at]):
            heading[at] += 360 * np.round((np.median(read) - heading[at]) / 360)
    return heading, follows
