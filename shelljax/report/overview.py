"""Every asset's stream, thinned into a fixed number of buckets that keep their peaks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from shelljax.report.rows import ALARM, NO_TIME, STATUSES, Rows

MOST_BUCKETS, _FEWEST_BUCKETS, _FLEET_BUCKETS = 2048, 64, 2**19
BARS = 80


class Curve(NamedTuple):
    """The highest score, or trend, of each bucket, where it was, and the limit it had."""

    x: np.ndarray
    value: Float[np.ndarray, " buckets"]
    limit: Float[np.ndarray, " buckets"]


class Overview:
    """When an asset outgrows its buckets, neighbours merge, so memory does not grow with rows."""

    def __init__(self, tops: Float[np.ndarray, " assets"]) -> None:
        count = len(tops)
        self.buckets = 2 * int(np.clip(_FLEET_BUCKETS // count, _FEWEST_BUCKETS, MOST_BUCKETS) // 2)
        self.tops = tops
        self.timed = True
        self.origin = np.full(count, -1)
        self.width = np.ones(count, int)
        self.counts = np.zeros((count, len(STATUSES)), int)
        self.latest = np.zeros(count, int)
        # Distances of the rows not in alarm and in alarm. The last bar takes all beyond the top.
        self.histogram = np.zeros((count, 2, BARS + 1), int)
        shape = (count, self.buckets, 2)
        self._value = np.full(shape, np.nan, np.float32)
        self._limit = np.full(shape, np.nan, np.float32)
        self._row = np.zeros(shape, int)
        self._time = np.full(shape, NO_TIME)
        self._edges = np.full(shape, NO_TIME)
        self._seen = np.zeros(shape[:2], np.uint8)
        self._last = np.zeros(count, int)

    def _halve(self, which: np.ndarray) -> None:
        def pairs(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return array[which, ::2], array[which, 1::2]

        def keep(array: np.ndarray, merged: np.ndarray, blank: object) -> None:
            array[which] = blank
            array[which, : self.buckets // 2] = merged

        left, right = pairs(self._value)
        wins = (left > right) | np.isnan(right)
        for array in (self._limit, self._row, self._time):
            keep(array, np.where(wins, *pairs(array)), 0)
        keep(self._value, np.fmax(left, right), np.nan)
        keep(self._seen, np.bitwise_or(*pairs(self._seen)), 0)
        left, right = pairs(self._edges)
        edges = np.stack([np.fmin(left, right)[..., 0], np.fmax(left, right)[..., 1]], axis=-1)
        keep(self._edges, edges, NO_TIME)
        self.width[which] *= 2

    def add(self, rows: Rows) -> None:
        """Take in rows that come after those of their assets so far."""
        if not len(rows.row):
            return
        asset = rows.asset
        firsts = np.flatnonzero(np.diff(asset, prepend=-1))
        lasts, which = np.append(firsts[1:], len(asset)) - 1, asset[firsts]
        self.origin[which] = np.where(self.origin[which] < 0, rows.row[firsts], self.origin[which])
        self._last[which], self.latest[which] = rows.row[lasts], rows.status[lasts]
        while (full := self._last - self.origin >= self.width * self.buckets).any():
            self._halve(np.flatnonzero(full))

        cell = asset * self.buckets + (rows.row - self.origin[asset]) // self.width[asset]
        starts = np.flatnonzero(np.diff(cell, prepend=-1))
        cells = cell[starts]
        value, limit, row, time, edges = (
            array.reshape(-1, 2)
            for array in (self._value, self._limit, self._row, self._time, self._edges)
        )
        values = rows.values.astype(np.float32)
        value[cells] = np.fmax(value[cells], np.fmax.reduceat(values, starts))
        peak, line = np.nonzero(values == value[cell])
        at = (cell[peak], line)
        limit[at], row[at], time[at] = rows.limits[peak, line], rows.row[peak], rows.time[peak]
        for side, extreme in enumerate((np.fmin, np.fmax)):
            edges[cells, side] = extreme(edges[cells, side], extreme.reduceat(rows.time, starts))
        bits = (1 << rows.status).astype(np.uint8)
        self._seen.reshape(-1)[cells] |= np.bitwise_or.reduceat(bits, starts)
        self.timed &= not np.isnat(rows.time).any()

        np.add.at(self.counts, (asset, rows.status), 1)
        known = ~np.isnan(rows.distance)
        bar = np.minimum(rows.distance[known] / self.tops[asset[known]] * BARS, BARS).astype(int)
        np.add.at(self.histogram, (asset[known], (rows.status[known] == ALARM).astype(int), bar), 1)

    def spans(self, asset: int) -> np.ndarray:
        """The first and the last time, or row, of each bucket in use, as (buckets, 2)."""
        used = np.flatnonzero(self._seen[asset])
        if self.timed:
            return self._edges[asset, used]
        first = self.origin[asset] + used * self.width[asset]
        return np.column_stack(
            [first, np.minimum(first + self.width[asset] - 1, self._last[asset])]
        )

    def holds(self, asset: int, status: str) -> np.ndarray:
        """Whether each bucket in use has a row of this status."""
        seen = self._seen[asset]
        return seen[seen > 0] & (1 << STATUSES.index(status)) > 0

    def curve(self, asset: int, line: int) -> Curve:
        """The score (line 0) or the trend (line 1). A bucket with no scored row is NaN."""
        at = (asset, np.flatnonzero(self._seen[asset]), line)
        value = self._value[at]
        blank = np.isnan(value)
        x = np.where(blank, self.spans(asset)[:, 0], (self._time if self.timed else self._row)[at])
        order = np.argsort(x, kind="stable")
        return Curve(x[order], value[order], np.where(blank, np.nan, self._limit[at])[order])

    def worst(self) -> Float[np.ndarray, " assets"]:
        """Each asset's highest score or trend, as a multiple of the limit. NaN if it has none."""
        return np.fmax.reduce(over(self._value, self._limit), axis=(1, 2))


def over(value: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """A score or trend as a multiple of its limit, which a very high rate can put below zero."""
    return value / np.maximum(limit, 1e-3)
