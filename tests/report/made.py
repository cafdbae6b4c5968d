"""Events and rows made by hand, for the parts of the report that need no model."""

import numpy as np

from shelljax.api.events.records import Blame, Event
from shelljax.report.rows import NO_TIME, Readings, Rows


def blame(channel="y0", departure=4.0):
    figures = {"share": 1.0, "expected": 77.2, "actual": 77.0, "band": 7.7}
    return Blame(channel, **figures, departure=departure, departure_band=0.5)


def event(start, end=None, severity=2.0, **fields):
    end = start if end is None else end
    when = {"start": start, "end": end, "peak": start, "alarms": end - start + 1}
    when |= dict.fromkeys(("start_time", "end_time", "peak_time"))
    what = {"asset": None, "score": 0.0, "trend": 0.0, "kind": "slow", "open": False}
    return Event(**when | what | {"severity": severity, "channels": (blame(),)} | fields)


def rows(row, time=None, asset=None):
    time = np.full(len(row), NO_TIME) if time is None else time
    pairs = np.ones((len(row), 2))
    return Rows(0 * row if asset is None else asset, row, time, 0 * row, pairs[:, 0], pairs, pairs)


def readings(residuals, band=1.0):
    ones = np.ones_like(residuals)
    return Readings(residuals + 50, 50 * ones, band * ones, residuals, ones, ones[:, :0])
