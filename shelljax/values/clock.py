"""What the rows' times mean to a model: how far apart they are, and how many make a year."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from shelljax.values.batch import Batch, History

_SECOND, _YEAR = np.timedelta64(1, "s"), 365.25 * 86_400
# A longer pause than a week and than ten rows is a period left out, not part of the routine.
_ROUTINE_SECONDS, _ROUTINE_ROWS = 7 * 86_400, 10


class Clock(NamedTuple):
    """A history's usual seconds between rows, and its judged rows in a year. NaN without times."""

    interval: Float[np.ndarray, "*assets"]
    rows_per_year: Float[np.ndarray, "*assets"]


def _intervals(seconds: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """Pauses in whole intervals, so that jitter counts for nothing. An unknown one counts as 1."""
    return np.fmax(np.round(seconds / interval), 1).astype(np.float32)


def measure(history: History) -> tuple[Clock, Float[np.ndarray, " rows"]]:
    """The history's clock, and the intervals that elapse at each of its rows."""
    latest = np.fmax.accumulate(history.time)
    seconds = np.append(np.nan, (history.time[1:] - latest[:-1]) / _SECOND)[: len(latest)]
    skipped = np.diff(history.row, prepend=history.row[:1] - 1).astype(np.float32)
    timed = (skipped == 1) & (seconds >= 0) & ~np.isnat(np.roll(history.time, 1))
    if not (timed & (seconds > 0)).any():
        return Clock(np.array(np.nan), np.array(np.nan)), skipped
    interval = np.median(seconds[timed & (seconds > 0)])
    routine = timed & (seconds <= max(_ROUTINE_SECONDS, _ROUTINE_ROWS * interval))
    judged = routine & history.kept & np.isfinite(history.conditions).all(axis=1)
    per_year = _YEAR * max(judged.sum(), 1) / seconds[routine].sum()
    elapsed = np.where(timed, _intervals(seconds, interval), skipped)
    return Clock(np.array(interval), np.array(per_year)), elapsed


def with_pauses(batch: Batch, clock: Clock, last_time: np.ndarray) -> Batch:
    """The batch with the intervals that elapse at each row, since each asset's `last_time`."""
    interval = clock.interval[batch.assets, None]
    if batch.time is None or np.isnan(interval).all():
        return batch
    time = batch.padded_time()
    latest = np.fmax.accumulate(np.hstack([last_time[batch.assets, None], time]), axis=1)
    return replace(batch, elapsed=_intervals((time - latest[:, :-1]) / _SECOND, interval))
