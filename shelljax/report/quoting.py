"""An event's figures as text, with the decimals that mean something."""

import math
from datetime import datetime

from shelljax.events.describing import Blame, Event

# Healthy ranges are quoted, and drawn, at this many standard deviations.
SIGMAS = 2


def reading(value: float, band: float, sign: str = "") -> str:
    """A value with the decimals that its band makes meaningful."""
    if not (1e-6 < band < 1e9 and abs(value) < 1e12):
        return f"{value:{sign}.6g}"
    return f"{value:{sign},.{max(0, 1 - math.floor(math.log10(band)))}f}"


def row(blame: Blame) -> str:
    """The reading at the peak, against what the conditions alone imply."""
    figures = (blame.actual, blame.expected, SIGMAS * blame.band)
    return "{}, expected {} ± {}".format(*(reading(value, blame.band) for value in figures))


def why(blame: Blame) -> str:
    """The departure against its healthy range. Events from old files have only their peak row."""
    if math.isnan(blame.expected):
        return f"stuck at {blame.actual:.6g}"
    if math.isnan(blame.departure):
        return row(blame)
    band = blame.departure_band
    return f"{reading(blame.departure, band, '+')} (healthy ±{reading(SIGMAS * band, band)})"


def times(ratio: float) -> str:
    """A multiple of the limit."""
    return "–" if math.isnan(ratio) else f"{ratio:,.1f}×" if ratio < 1e6 else f"{ratio:.1e}×"


def moment(value: datetime | int) -> str:
    """A time, or a row number."""
    if isinstance(value, datetime):
        return value.isoformat(" ", "seconds" if value.second else "minutes")
    return f"row {value:,}"


def duration(event: Event) -> str:
    """From the first alarm to the last, in the largest unit of which there are at least two."""
    if event.start_time and event.end_time:
        seconds = (event.end_time - event.start_time).total_seconds()
        for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)):
            if seconds >= 2 * size:
                return f"{seconds / size:,.0f} {unit}"
    rows = event.end - event.start + 1
    return "1 row" if rows == 1 else f"{rows:,} rows"
