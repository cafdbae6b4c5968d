"""Why an event has its priority, in a few figures. A band is one standard deviation, everywhere."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from shelljax.api.events.records import Blame
from shelljax.model.diagnosis.channels import ADDED, HARD_LIMIT, IMPOSSIBLE


class Facts(NamedTuple):
    """What is known of an event's first channel in the quoted row, beside its `Blame`."""

    chart: int
    at_fault: bool
    constant: bool
    hard_limits: tuple[float, float]
    added: Sequence[str]


def reading(value: float, band: float, sign: str = "") -> str:
    """A value with the decimals that its band makes meaningful."""
    if not (1e-6 < band < 1e9 and abs(value) < 1e12):
        return f"{value:{sign}.6g}"
    return f"{value:{sign},.{max(0, 1 - math.floor(math.log10(band)))}f}"


def row(blame: Blame) -> str:
    """The reading at the peak, against what the conditions alone imply."""
    figures = (blame.actual, blame.expected, blame.band)
    return "{}, expected {} ± {}".format(*(reading(value, blame.band) for value in figures))


def why(blame: Blame) -> str:
    """The departure against its band. Events from old files have only their peak row."""
    if math.isnan(blame.expected):
        return f"at {blame.actual:.6g}"
    if math.isnan(blame.departure):
        return row(blame)
    band = blame.departure_band
    return f"{reading(blame.departure, band, '+')} (healthy ±{reading(band, band)})"


def bands(blame: Blame) -> float:
    """How many bands the reading lay above what was expected."""
    return (blame.actual - blame.expected) / blame.band if blame.band > 0 else math.nan


def reason(blame: Blame, facts: Facts, urgent: bool) -> str:
    """The figures of an event's first channel that give it its priority."""
    if facts.chart == IMPOSSIBLE:
        return f"at {blame.actual:.6g}, an impossible reading"
    if facts.chart == HARD_LIMIT:
        low, high = facts.hard_limits
        side = f"under its hard limit of {low:g}" if blame.actual < low else ""
        side = f"over its hard limit of {high:g}" if blame.actual > high else side
        return f"at {blame.actual:.6g}, {side or 'beyond the hard limit that it had then'}"
    if facts.constant:
        return f"at {blame.actual:.8g}, where the history never left {blame.expected:.8g}"
    if urgent:
        size = bands(blame)
        return f"{row(blame)}: {abs(size):,.0f} bands {'high' if size > 0 else 'low'}"
    if facts.chart >= ADDED:
        name = facts.added[facts.chart - ADDED]
        if facts.at_fault:
            return f"over its limit on the chart {name}"
        return f"only a guess: the chart {name} raised this, and names no channel"
    return why(blame) + ("" if facts.at_fault else ", over the limit together with other channels")
