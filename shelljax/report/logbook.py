"""The open events and the worst so far, merged across results."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from shelljax.api.events import siblings
from shelljax.api.events.records import Event
from shelljax.report import ranking

MOST_LISTED, MOST_DRAWN = 500, 12
_MOST_OF_AN_ASSET = 3


@dataclass(eq=False)
class Entry:
    """An event, and the `shift` from its rows to the report's."""

    asset: int
    shift: int
    event: Event

    @property
    def rows(self) -> tuple[int, int, int]:
        """The start, the peak and the end, on the report's axis."""
        event = self.event
        return event.start + self.shift, event.peak + self.shift, event.end + self.shift


def _ranked(entries: Iterable[Entry]) -> list[Entry]:
    return sorted(dict.fromkeys(entries), key=lambda entry: ranking.order(entry.event))


class Logbook:
    """Counts every event, and keeps the open ones, the worst few hundred and each asset's worst."""

    def __init__(self, assets: int) -> None:
        self.counts = np.zeros(assets, int)
        self.worst: dict[int, Entry] = {}
        self._open: dict[int, dict[str, Entry]] = {}
        self._kept: dict[tuple[object, ...], Entry] = {}

    def add(self, asset: int, events: Iterable[Event], first_row: int, shift: int) -> None:
        """Record all of an asset's events in a result that begins at `first_row` of its stream."""
        before = self._open.pop(asset, {})
        for event in events:
            carried = event.start < first_row
            entry = before.pop(event.id, None) if carried else None
            # Each `score` counts from the same row, so an id alone may name two different events.
            own_shift = entry.shift if entry else 0 if carried else shift
            key = (event.id, event.start_time or own_shift)
            entry = entry or self._kept.get(key)
            if entry is None:
                entry = Entry(asset, own_shift, event)
                self.counts[asset] += 1
            shared_by = max(event.shared_by, entry.event.shared_by, key=len)
            entry.event, self._kept[key] = replace(event, shared_by=shared_by), entry
            self.worst[asset] = _ranked([self.worst.get(asset, entry), entry])[0]
            if event.open:
                self._open.setdefault(asset, {})[event.id] = entry
        # The stream has let go of these: they were accepted, muted or reset, or only scored.
        for entry in set(before.values()) - set(self._open.get(asset, {}).values()):
            entry.event = replace(entry.event, open=False)
        if len(self._kept) > 2 * MOST_LISTED:
            worst = set(self.listed())
            self._kept = {key: entry for key, entry in self._kept.items() if entry in worst}

    def open(self) -> list[Entry]:
        """The events that were open after each asset's last result, worst first."""
        return _ranked(entry for own in self._open.values() for entry in own.values())

    def known(self) -> list[Entry]:
        """All the events that are kept, worst first."""
        return _ranked([*self._kept.values(), *self.worst.values(), *self.open()])

    def share(self, rule: siblings.Rule) -> None:
        """Mark the events that turn out to be shared, now that later results have come."""
        entries = self.known()
        gathered = siblings.gathered([entry.event for entry in entries], rule)
        for entry, event in zip(entries, gathered, strict=True):
            entry.event = event

    def listed(self) -> list[Entry]:
        """The events for the table, worst first."""
        return _ranked(self._kept.values())[:MOST_LISTED]

    def drawn(self) -> list[Entry]:
        """The events that get a chart, worst first: the worst of all, and the worst open ones."""
        candidates = _ranked([*self._kept.values(), *self.worst.values()])
        most = max(3 * MOST_DRAWN // (2 * len(self.counts)), _MOST_OF_AN_ASSET)
        chosen: list[Entry] = []
        taken: Counter[int] = Counter()
        shown: set[tuple[object, ...]] = set()
        for entry in candidates:
            # One chart stands for all the assets that share an event.
            like = entry.event.shared_by, *(one.channel for one in entry.event.channels[:1])
            if entry.event.shared_by and like in shown:
                continue
            shown.add(like)
            # In a fleet, no asset takes more than half as much again as its share, or three.
            taken[entry.asset] += 1
            if taken[entry.asset] <= most:
                chosen.append(entry)
            if len(chosen) == MOST_DRAWN:
                break
        return _ranked(chosen + [e for e in self.open() if not e.event.shared_by][:MOST_DRAWN])
