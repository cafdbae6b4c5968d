"""Finding a table's time column, its format and its direction."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Shaped

from shelljax.errors import InputError
from shelljax.tables.cells.names import find_name, hints_time, is_doubtful_time_name, is_time_name
from shelljax.tables.cells.numbers import is_number, to_numbers
from shelljax.tables.cells.times import (
    ambiguous_date,
    count_format,
    is_clock,
    is_local,
    is_time,
    text_format,
    to_times,
)
from shelljax.tables.chunk import asset_names
from shelljax.tables.files.source import Source
from shelljax.tables.options import ReadOptions
from shelljax.values import clock

# The date that a spreadsheet gives to a time of day, in either of its systems.
_DAY_ZERO = r"^\s*(1899-12-3[01]|1904-01-01) "


@dataclass(frozen=True)
class Timeline:
    """The time column, or a date column and its clock column, and their format.

    Only a `local` clock can go through an hour twice.
    """

    columns: tuple[str, ...]
    form: str
    local: bool = True

    def read(self, frame: pl.DataFrame) -> Shaped[np.ndarray, " rows"]:
        """The time of each row."""
        date, *hours = (frame[name] for name in self.columns)
        if hours:
            # A spreadsheet gives dates a midnight.
            day = date.cast(pl.String).str.strip_chars().str.strip_suffix(" 00:00:00")
            date = day + " " + hours[0].str.replace(_DAY_ZERO, "").str.strip_chars()
        elif date.dtype == pl.String and date.head(50).str.contains(_DAY_ZERO).any():
            # Hours that pass 24 run on into the days after it.
            times = to_times(date, self.form)
            origin = date.head(50).str.extract(_DAY_ZERO).drop_nulls()[0]
            return times - (np.datetime64(origin, "D") - np.datetime64(0, "D"))
        return to_times(date, self.form)


def _examples(cells: pl.Series) -> list[str]:
    texts = (text.strip() for text in cells.drop_nulls().head(50).cast(pl.String))
    return [re.sub(_DAY_ZERO, "", text) for text in texts if text]


def _mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _count_format(cells: pl.Series) -> str | None:
    text = cells.head(1000).cast(pl.String).str.replace(",", ".", literal=True)
    counts = to_numbers(text, ".")[0]
    counts = counts[np.isfinite(counts)]
    return count_format(*np.quantile(counts, [0.1, 0.9], method="nearest")) if counts.size else None


def holds_dates(cells: pl.Series, name: str) -> bool:
    """Whether a column holds whole times: dates as text, or counts under a name that says so."""
    if not (texts := _examples(cells)):
        return False
    if _mostly([is_time(text) and not is_clock(text) for text in texts[:5]]):
        return True
    return hints_time(name) and _count_format(cells) is not None


def choose_time(sample: pl.DataFrame, nameless: set[str], options: ReadOptions) -> str | None:
    """The column that holds the time of each row, if any."""
    if options.time is not None:
        return None if options.time.lower() == "none" else find_name(options.time, sample.columns)
    ranks = {}
    for at, cells in enumerate(sample):
        name, texts = cells.name, _examples(cells)
        if not texts or name == options.asset:
            continue
        if _mostly([is_time(text) for text in texts]):
            dated = not is_clock(texts[0])
            ranks[name] = (2, dated, is_time_name(name), len(set(texts)) > 1)
        elif is_time_name(name):
            counts = _mostly([is_number(text) for text in texts])
            if not counts or not is_doubtful_time_name(name) or _count_format(cells):
                ranks[name] = (1, True, True, True)
        elif hints_time(name) or (at == 0 and name in nameless):
            form = _count_format(cells)
            # In a file with no header, readings near 40,000 are likelier than serials.
            serial = form == "excel" and nameless == {name} and not all(map(str.isdigit, texts))
            asked = options.time_format in ("excel", "epoch-s", "epoch-ms")
            if serial or asked or form not in (None, "excel", "%Y%m%d"):
                ranks[name] = (0, True, False, True)
    if not ranks and options.time_format:
        for cells in sample if "%" in options.time_format else ():
            if not np.isnat(to_times(cells.head(50), options.time_format)).all():
                return cells.name
    return max(ranks, key=ranks.__getitem__, default=None)


def time_columns(sample: pl.DataFrame, name: str) -> tuple[str, ...]:
    """The time column, with the clock column beside it if it holds only dates."""
    texts, at = _examples(sample[name]), sample.columns.index(name)
    if texts and is_time(texts[0]) and all(":" not in t.removesuffix(" 00:00:00") for t in texts):
        for other in sample.columns[at + 1 : at + 2] + sample.columns[max(at - 1, 0) : at]:
            if _mostly([is_clock(text) for text in _examples(sample[other])]):
                return name, other
    return (name,)


def find_timeline(source: Source, sample: pl.DataFrame, options: ReadOptions) -> Timeline | None:
    """Settle how to read the times, reading on for as long as day and month are in doubt."""
    if (name := choose_time(sample, source.nameless, options)) is None:
        return None
    cells, texts = sample[name], _examples(sample[name])
    form = options.time_format
    if cells.dtype.is_temporal():
        form = "iso"
    elif form is None and _mostly([is_number(text) for text in texts]):
        form = _count_format(cells) or "epoch-s"
    elif form is None:
        form = next(filter(None, (text_format(f[name]) for f, _ in source.frames({}))), None)
        if form is None:
            raise ambiguous_date(texts[0])
    columns = time_columns(sample, name)
    local = name not in source.zoned and is_local(sample[columns[-1]].drop_nulls().head(50)).any()
    timeline = Timeline(columns, form, bool(local))
    if texts and np.isnat(timeline.read(sample.head(1000))).all():
        raise InputError(
            f"Column {name!r} holds {texts[0][:80]!r}, which is not a time in the format {form}. "
            "Give its --time-format, or another --time column, or --time none."
        )
    return timeline


def steps(times: Shaped[np.ndarray, " rows"], groups: list[pl.Series]) -> pl.Series:
    """Microseconds from each row to the next of the same group."""
    keys = {f"group {at}": asset_names(group) for at, group in enumerate(groups)}
    frame = pl.DataFrame({"time": times, **keys}).drop_nulls("time")
    step = pl.col("time").cast(pl.Int64).diff()
    return frame.select(step.over(list(keys)) if keys else step).to_series().drop_nulls()


def direction(source: Source, timeline: Timeline, groups: list[str]) -> tuple[int, bool]:
    """1 if time runs forward within each group, -1 if backward, and 0 if neither.

    It is a vote, since clock changes step the other way. Then, whether other rows do so too.
    """
    forward = backward = 0
    shuffled = {1: False, -1: False, 0: True}
    for frame, _ in source.frames({}):
        step = steps(timeline.read(frame), [frame[name] for name in groups]).to_numpy() / 1e6
        forward += int((step > 0).sum())
        backward += int((step < 0).sum())
        shuffled |= {sign: True for sign in (1, -1) if clock.shuffled(sign * step)}
        if forward > 1000 + 3 * backward:
            break
    sign = 1 if forward >= 3 * backward else -1 if backward >= 3 * forward else 0
    return sign, shuffled[sign]
