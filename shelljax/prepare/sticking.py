"""How long each sensor's reading may repeat, from how long it did in the history."""

import numpy as np

from shelljax.core._runs import NEVER
from shelljax.prepare.runs import spans
from shelljax.values.batch import History

# Fewer changes of reading than this say nothing of how long one may last.
_FEWEST_CHANGES = 30
# If runs thin out geometrically, one in 10⁸ is 4 times as long as the 99th percentile. Real ones
# thin out more slowly, so runs up to 8 times as long are still taken for ordinary.
_RARE, _ORDINARY = 4, 8
# Runs that a history has more often than this are the sensor's habit, however long.
_MOST_SPELLS = 3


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
    for channel in np.flatnonzero(watched & counts.any(axis=0)):
        repeats = counts[:, channel]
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
        spells += [(start, stop, int(channel)) for start, stop in runs[stuck].tolist()]
    return usual.astype(np.int32), most.astype(np.int32), rests, spells
