"""The order of events, for the page, the terminal and the events file alike."""

import math
from collections.abc import Iterable

from shelljax.events.describing import Event


def weight(event: Event) -> float:
    """Size and length together.

    The logarithm keeps one wild reading below a change that lasts, and the root keeps months
    just over the limit from burying a day far over it.
    """
    # Events carried in old files may have no severity. They did reach the limit.
    severity = event.severity if event.severity > 1 else 1.0
    return math.log2(1 + min(severity, 1e9)) * math.sqrt(event.alarms)


def worst_first(events: Iterable[Event]) -> list[Event]:
    """By weight, and then by start."""
    return sorted(events, key=order)


def order(event: Event) -> tuple[float, int, str]:
    """The sort key that puts the worst event first."""
    return -weight(event), event.start, event.asset or ""
