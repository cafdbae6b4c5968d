"""The shapes in which a table can hold readings, and how to tell which it has.

A wide table needs none of this. Every other shape gives readings of a time, a tag and a value,
and `long.py` makes rows of those.
"""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl

from shelljax.errors import InputError
from shelljax.tables.cells.names import find_name, hints_time
from shelljax.tables.files.timeline import Timeline, holds_dates
from shelljax.tables.options import ReadOptions
from shelljax.values.spelling import match_name, words

TAG = (
    r"(tag|sensor|signal|channel|variable|var|point|item|metric|parameter|field) ?(name|id|path)?"
    r"|name"
)
VALUE = r"(tag ?|var ?|v)?(value|val)|reading|(mess)?wert|valor|valeur|valore"
QUALITY = r"(opc |data )?quality( ?code)?|status|validity|qualität|qualité|calidad"
_BAD = r"(?i)^\s*(bad|uncertain|questionable|doubtful|invalid|error|fail|false|no )"
_FLAGS = "--tag-column and --value-column"
# Two loggers show in the first so many rows and columns, if each has the last share of the rows.
_ROWS, _COLUMNS, _OWN_ROWS = 1000, 200, 0.1


class Cells(NamedTuple):
    """Some of a frame's readings, still as they were written."""

    time: np.ndarray
    tags: pl.Series
    values: pl.Series
    bad: np.ndarray | None


class Long(NamedTuple):
    """A row for each reading: the columns of its tag, its value and its quality."""

    timeline: Timeline
    tag: str
    value: str
    quality: str | None

    @property
    def name(self) -> str:
        """What to call it."""
        return f"long form by {self.tag!r}"

    def cells(self, frame: pl.DataFrame) -> Iterator[tuple[Cells, pl.DataFrame]]:
        """The frame's readings, and the rows that they came from."""
        marks = frame[self.quality] if self.quality else None
        bad = None if marks is None else bad_quality(marks, self.quality, is_opc(marks))
        yield Cells(self.timeline.read(frame), frame[self.tag], frame[self.value], bad), frame


class Sparse(NamedTuple):
    """A column for each tag, with its own times or the table's. A blank cell is no reading."""

    timelines: dict[str, Timeline]
    name: str

    def cells(self, frame: pl.DataFrame) -> Iterator[tuple[Cells, pl.DataFrame]]:
        """Each column's readings, and the rows that they came from."""
        for tag, timeline in self.timelines.items():
            if (own := frame.filter(_filled(frame[tag]))).height:
                tags = pl.repeat(tag, own.height, eager=True)
                yield Cells(timeline.read(own), tags, own[tag], None), own


def _filled(cells: pl.Series) -> pl.Series:
    text = cells.dtype == pl.String
    return cells.str.strip_chars().fill_null("") != "" if text else cells.is_not_null()


def by_name(names: list[str], options: ReadOptions) -> list[str | None]:
    """The columns of the tag, the value and the quality: as the flags say, or as they are named."""
    given = options.tag_column, options.value_column, options.quality_column
    return [
        next((name for name in names if flag and words(name) == words(flag)), None)
        or next((name for name in names if re.fullmatch(usual, words(name))), None)
        for flag, usual in zip(given, (TAG, VALUE, QUALITY), strict=True)
    ]


def _by_shape(sample: pl.DataFrame, texts: list[str], numbers: list[str]) -> list[str]:
    """The number columns that could hold long form's values, being neither a clock nor a code."""
    if len(numbers) < 2 or not texts:
        return numbers
    kept = [name for name in numbers if not hints_time(name) and sample[name].n_unique() > 2]
    return kept if len(kept) == 1 else numbers


