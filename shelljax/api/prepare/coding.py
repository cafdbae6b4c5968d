"""What the host knows of modes and angles: where angles point, and how to show them again."""

import numpy as np

from shelljax.values.batch import Columns, Names

# An angle turns with a condition if that halves its circular variance, which chance does not.
_TURNS_WITH = 0.5


def as_given(names: Names, coded: np.ndarray) -> np.ndarray:
    """The model's own conditions as the user gives them. A blend of modes goes to the largest."""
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


def turns(follows: np.ndarray, coded: np.ndarray) -> np.ndarray:
    """What the model's responses lack: the direction of the condition that each `follows`."""
    found, (row, channel) = np.zeros(follows.shape), np.nonzero(follows >= 0)
    found[row, channel] = (
        _direction(coded[row[:, None], follows[row, channel, None] + [0, 1]]) % 360
    )
    return found


def headings(columns: Columns, y: np.ndarray, coded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Profile.heading` and `follows`, from one asset's (rows, columns)."""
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
