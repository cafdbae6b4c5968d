"""Each channel's average distance from what was expected, in a fixed number of periods."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from shelljax.report.rows import NO_TIME, Readings, Rows

MOST_PERIODS, _FEWEST_PERIODS, _CELLS = 1024, 16, 2**22
# A row counts for this many standard deviations at most, so that a spike cannot colour a period.
CAP = 12


class Periods(NamedTuple):
    """One asset's periods: their first and last times or rows, and sums over their known rows."""

    spans: Int[np.ndarray, "periods 2"]
    rows: Float[np.ndarray, "periods channels"]
    sigmas: Float[np.ndarray, "periods channels"]
    units: Float[np.ndarray, "periods channels"]


class Residuals:
    """When an asset outgrows its periods, neighbours merge, so memory does not grow with rows."""

    def __init__(self, assets: int, channels: int) -> None:
        periods = np.clip(_CELLS // (assets * channels), _FEWEST_PERIODS, MOST_PERIODS)
        self._periods = 2 * int(periods // 2)
        self._origin, self._last = np.full(assets, -1), np.zeros(assets, int)
        self._width = np.ones(assets, int)
        self._sums = np.zeros((3, assets, self._periods, channels), np.float32)
        self._times = np.full((2, assets, self._periods), NO_TIME)

    def _halve(self, which: Int[np.ndarray, " assets"]) -> None:
        merges: list[tuple[np.ndarray, np.ufunc, object]] = [
            (sums, np.add, 0) for sums in self._sums
        ]
        merges += [(self._times[0], np.fmin, NO_TIME), (self._times[1], np.fmax, NO_TIME)]
        for array, merge, blank in merges:
            merged = merge(array[which, ::2], array[which, 1::2])
            array[which] = blank
            array[which, : self._periods // 2] = merged
        self._width[which] *= 2

    def add(self, rows: Rows, readings: Readings) -> None:
        """Take in rows that come after those of their assets so far."""
        if not len(rows.row):
            return
        asset, origin = rows.asset, self._origin
        firsts = np.flatnonzero(np.diff(asset, prepend=-1))
        which = asset[firsts]
        origin[which] = np.where(origin[which] < 0, rows.row[firsts], origin[which])
        np.maximum.at(self._last, asset, rows.row)
        while (full := self._last - origin >= self._width * self._periods).any():
            self._halve(np.flatnonzero(full))

        period = (rows.row - origin[asset]) // self._width[asset]
        starts = np.flatnonzero(np.diff(asset * self._periods + period, prepend=-1))
        at = asset[starts], period[starts]
        with np.errstate(all="ignore"):
            sigmas = np.clip((readings.actual - readings.expected) / readings.band, -CAP, CAP)
            units = sigmas * readings.band
        known = np.isfinite(units) & np.isfinite(readings.actual)
        for sums, values in zip(self._sums, (1.0, sigmas, units), strict=True):
            sums[at] += np.add.reduceat(np.where(known, values, 0), starts)
        for times, extreme in zip(self._times, (np.fmin, np.fmax), strict=True):
            times[at] = extreme(times[at], extreme.reduceat(rows.time, starts))

    def of(self, asset: int, timed: bool) -> Periods:
        """The periods in which any channel is known. Times are in microseconds."""
        used = np.flatnonzero(self._sums[0, asset].any(axis=1))
        first = self._origin[asset] + used * self._width[asset]
        spans = np.stack([first, np.minimum(first + self._width[asset] - 1, self._last[asset])])
        if timed:
            spans = self._times[:, asset, used].astype("datetime64[us]").astype(np.int64)
        return Periods(spans.T, *self._sums[:, asset, used])
