"""Sensors that repeat their last reading for longer than they ever did."""

from typing import NamedTuple

import numpy as np

from shelljax.prepare.runs import since, spans
from shelljax.values.batch import History
from shelljax.values.state import Habits, Stuck

NEVER = 2**30
# Fewer changes of reading than this say nothing of how long one may last.
_FEWEST_CHANGES = 30
# If runs thin out geometrically, one in 10⁸ is 4 times as long as the 99th percentile. Real ones
# thin out more slowly, so runs up to 8 times as long are still taken for ordinary.
_RARE, _ORDINARY = 4, 8
# Runs that a history has more often than this are the sensor's habit, however long.
_MOST_SPELLS = 3


class Repeats(NamedTuple):
    """Some (member, channel) pairs, and at each row how often their reading has repeated."""

    member: np.ndarray
    channel: np.ndarray
    counts: np.ndarray


def equal(y: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Which cells of (assets, rows, channels) have the reading of the row before."""
    same = np.empty(y.shape, bool)
    np.equal(y[:, 1:], y[:, :-1], out=same[:, 1:])
    np.equal(y[:, :1], last[:, None], out=same[:, :1])
    return same


def count(
    y: np.ndarray,
    last: np.ndarray,
    same: np.ndarray,
    counts: np.ndarray,
    restarts: np.ndarray,
    carried: np.ndarray,
    watched: np.ndarray,
    rests: np.ndarray,
) -> Repeats:
    """Count repeats in the rows that `counts` marks, on the `watched` channels that have any.

    A missing cell neither adds to a count nor ends it. Nor does a row in which all channels
    repeat, which is frozen data and not one sensor's fault.
    """
    member, channel = np.nonzero((same.any(axis=1) | (carried > 0)) & watched)
    if y.shape[2] > 1 and len(member):
        counts = counts & ~((same | np.isnan(y)).all(axis=2) & (same.sum(axis=2) > 1))
    readings, repeated = y[member, :, channel], same[member, :, channel]
    before = np.hstack([last[member, channel, None], readings])[:, :-1]
    changes = ~repeated & ~np.isnan(readings) & ~np.isnan(before)
    resting = (readings[..., None] == rests[member, channel][:, None]).any(axis=2)
    ends = changes | (restarts[member] if restarts.ndim == 2 else restarts[member, :, channel])
    repeats = repeated & counts[member] & ~resting & ~ends & np.isfinite(readings)
    return Repeats(member, channel, since(ends, repeats, carried[member, channel]))


def _of_history(history: History, watched: np.ndarray, rests: np.ndarray) -> Repeats:
    y, nothing = history.responses[None], np.full((1, len(watched)), np.nan)
    gaps = np.diff(history.row, prepend=0)[None] > 1
    none = np.zeros(nothing.shape, int)
    rows = history.kept[None], gaps
    return count(y, nothing, equal(y, nothing), *rows, none, watched[None], rests[None])


def learn(
    history: History, watched: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[tuple[int, int, int]]]:
    """Each channel's usual and most repeats and its rests, as in `Habits`.

    Then the start, stop and channel of the spells in which it was stuck in the history itself.
    """
    y, spells = history.responses, []
    readings = (np.isfinite(y) & history.kept[:, None]).sum(axis=0)
    watched = watched & (readings > _FEWEST_CHANGES)
    usual, most = np.where(watched, 0, NEVER), np.where(watched, _RARE + 1, NEVER)
    rests = np.full((y.shape[1], 2), np.nan)
    _, channels, counts = _of_history(history, watched, rests)
    for channel, repeats in zip(channels, counts, strict=True):
        runs = spans(repeats > 0)
        lengths, values = repeats[runs[:, 1] - 1] + 1, y[runs[:, 0], channel]
        changes = (np.diff(y[history.kept & np.isfinite(y[:, channel]), channel]) != 0).sum()
        if changes < _FEWEST_CHANGES:
            usual[channel] = most[channel] = NEVER
            continue
        every = np.pad(lengths, (max(changes - len(lengths), 0), 0), constant_values=1)
        long = np.quantile(every, 0.99, method="lower")
        odd = lengths > _ORDINARY * long
        # A reading that it stays at twice, or zero, or an end of its range, is a stop or a limit.
        levels, visits = np.unique(values[odd], return_counts=True)
        visits += np.isin(levels, [0, np.nanmin(y[:, channel]), np.nanmax(y[:, channel])])
        levels = levels[np.argsort(-visits)[: min((visits > 1).sum(), 2)]]
        rests[channel, : len(levels)] = levels
        resting = np.isin(values, levels)
        habit = np.sort(lengths[~resting])[:-_MOST_SPELLS].max(initial=0)
        odd &= resting | (lengths > 2 * habit)
        longest = lengths[~odd].max(initial=1)
        usual[channel], most[channel] = longest - 1, max(_RARE * long, 2 * longest) + 1
        stuck = odd & ~resting
        spells += [(start, stop, channel) for start, stop in runs[stuck].tolist()]
    return usual.astype(np.int32), most.astype(np.int32), rests, spells


def events(
    repeats: Repeats,
    habits: Habits,
    y: np.ndarray,
    time: np.ndarray,
    assets: np.ndarray,
    first_rows: np.ndarray,
    carried: Stuck,
) -> tuple[list[tuple], list[bool]]:
    """The lines of `Stuck` for these assets' rows, the `carried` ones too, and which are open."""
    earlier = {line[:2]: line for line in zip(*carried, strict=True)}
    stuck = repeats.counts > habits.most_repeats[repeats.member, repeats.channel][:, None]
    lines, still_open = [], []
    for pair in np.flatnonzero(stuck.any(axis=1)):
        member, channel = repeats.member[pair], repeats.channel[pair]
        key, first = (assets[member], channel), first_rows[member]
        for start, stop in spans(stuck[pair]):
            line = (*key, first + start, time[member, start], 0, 0, y[member, start, channel])
            line = earlier.pop(key, line) if start == 0 else line
            lines.append((*line[:4], first + stop - 1, time[member, stop - 1], line[6]))
            still_open.append(stop == stuck.shape[1])
    return [*lines, *earlier.values()], still_open + [False] * len(earlier)
