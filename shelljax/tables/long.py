"""Long form, one reading per row, pivoted to one row per time."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from shelljax.errors import InputError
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


@dataclass(frozen=True)
class LongForm:
    """The columns that hold each reading's channel, value and quality."""

    tag: str
    value: str
    quality: str | None


def find_long_form(
    names: list[str], numbers: list[str], layout: str | None, repeats: bool
) -> LongForm | None:
    """Recognise long form from the columns other than time and asset.

    `repeats` says that several rows share a time.
    """

    def named(pattern: str) -> str | None:
        return next((name for name in names if re.fullmatch(pattern, words(name))), None)

    tag, value, quality = named(_TAG), named(_VALUE), named(_QUALITY)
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


def bad_quality(cells: pl.Series) -> np.ndarray:
    """Which readings their historian does not vouch for.

    Of the codes, only OPC's 1 to 191 are sure: 0 is bad beside its 192, and good elsewhere.
    """
    text = cells.cast(pl.String).str.strip_chars()
    code = text.cast(pl.Float64, strict=False)
    coded = (code < 192) if (code == 192).any() else (code > 1) & (code < 192) & (code % 4 == 0)
    return (text.str.contains(_BAD) | coded.fill_null(False)).fill_null(False).to_numpy()


def _clock_change(time: pl.Expr) -> pl.Expr:
    """Whether daylight saving may end, somewhere, in this hour."""
    return time.dt.hour().is_in([23, 0, 1, 2, 3]) & time.dt.month().is_in([2, 3, 4, 9, 10, 11])


def _in_time_order(readings: Iterator[pl.DataFrame], direction: int) -> Iterator[pl.DataFrame]:
    """Sort readings through the disk, and number the pivoted row that each belongs to."""
    time, series = pl.col("time"), ["asset", "tag"]
    hour = time.dt.truncate("1h")
    with closing(Spool()) as spool:
        marks, stride = [], max(_PART_ROWS // 64, 1)
        for frame in readings:
            spool.append(frame)
            marks.append(frame.select(time.sort().gather_every(stride)))
        if not marks:
            return
        cuts = pl.concat(marks).select(time.sort().gather_every(64, offset=64))
        # A repeated hour has to stay in one part.
        edges = cuts.select(pl.when(_clock_change(time)).then(hour).otherwise(time).alias("time"))
        bounds = [None, *edges["time"].unique().sort(), None]
        for low, high in pairwise(bounds):
            scan = spool.scan() if low is None else spool.scan().filter(time >= low)
            part = (scan if high is None else scan.filter(time < high)).collect(engine="streaming")
            part = part.reverse() if direction < 0 else part
            again = (time < time.shift()).fill_null(False).cum_max().over(*series, "hour")
            part = part.with_columns(hour=hour)
            part = part.with_columns(again=again & _clock_change(time) & (direction != 0))
            part = part.with_columns(copy=pl.int_range(pl.len()).over(*series, "time", "again"))
            key = ["hour", "again", "time", "copy", "asset"]
            yield part.sort(key).with_columns(row=pl.struct(key).rle_id())


def pivot(
    readings: Iterator[pl.DataFrame], width: int, direction: int, limit: int, findings: Findings
) -> Iterator[pl.DataFrame]:
    """Frames of time, asset and values, from frames of time, asset, tag number and value.

    An absent reading takes its tag's last value for `limit` rows. A bad one stays missing.
    """
    channels = [str(at) for at in range(width)]
    step, carried = max(CHUNK_CELLS // width, 1), None
    for part in _in_time_order(readings, direction):
        rows = part["row"].to_numpy().astype(np.int64)
        for first in range(0, rows[-1] + 1 if rows.size else 0, step):
            start, stop = (int(at) for at in np.searchsorted(rows, [first, first + step]))
            piece = part[start:stop]
            wide = piece.filter(pl.col("row").is_first_distinct()).select("time", "asset")
            values = np.full((wide.height, width), np.nan, order="F")
            absent = np.ones(values.shape, bool, order="F")
            cell = (rows[start:stop] - first, piece["tag"].to_numpy())
            values[cell], absent[cell] = piece["value"].to_numpy(), False
            wide = wide.hstack(
                [
                    pl.Series(name, values[:, at]).scatter(np.flatnonzero(absent[:, at]), None)
                    for at, name in enumerate(channels)
                ]
            )
            if limit:
                both = wide if carried is None else pl.concat([carried, wide])
                carried = both.filter(pl.int_range(pl.len(), 0, -1).over("asset") <= limit)
                filled = pl.col(channels).forward_fill(limit).over("asset")
                wide = both.with_columns(filled).tail(wide.height)
            left = sum(wide.null_count().row(0))
            findings.unfilled += left
            findings.filled += int(absent.sum()) - left
            yield wide
