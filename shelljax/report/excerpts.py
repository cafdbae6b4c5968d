"""The readings in and around the events that get a chart, with what was expected of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from shelljax.report.logbook import Entry
from shelljax.report.rows import NO_TIME, Rows

MOST_ROWS = 512
_MOST_CONTEXT, _LEAST_CONTEXT, _CONTEXT_CELLS = 100, 8, 2**22

Expect = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Excerpt(NamedTuple):
    """Evenly spaced rows, and the start, peak and end. All channels, as the blame can move."""

    row: Int[np.ndarray, " rows"]
    time: np.ndarray
    actual: Float[np.ndarray, "rows channels"]
    expected: Float[np.ndarray, "rows channels"]
    band: Float[np.ndarray, "rows channels"]


class Excerpts:
    """Holds each asset's last few rows too, since an event may start a chunk."""

    def __init__(self, assets: int, conditions: int, channels: int, expect: Expect) -> None:
        columns = conditions + channels
        context = int(np.clip(_CONTEXT_CELLS // (assets * columns), _LEAST_CONTEXT, _MOST_CONTEXT))
        self.kept: dict[Entry, Excerpt] = {}
        self._context, self._conditions, self._expect = context, conditions, expect
        self._row = np.full((assets, context), -1)
        self._time = np.full((assets, context), NO_TIME)
        self._readings = np.full((assets, context, columns), np.nan)

    def _wanted(self, entry: Entry, row: np.ndarray) -> np.ndarray:
        start, _, end = entry.rows
        first, last = max(start - self._context, 0), end + self._context
        # Powers of two, so that a growing event never wants back a row that it let go.
        stride = 1 << ((last - first) // (MOST_ROWS - 4)).bit_length()
        return (row >= first) & (row <= last) & (row % stride == 0) | np.isin(row, entry.rows)

    def _extend(self, entry: Entry, row: np.ndarray, time: np.ndarray, data: np.ndarray) -> None:
        old, asset = self.kept.get(entry), entry.asset
        after = old.row.max(initial=-1) if old else -1
        recent = np.argsort(self._row[asset])
        sources = [
            (self._row[asset, recent], self._time[asset, recent], self._readings[asset, recent]),
            (row, time, data),
        ]
        picks = [self._wanted(entry, source[0]) & (source[0] > after) for source in sources]
        row, time, data = (
            np.concatenate([part[pick] for part, pick in zip(parts, picks, strict=True)])
            for parts in zip(*sources, strict=True)
        )
        if not len(row):
            return
        conditions, actual = np.split(data, [self._conditions], axis=1)
        new = Excerpt(row, time, actual, *self._expect(asset, conditions))
        if old:
            keep = self._wanted(entry, old.row)
            new = Excerpt(*(np.concatenate([a[keep], b]) for a, b in zip(old, new, strict=True)))
        self.kept[entry] = new

    def add(self, rows: Rows, data: Float[np.ndarray, "rows columns"], of: Sequence[Entry]) -> None:
        """Follow these events through new rows, and forget the others."""
        self.kept = {entry: self.kept[entry] for entry in of if entry in self.kept}
        for entry in of:
            if len(own := np.flatnonzero(rows.asset == entry.asset)):
                part = slice(own[0], own[-1] + 1)
                self._extend(entry, rows.row[part], rows.time[part], data[part])
        last = np.zeros(len(self._row), int)
        np.maximum.at(last, rows.asset, rows.row)
        tail = rows.row > last[rows.asset] - self._context
        at = (rows.asset[tail], rows.row[tail] % self._context)
        self._row[at], self._time[at] = rows.row[tail], rows.time[tail]
        self._readings[at] = data[tail]