def _long(
    sample: pl.DataFrame,
    timeline: Timeline,
    rest: list[str],
    numbers: list[str],
    options: ReadOptions,
) -> Long | None:
    flags = options.tag_column, options.value_column, options.quality_column
    for flag in filter(None, flags):
        find_name(flag, rest)
    tag, value, quality = by_name(rest, options)
    texts = [name for name in rest if name not in numbers and name not in (quality, value)]
    others = [name for name in numbers if name not in (tag, quality)]
    shared = len(np.unique(timeline.read(sample))) < 0.75 * sample.height and not options.asset
    others = _by_shape(sample, texts, others) if shared else others
    asked = options.layout == "long" or any(flags)
    if not asked and not (tag and value and (tag in texts or len(others) <= 1)):
        if len(others) == 1 and texts and (shared or tag in texts):
            raise InputError(
                f"Column {tag or texts[0]!r} may name channels or assets. "
                f"Give --layout long (or {_FLAGS}), or --asset, or --layout wide."
            )
        return None
    tag = tag or next(iter(texts), None)
    value = value or (others[0] if len(others) == 1 else None)
    if tag is None or value is None:
        raise InputError(f"--layout long needs a tag and a value column. Name them in {_FLAGS}.")
    return Long(timeline, tag, value, quality)


def own_times(sample: pl.DataFrame, nameless: set[str]) -> dict[str, str]:
    """Each column's own time column, if the table has several that are named for that."""
    names = sample.columns
    clocks = [name for name in names if holds_dates(sample[name], name)]
    if len(clocks) < 2:
        return {}
    # The times stand on the side of their tags on which the table begins.
    found, clock = {}, None
    for name in names if names[0] in clocks or names[-1] not in clocks else names[::-1]:
        if name in clocks:
            clock = name
        elif clock:
            found[name] = clock
    bases = {"" if n in nameless else re.sub(r"[ \d]+$", "", words(n)) for n in found.values()}
    own = {clock for name, clock in found.items() if f" {words(name)} " in f" {words(clock)} "}
    named = len(bases) == 1 or own == set(found.values())
    return found if named and len(set(found.values())) > 1 else {}


def _take_turns(sample: pl.DataFrame, numbers: list[str], asset: str | None) -> bool:
    """Whether two of an asset's columns keep alternating, and are all but never filled together."""
    if asset and (column := match_name(asset, sample.columns)):
        sample = sample.filter(sample[column].eq_missing(sample[column][0]))
    if sample.height < 2 / _OWN_ROWS:
        return False
    columns = [sample[name].head(_ROWS) for name in numbers[:_COLUMNS]]
    gappy = [own.to_numpy() for own in map(_filled, columns) if not own.all()]
    kinds = {own.tobytes(): own for own in gappy if np.diff(own).mean() > 2 * _OWN_ROWS}
    return any(
        (one & other).mean() < _OWN_ROWS / 10 for one, other in combinations(kinds.values(), 2)
    )


def find_layout(
    sample: pl.DataFrame,
    timeline: Timeline,
    rest: list[str],
    numbers: list[str],
    options: ReadOptions,
) -> Long | Sparse | None:
    """The shape of a table of one time column. `rest` lacks the time and the asset."""
    if options.layout == "wide":
        return None
    if options.layout != "sparse" and (long := _long(sample, timeline, rest, numbers, options)):
        return long
    if options.layout == "sparse" or _take_turns(sample, numbers, options.asset):
        return Sparse(dict.fromkeys(rest, timeline), "sparse")
    return None


def is_opc(cells: pl.Series) -> bool:
    """Whether any quality is OPC's code for good."""
    return bool(
        (cells.cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False) == 192).any()
    )


def bad_quality(cells: pl.Series, name: str | None, opc: bool) -> np.ndarray:
    """Which readings their historian does not vouch for.

    Of the codes, only OPC's 1 to 191 are sure: 0 is bad beside its 192, and good elsewhere.
    Under the `name` validity, though, 0 is never good.
    """
    text = cells.cast(pl.String).str.strip_chars()
    code = text.cast(pl.Float64, strict=False)
    coded = (code < 192) if opc else (code > 1) & (code < 192) & (code % 4 == 0)
    if name and words(name) == "validity":
        coded |= code == 0
    return (text.str.contains(_BAD) | coded.fill_null(False)).fill_null(False).to_numpy()
