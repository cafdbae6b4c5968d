"""From readings to rows: which readings share a row, and a file's readings pivoted by that."""

from collections.abc import Iterator
from contextlib import closing
from itertools import pairwise

import numpy as np
import polars as pl

from shelljax.tables.filling import Filler
from shelljax.tables.findings import Findings
from shelljax.tables.options import CHUNK_CELLS
from shelljax.tables.spool import Spool
from shelljax.values.clock import CLOCK_CHANGE

_PART_ROWS = 1 << 19
_HOUR = 3_600_000_000
# Across a change of the clocks, a series pauses for at most this many of its usual intervals.
_INTERVALS = 2


def _clock_change(time: np.ndarray) -> np.ndarray:
    """Whether daylight saving may end, somewhere, in the hour of these microseconds."""
    month = time.astype("datetime64[us]").astype("datetime64[M]").astype(int) % 12 + 1
    return np.isin(time // _HOUR % 24, (23, 0, 1, 2, 3)) & np.isin(month, (2, 3, 4, 9, 10, 11))


def _runs(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stable order by the keys, and in it the first place of each one's run of equal keys."""
    order, differs = np.lexsort(keys[::-1]), np.zeros(len(keys[0]), bool)
    for key in keys:
        differs[1:] |= key[order[1:]] != key[order[:-1]]
    return order, np.maximum.accumulate(np.where(differs, np.arange(len(order)), 0))


def numbered(series: np.ndarray, marks: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """What tells the rows of readings apart: their microseconds, `again` and `copy`, as columns.

    `again` marks an hour's second pass when the clocks go back, and `copy` counts a series'
    readings of one time. Both go on from those in `marks`. `interval` is the usual microseconds
    between a series' readings, for each reading that is in order on a local clock, or else 0.
    """
    (time, was_again, copies), places = marks.T, np.arange(len(marks))
    again, copy = np.zeros((2, len(marks)), np.int64)
    if len(at := np.flatnonzero(((interval > 0) | (was_again > 0)) & _clock_change(time))):
        order, first = _runs(series[at], time[at] // _HOUR)
        at, own = at[order], places[: len(at)]
        # The clocks go from the hour's end to its start. A late reading lands anywhere in it.
        step = np.diff(time[at], prepend=0)
        back = (step <= -CLOCK_CHANGE * 1e6) & (_HOUR + step <= _INTERVALS * interval[at])
        back = back & (own > first) | (was_again[at] > 0)
        again[at] = np.maximum.accumulate(np.where(back, own, -1)) >= first
    order, first = _runs(series, place(time, again))
    copy[order] = places - first + copies[order[first]]
    return np.column_stack([time, again, copy])


def place(time: np.ndarray, again: np.ndarray | bool) -> np.ndarray:
    """A number that sorts microseconds, with the second pass of an hour after its first."""
    return time + (time // _HOUR + again) * _HOUR


def moment(place: np.ndarray) -> np.ndarray:
    """The microseconds at a `place`."""
    return place // (2 * _HOUR) * _HOUR + place % _HOUR


def _intervals(series: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each reading, the median microseconds between those of its series."""
    step = pl.col("time").diff()
    usual = step.filter(step > 0).median().fill_null(0).over("series")
    return pl.DataFrame({"series": series, "time": time}).select(usual).to_series().to_numpy()


def _in_time_order(readings: Iterator[pl.DataFrame], direction: int) -> Iterator[pl.DataFrame]:
    """Sort readings through the disk, and number the pivoted row that each belongs to."""
    time = pl.col("time")
    with closing(Spool()) as spool:
        marks, stride = [], max(_PART_ROWS // 64, 1)
        for frame in readings:
            spool.append(frame)
            marks.append(frame.select(time.sort().gather_every(stride)))
        if not marks:
            return
        cuts = pl.concat(marks).select(time.sort().gather_every(64, offset=64))
        # A repeated hour has to stay in one part.
        edges = cuts["time"].to_numpy().view(np.int64)
        edges = np.unique(np.where(_clock_change(edges), edges // _HOUR * _HOUR, edges))
        bounds = [None, *pl.Series(edges.astype("datetime64[us]")), None]
        for low, high in pairwise(bounds):
            scan = spool.scan() if low is None else spool.scan().filter(time >= low)
            part = (scan if high is None else scan.filter(time < high)).collect(engine="streaming")
            part = part.reverse() if direction < 0 else part
            series = part.select(pl.struct("asset", "tag").rank("dense")).to_series().to_numpy()
            given = np.pad(part["time"].to_numpy().view(np.int64)[:, None], ((0, 0), (0, 2)))
            local = part["local"].to_numpy() & (direction != 0)
            interval = _intervals(series, given[:, 0]) * local if local.any() else 1 * local
            micros, again, copy = numbered(series, given, interval).T
            part = part.with_columns(place=place(micros, again), copy=copy)
            key = ["place", "copy", "asset"]
            yield part.sort(key).with_columns(row=pl.struct(key).rle_id())


def pivot(
    readings: Iterator[pl.DataFrame], width: int, direction: int, limit: int, findings: Findings
) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
    """Frames of time and asset with their values, from frames of readings.

    Those have a time, an asset, a tag, a value, and whether the time is on a `local` clock.
    An absent reading takes its tag's last value for `limit` rows. A bad one stays missing.
    """
    step, filler, numbers = max(CHUNK_CELLS // width, 1), Filler(width, limit), {}  # type: ignore[var-annotated]
    for part in _in_time_order(readings, direction):
        rows = part["row"].to_numpy().astype(np.int64)
        for first in range(0, rows[-1] + 1 if rows.size else 0, step):
            start, stop = (int(at) for at in np.searchsorted(rows, [first, first + step]))
            piece = part[start:stop]
            labels = piece.filter(pl.col("row").is_first_distinct()).select("time", "asset")
            values = np.full((labels.height, width), np.nan)
            absent = np.ones(values.shape, bool)
            cell = (rows[start:stop] - first, piece["tag"].to_numpy())
            values[cell], absent[cell] = piece["value"].to_numpy(), False
            own = {
                name: numbers.setdefault(name, len(numbers)) for name in labels["asset"].unique()
            }
            asset = labels["asset"].replace_strict(own, return_dtype=pl.Int64).to_numpy()
            yield labels, filler.fill(asset, values, absent)
    findings.filled, findings.unfilled = filler.filled, filler.unfilled
