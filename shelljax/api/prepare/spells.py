"""What a first fit's held-out residuals show in a history: faulty spells, and rare readings."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from shelljax.api.prepare.runs import spans

# A spell fills most of this many rows. Shorter ones are left to the fit's rule for wild rows.
_WINDOW = 9
# In deviations of the noise: the least size of a spell, and where it ends. A healthy median of
# nine rows reaches the second only if the noise is very slow.
_GROSS, _ENDS = 5.0, 2.5
# With more spells of like size on one channel, or more of the history, they are how it behaves.
_MOST_SPELLS, _MOST_ROWS = 3, 0.2
# A spell stands clear of others at this many times their size. Heavy tails seldom leave such a gap.
_CLEAR = 3.0
# A channel is nearly always one value from this share of its rows on.
_NEARLY_ALWAYS = 0.9


def _of_channel(residuals: np.ndarray) -> tuple[list[tuple[int, int, float]], float]:
    """One channel's spells that stand clear of its others, with their sizes; and its others' size.

    The residuals are in deviations, and without gaps.
    """
    padded = np.pad(residuals, _WINDOW // 2, mode="reflect")
    size = np.abs(np.median(sliding_window_view(padded, _WINDOW), axis=1))
    runs = [(a, b, float(np.quantile(size[a:b], 0.75))) for a, b in spans(size > _ENDS).tolist()]
    runs.sort(key=lambda run: -run[2])
    levels = [*(level for _, _, level in runs), 0.0]
    for count in range(min(_MOST_SPELLS, len(runs)), 0, -1):
        if levels[count - 1] > max(_GROSS, _CLEAR * levels[count]):
            return [run for run in runs[:count] if run[1] - run[0] >= _WINDOW], levels[count]
    return [], levels[0]


def _fill_a_window(gross: np.ndarray) -> bool:
    """Whether most readings of some window are gross. Without that there can be no spell."""
    places, most = np.flatnonzero(np.pad(gross, _WINDOW // 2, mode="reflect")), _WINDOW // 2
    return bool((places[most:] - places[:-most] < _WINDOW).any())


def faulty(
    row: np.ndarray, residuals: np.ndarray, cluster: np.ndarray, resolution: np.ndarray
) -> list[tuple[int, int, int]]:
    """The start, stop and channel of each spell. The arrays are in time order, and `row` counts."""
    sampled = residuals[:: -(-len(residuals) // 2048)]
    centre = _median(sampled)
    deviation = np.maximum(1.4826 * _median(np.abs(sampled - centre)), resolution)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        sizes = np.clip((residuals - centre) / deviation, -1e9, 1e9)
    found, others, gross = [], np.zeros(sizes.shape[1]), np.abs(sizes) > _GROSS
    channels = np.flatnonzero(gross.sum(axis=0) > _WINDOW // 2).tolist()
    if not any(_fill_a_window(gross[np.isfinite(sizes[:, at]), at]) for at in channels):
        return []
    for channel in channels:
        read = np.flatnonzero(np.isfinite(sizes[:, channel]))
        own, others[channel] = _of_channel(sizes[read, channel])
        outside, near = np.ones(len(read), bool), cluster[read]
        for a, b, _ in own:
            outside[a:b] = False
        # Only other rows at the same conditions can show that a spell was wrong, and not just new.
        witnesses = np.bincount(near[outside], minlength=near.max() + 1)
        found += [
            (int(row[read[a]]), int(row[read[b - 1]]) + 1, channel, level)
            for a, b, level in own
            if np.median(witnesses[near[a:b]]) >= 3
        ]
    # Where most channels have large spells, one of them will stand clear by chance.
    spells = [spell[:3] for spell in found if spell[3] > _CLEAR * np.quantile(others, 0.75)]
    covered = np.zeros(row.max() + 1, bool)
    for start, stop, _ in spells:
        covered[start:stop] = True
    return spells if covered[row].mean() <= _MOST_ROWS else []


def _median(rows: np.ndarray) -> np.ndarray:
    ordered = np.sort(rows, axis=0)
    return ordered[np.maximum(np.isfinite(rows).sum(axis=0) - 1, 0) // 2, np.arange(rows.shape[1])]


def rare_readings(readings: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """A noise floor for channels that are nearly always one value, and 0 for the others.

    Where such a channel leaves its value again and again, and the conditions do not tell when,
    that is its noise. The floor puts most of those readings within two deviations.
    """
    usual = _median(readings[:: -(-len(readings) // 2048)])
    floor, read = np.zeros(len(usual)), np.isfinite(readings)
    nearly = (readings == usual).sum(axis=0) >= _NEARLY_ALWAYS * read.sum(axis=0)
    for channel in np.flatnonzero(nearly):
        away = read[:, channel] & (readings[:, channel] != usual[channel])
        if len(spans(away)) > _MOST_SPELLS:
            moves = np.abs(readings[away, channel] - usual[channel])
            if np.median(np.abs(residuals[away, channel]) / moves) > 0.5:
                floor[channel] = np.quantile(moves, 0.9, method="lower") / 2
    return floor
