"""What the rows' times mean to a model: how far apart they are, and how many make a year."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from shelljax.values.batch import NO_TIME, History

_SECOND, YEAR = np.timedelta64(1, "s"), 365.25 * 86_400
# A longer pause than a week and than ten rows is an outage. Nights and weekends are shorter.
_ROUTINE_SECONDS, _ROUTINE_ROWS = 7 * 86_400, 10
# Rows keep the pace if they come within this factor of the interval, which jitter stays under.
STEADY = 1.5
# When the clocks go back, rows that come every half hour or oftener step back by this at least.
CLOCK_CHANGE = 25 * 60


class Clock(NamedTuple):
    """A history's usual seconds between rows, and its scored rows in a year. NaN without times."""

    interval: Float[np.ndarray, "*assets"]
    rows_per_year: Float[np.ndarray, "*assets"]


def outage(seconds: np.ndarray, interval: np.ndarray | float) -> np.ndarray:
    """Which pauses are too long to be part of the routine. None is, if the interval is unknown."""
    return seconds > np.maximum(_ROUTINE_SECONDS, _ROUTINE_ROWS * interval)


def seconds_since(time: np.ndarray, last_time: np.ndarray) -> Float[np.ndarray, "assets rows"]:
    """The time from the latest before each row, which at first is `last_time`."""
    latest = np.fmax.accumulate(np.hstack([last_time[:, None], time]), axis=1)
    return (time - latest[:, :-1]) / _SECOND


def intervals(seconds: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """Pauses in whole intervals, so that jitter counts for nothing. An unknown one counts as 1.

    Rows that come much sooner count their fraction, and an outage is infinite.
    """
    pace = seconds / interval
    whole = np.where((pace > 0) & (pace < 1 / STEADY), pace, np.fmax(np.round(pace), 1))
    return np.where(outage(seconds, interval), np.inf, whole).astype(np.float32)


def shuffled(steps: np.ndarray) -> bool:
    """Whether these steps, in seconds, go back in time otherwise than a clock change does."""
    back = -steps[steps < 0]
    return bool(len(back) > 1 + len(steps) / 4 or ((back < CLOCK_CHANGE) | (back >= 3600)).any())


def order(time: np.ndarray) -> np.ndarray:
    """The rows by time. One without a time stays behind the row before it."""
    known = np.maximum.accumulate(np.where(np.isnat(time), 0, np.arange(len(time))))
    return np.argsort(time[known].view(np.int64), kind="stable")


def measure(history: History) -> tuple[Clock, Float[np.ndarray, " rows"]]:
    """The history's clock, and the intervals that elapse at each of its rows."""
    seconds = seconds_since(history.time[None], np.full(1, NO_TIME))[0]
    skipped = np.diff(history.row, prepend=history.row[:1] - 1).astype(np.float32)
    timed = (skipped == 1) & (seconds >= 0) & ~np.isnat(np.roll(history.time, 1))
    if not (timed & (seconds > 0)).any():
        return Clock(np.array(np.nan), np.array(np.nan)), skipped
    interval = np.median(seconds[timed & (seconds > 0)])
    routine = timed & ~outage(seconds, interval)
    scored = routine & history.kept & np.isfinite(history.conditions).all(axis=1)
    per_year = YEAR * max(scored.sum(), 1) / seconds[routine].sum()
    elapsed = np.where(timed, intervals(seconds, interval), skipped)
    return Clock(np.array(interval), np.array(per_year)), elapsed
