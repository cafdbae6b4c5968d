"""What a page puts first: each asset's leading event, shared events, and recurrences."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from shelljax.api.events import siblings
from shelljax.report import ranking
from shelljax.report.logbook import Entry

_MOST_CHANNELS = 4


class Shared(NamedTuple):
    """Like events on many assets, worst first. `channels` pairs the commonest with their way."""

    entries: list[Entry]
    first: Entry
    last: Entry
    assets: list[str]
    channels: list[tuple[str, str]]
    open: int


def leading(entries: Sequence[Entry]) -> dict[int, Entry]:
    """Of entries given worst first, each asset's: its own before a shared one, then an open one."""
    ordered = sorted(entries, key=lambda entry: (bool(entry.event.shared_by), not entry.event.open))
    return {entry.asset: entry for entry in reversed(ordered)}


def recurrences(entries: Sequence[Entry]) -> dict[Entry, list[Entry]]:
    """Of entries given worst first, the worst of each cause, with the others in time order."""
    groups = defaultdict(list)
    for entry in entries:
        groups[ranking.cause(entry.event)].append(entry)
    return {worst: sorted(rest, key=lambda entry: entry.rows) for worst, *rest in groups.values()}


def shared(entries: Sequence[Entry], rule: siblings.Rule) -> list[Shared]:
    """The shared events among entries that are given worst first."""
    found = []
    for group in siblings.together([entry.event for entry in entries], rule):
        own = [entries[at] for at in group]
        events = [entry.event for entry in own]
        names = {name for event in events for name in event.shared_by}
        ways = Counter(
            (one.channel, "higher" if one.share > 0 else "lower")
            for event in events
            for one in event.channels
        ).most_common(_MOST_CHANNELS)
        timed = all(event.start_time and event.end_time for event in events)
        found.append(
            Shared(
                own,
                min(own, key=lambda e: e.event.start_time if timed else e.rows[0]),  # type: ignore[arg-type, return-value]
                max(own, key=lambda e: e.event.end_time if timed else e.rows[2]),  # type: ignore[arg-type, return-value]
                [name for name in rule.assets if name in names],
                [way for way, count in ways if 2 * count >= ways[0][1]],
                len({event.asset for event in events if event.open}),
            )
        )
    return found
