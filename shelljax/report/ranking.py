"""The order of events and their recurrences, for the page, the terminal and the events file."""

import math
from collections import defaultdict
from collections.abc import Iterable

from shelljax.api.events.records import PRIORITIES, Event

# The limit of a single row is about this many bands.
_BANDS = 4
# No weight comes near this, so a multiple of it can stand for the priority.
_TIER = 1e7


def weight(event: Event) -> float:
    """Size and length together. Its averages are capped, so a large event goes by its bands.

    The logarithm keeps one wild reading below a change that lasts, and the root keeps months
    just over the limit from burying a day far over it.
    """
    # Events carried in old files may have no severity. They did reach the limit.
    size = max(one if one > 1 else 1.0 for one in (event.severity, event._size / _BANDS))
    return math.log2(1 + min(size, 1e9)) * math.sqrt(event.alarms)


def urgency(event: Event) -> float:
    """By priority and then by weight. An event that goes the way that does not matter is last."""
    return _TIER * (PRIORITIES.index(event.priority) - event._harmless) + weight(event)


def worst_first(events: Iterable[Event]) -> list[Event]:
    """By urgency, and then by start."""
    return sorted(events, key=order)


def order(event: Event) -> tuple[float, int, str]:
    """The sort key that puts the worst event first."""
    return -urgency(event), event.start, event.asset or ""


def at_least(priority: str, least: str | None) -> bool:
    """Whether a priority passes a filter, if there is one."""
    return PRIORITIES.index(priority) >= PRIORITIES.index(least or "none")


def cause(event: Event) -> tuple[object, ...]:
    """What recurrences have in common: the asset, the first channel, and what that did."""
    if not event.channels:
        return (event.id,)
    first = event.channels[0]
    how = event.kind if event.kind in ("stuck", "sensor") else first.share > 0
    return event.asset, first.channel, how


def by_cause(events: Iterable[Event]) -> list[list[Event]]:
    """The recurrences of each cause. Both the groups and their events keep the order given."""
    groups = defaultdict(list)
    for event in events:
        groups[cause(event)].append(event)
    return list(groups.values())
