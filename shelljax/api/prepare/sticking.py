"""How long each sensor's reading may repeat, from how long it did in the history."""

import numpy as np

from shelljax.api.prepare.runs import spans
from shelljax.core._runs import NEVER
from shelljax.values.batch import History

# Fewer changes of reading than this say nothing of how long one may last.
_FEWEST_CHANGES = 30
# If runs thin out geometrically, one in 10⁸ is 4 times as long as the 99th percentile. Real ones
# thin out more slowly, so runs up to 8 times as long are still taken for ordinary.
_RARE, _ORDINARY = 4, 8
# Runs that a history has more often than this are the sensor's habit, however long.
_MOST_SPELLS = 3
# So are two or more that take up this share of it, which no plant would have left unmended.
_HABITUAL = 0.25
# A historian interpolates if this share of clear changes repeat the one before, as noise cannot.
_STRAIGHT = 1 / 3
_SAMPLED = 512


def _between_points(readings: np.ndarray) -> int:
    """How many rows a historian may fill in with a straight line, or 1 if it does not.

    Two of its stored points that are equal then give a run of that length, from a sound sensor.
    """
    steps = np.diff(readings.astype(float))
    resolution = np.diff(np.unique(readings)).min()
    straight = np.abs(np.diff(steps)) <= 1.5 * resolution + 1e-3 * np.abs(steps[1:])
    clear = np.abs(steps[1:]) > 4 * resolution
    if clear.sum() < _FEWEST_CHANGES or straight[clear].mean() < _STRAIGHT:
        return 1
    lines = np.diff(spans(straight & clear), axis=1)[:, 0] + 1
    return int(np.quantile(lines, 0.9))


def learn(
    history: History, watched: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[tuple[int, int, int]]]:
    """Each channel's usual and most repeats and its rests, as in `Profile`, from its `counts`.

    Then the start, stop and channel of the spells in which it was stuck in the history itself.
    """
    y, spells = history.responses, []
    readings = (np.isfinite(y) & history.kept[:, None]).sum(axis=0)
    watched = watched & (readings > _FEWEST_CHANGES)
    usual, most = np.where(watched, 0, NEVER), np.where(watched, _RARE + 1, NEVER)
    rests = np.full((y.shape[1], 2), np.nan)
    # Most channels neither repeat nor change smoothly, which their first rows are enough to show.
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(y[:_SAMPLED], axis=0)
        smooth = (np.abs(np.diff(steps, axis=0)) < 0.25 * np.abs(steps[1:])).mean(axis=0) > 0.3
    for channel in np.flatnonzero(watched & (counts.any(axis=0) | smooth)):
        repeats = np.broadcast_to(counts[:, channel], len(y))
        read = y[history.kept & np.isfinite(y[:, channel]), channel]
        runs = spans(repeats > 0)
        lengths, values = repeats[runs[:, 1] - 1] + 1, y[runs[:, 0], channel]
        changes = (np.diff(read) != 0).sum()
        if changes < _FEWEST_CHANGES:
            usual[channel] = most[channel] = NEVER
            continue
        every = np.pad(lengths, (max(changes - len(lengths), 0), 0), constant_values=1)
        filled = _between_points(read)
        long = max(np.quantile(every, 0.99, method="lower"), 2 * filled - 1)
        odd = lengths > _ORDINARY * long
        # A reading that it stays at twice, or zero, or an end of its range, is a stop or a limit.
        levels, visits = np.unique(values[odd], return_counts=True)
        visits += np.isin(levels, [0, np.nanmin(y[:, channel]), np.nanmax(y[:, channel])])
        levels = levels[np.argsort(-visits)[: min((visits > 1).sum(), 2)]]
        rests[channel, : len(levels)] = levels
        resting = np.isin(values, levels)
        habit = np.sort(lengths[~resting])[:-_MOST_SPELLS].max(initial=0)
        odd &= resting | (lengths > 2 * habit)
        if (odd & ~resting).sum() > 1 and lengths[odd & ~resting].sum() > _HABITUAL * len(read):
            odd &= resting
        longest = lengths[~odd].max(initial=filled)
        usual[channel], most[channel] = longest - 1, max(_RARE * long, 2 * longest) + 1
        stuck = odd & ~resting
        spells += [(start, stop, int(channel)) for start, stop in runs[stuck].tolist()]
    return usual.astype(np.int32), most.astype(np.int32), rests, spells
