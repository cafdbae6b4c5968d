"""Long form, one reading per row, pivoted to one row per time."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from shelljax.errors import InputError
from shelljax.tables.filling import Filler
from shelljax.tables.findings import Findings
from shelljax.tables.options import CHUNK_CELLS
from shelljax.tables.spool import Spool
from shelljax.values.spelling import words

_TAG = (
    r"(tag|sensor|signal|channel|variable|point|item|metric|parameter|field) ?(name|id|path)?|name"
)
_VALUE = r"(tag |v)?(value|val)|reading|wert|valor|valeur"
_QUALITY = r"(opc |data )?quality( ?code)?|status|qualität"
_BAD = r"(?i)^\s*(bad|uncertain|questionable|doubtful|invalid|error|fail|false|no )"
_PART_ROWS = 1 << 19
_HOUR = 3_600_000_000


@dataclass(frozen=True)
class LongForm:
    """The columns that hold each reading's channel, value and quality."""

    tag: str
    value: str
    quality: str | None


def by_name(names: list[str]) -> list[str | None]:
    """The columns that are named as a tag, a value and a quality are."""
    return [
        next((name for name in names if re.fullmatch(pattern, words(name))), None)
        for pattern in (_TAG, _VALUE, _QUALITY)
    ]


def find_long_form(
    names: list[str], numbers: list[str], layout: str | None, repeats: bool
) -> LongForm | None:
    """Recognise long form from the columns other than time and asset.

    `repeats` says that several rows share a time.
    """
    tag, value, quality = by_name(names)
    texts = [name for name in names if name not in numbers and name not in (quality, value)]
    others = [name for name in numbers if name not in (tag, quality)]
    if layout == "wide":
        return None
    if layout is None and not (tag and value and (tag in texts or len(others) <= 1)):
        if len(others) == 1 and texts and (repeats or tag in texts):
            raise InputError(
                f"Column {tag or texts[0]!r} may name channels or assets. "
                "Give --layout long, or --asset, or --layout wide."
            )
        return None
    tag = tag or next(iter(texts), None)
    value = value or (others[0] if len(others) == 1 else None)
    if tag is None or value is None:
        raise InputError("--layout long needs a tag and a value column. Name them tag and value.")
    return LongForm(tag, value, quality)


def is_opc(cells: pl.Series) -> bool:
    """Whether any quality is OPC's code for good."""
    return bool(
        (cells.cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False) == 192).any()
    )


def bad_quality(cells: pl.Series, opc: bool) -> np.ndarray:
    """Which readings their historian does not vouch for.

    Of the codes, only OPC's 1 to 191 are sure: 0 is bad beside its 192, and good elsewhere.
    """
    text = cells.cast(pl.String).str.strip_chars()
    code = text.cast(pl.Float64, strict=False)
    coded = (code < 192) if opc else (code > 1) & (code < 192) & (code % 4 == 0)
    return (text.str.contains(_BAD) | coded.fill_null(False)).fill_null(False).to_numpy()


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


def numbered(series: np.ndarray, marks: np.ndarray, *, in_order: bool) -> np.ndarray:
    """What tells the rows of readings apart: their microseconds, `again` and `copy`, as columns.

    `again` marks an hour's second pass when the clocks go back, which shows only if the readings
    are `in_order`; `copy` counts a series' readings of one time. Both go on from those in `marks`.
    """
    (time, was_again, copies), places = marks.T, np.arange(len(marks))
    again, copy = np.zeros((2, len(marks)), np.int64)
    if in_order and len(at := np.flatnonzero(_clock_change(time))):
        order, first = _runs(series[at], time[at] // _HOUR)
        at, own = at[order], places[: len(at)]
        back = (np.diff(time[at], prepend=0) < 0) & (own > first) | (was_again[at] > 0)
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
            micros, again, copy = numbered(series, given, in_order=direction != 0).T
            part = part.with_columns(place=place(micros, again), copy=copy)
            key = ["place", "copy", "asset"]
            yield part.sort(key).with_columns(row=pl.struct(key).rle_id())


def pivot(
    readings: Iterator[pl.DataFrame], width: int, direction: int, limit: int, findings: Findings
) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
    """Frames of time and asset with their values, from frames of time, asset, tag and value.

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
