"""The worst events so far, merged across results."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from shelljax.events.describing import Event
from shelljax.report.overview import over

MOST_LISTED, MOST_DRAWN = 500, 12
_MOST_OF_AN_ASSET = 3


@dataclass(eq=False)
class Entry:
    """An event, the `shift` from its rows to the report's, and its peak over the limit."""

    asset: int
    shift: int
    event: Event
    severity: float = 0.0

    @property
    def rows(self) -> tuple[int, int, int]:
        """The start, the peak and the end, on the report's axis."""
        event = self.event
        return event.start + self.shift, event.peak + self.shift, event.end + self.shift


class Logbook:
    """Counts every event, and keeps the worst few hundred and each asset's worst and latest."""

    def __init__(self, assets: int) -> None:
        self.counts = np.zeros(assets, int)
        self.worst: dict[int, Entry] = {}
        self.latest: dict[int, Entry] = {}
        self._kept: dict[tuple[object, ...], Entry] = {}

    def add(self, asset: int, event: Event, first_row: int, shift: int, limits: np.ndarray) -> None:
        """Record an event of a result whose rows begin at `first_row` of the asset's stream."""
        latest = self.latest.get(asset)
        carried = event.start < first_row
        entry = latest if carried and latest and latest.event.id == event.id else None
        # Each `score` counts from the same row, so an id alone may name two different events.
        shift = entry.shift if entry else 0 if carried else shift
        key = (event.id, event.start_time or shift)
        entry = entry or self._kept.get(key)
        if entry is None:
            entry = Entry(asset, shift, event)
            self.counts[asset] += 1
        entry.event = event
        entry.severity = float(np.fmax.reduce(over(np.array([event.score, event.trend]), limits)))
        self._kept[key] = self.latest[asset] = entry
        if entry.severity > self.worst.setdefault(asset, entry).severity:
            self.worst[asset] = entry
        if len(self._kept) > 2 * MOST_LISTED:
            ranked = sorted(self._kept.items(), key=lambda item: -item[1].severity)
            self._kept = dict(ranked[:MOST_LISTED])

    def listed(self) -> list[Entry]:
        """The events for the table, worst first."""
        return sorted(self._kept.values(), key=lambda entry: -entry.severity)[:MOST_LISTED]

    def drawn(self) -> list[Entry]:
        """The events that get a chart, worst first. In a fleet, no asset takes them all."""
        most = MOST_DRAWN if len(self.counts) == 1 else _MOST_OF_AN_ASSET
        candidates = dict.fromkeys([*self._kept.values(), *self.worst.values()])
        chosen: list[Entry] = []
        taken: Counter[int] = Counter()
        for entry in sorted(candidates, key=lambda entry: -entry.severity):
            taken[entry.asset] += 1
            if taken[entry.asset] <= most:
                chosen.append(entry)
            if len(chosen) == MOST_DRAWN:
                break
        return chosen
