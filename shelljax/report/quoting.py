"""An event's figures as text, with the decimals that mean something."""

import math
from datetime import datetime

from shelljax.api.events.reasons import why
from shelljax.api.events.records import Escalation, Event

STEP = "new step"


def figures(event: Event) -> list[tuple[str, str]]:
    """Each of its channels, with its figures. The first's are those that give it its priority."""
    texts = [why(blame) for blame in event.channels]
    texts[:1] = [event.reason] if event.reason else texts[:1]
    return [(blame.channel, text) for blame, text in zip(event.channels, texts, strict=True)]


def news(event: Event) -> list[tuple[str, Escalation]]:
    """Each escalation after what it tells: the priority that it raises the event to, or a step."""
    before = [(event._opening or event).priority, *(one.priority for one in event.escalations)]
    return [
        (STEP if one.priority == earlier else one.priority, one)
        for earlier, one in zip(before, event.escalations, strict=False)
    ]


def escalations(event: Event) -> list[str]:
    """What each one tells, its channel and its moment."""
    return [
        f"{what} on {one.channel} at {moment(one.time or one.row)}" for what, one in news(event)
    ]


def outlook(event: Event) -> str:
    """What it says of the time left until a hard limit, if anything."""
    if (left := event.time_left) is None:
        return ""
    limit = f"its hard limit of {left.limit:g}"
    if math.isnan(left.estimate):
        return f"{left.channel} shows no trend towards {limit}, so its time left is not known"
    if left.latest == 0:
        return f"{left.channel} is at {limit}"
    scale, unit = (24, "days") if left.unit == "hours" and left.estimate > 72 else (1, left.unit)
    likely, soon, late = (
        f"{one / scale:,.{int(left.estimate < 10 * scale)}f}"
        for one in (left.estimate, left.earliest, left.latest)
    )
    return f"{left.channel} may reach {limit} in {likely} {unit} ({soon} to {late})"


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
