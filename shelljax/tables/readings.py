"""Live readings of single tags, from records of text to numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl

from shelljax.errors import InputError
from shelljax.tables import long
from shelljax.tables.modes import Modes
from shelljax.tables.names import is_time_name
from shelljax.tables.numbers import sentinel_values, to_numbers
from shelljax.tables.options import ReadOptions
from shelljax.tables.timeline import time_columns
from shelljax.tables.times import cell_format, to_times
from shelljax.values.spelling import fold, loosely

# Where a reading came from, its time, asset, tag, value and quality.
Cells = tuple[object, str, str, str, str, str]
# Called with the reason, where it came from, and the fault.
Skip = Callable[[str, object, str], None]
# Spellings that are remembered, and formats of time that are tried in one batch.
_MOST_SPELLINGS, _MOST_FORMATS = 2**14, 4
_LONGEST_NAME = 1000


class Readings(NamedTuple):
    """Readings in the order of their arrival. Assets and tags are positions."""

    source: np.ndarray
    time: np.ndarray
    asset: np.ndarray
    tag: np.ndarray
    value: np.ndarray


class Keys(NamedTuple):
    """Which of a record's names hold what. `channels` pairs a whole row's with their tags."""

    time: tuple[str, ...]
    asset: str | None
    tag: str | None
    value: str | None
    quality: str | None
    channels: tuple[tuple[str, str], ...]


def _finder(names: Sequence[str], plainly: Sequence[Callable[[str], str]]) -> Callable[[str], int]:
    """A function from a name to its position, or to -1."""
    tables = [{plain(name): at for at, name in enumerate(names)} for plain in plainly]

    @lru_cache(_MOST_SPELLINGS)
    def find(name: str) -> int:
        found = (table.get(plain(name)) for table, plain in zip(tables, plainly, strict=True))
        return next((at for at in found if at is not None), -1)

    return lambda name: find(name[:_LONGEST_NAME])


class Reader:
    """Knows a model's tags and assets. A monitor takes any name for its one asset."""

    def __init__(
        self, tags: Sequence[str], assets: Sequence[str], options: ReadOptions, modes: Modes
    ) -> None:
        self.tags, self.assets, self.options = list(tags), list(assets), options
        self.find_tag = _finder(tags, (str, fold, loosely))
        self.find_asset = _finder(assets, (str,)) if options.asset else lambda _: 0
        self._modes, self._sentinels = modes, sentinel_values(options.missing)
        self.worded = [at for at, tag in enumerate(tags) if tag in modes.columns]
        self._form, self._opc = options.time_format, False
        self._keys: dict[tuple[str, ...], Keys] = {}

    def keys(self, record: Mapping[str, str]) -> Keys:
        """The roles of a record's names."""
        if (found := self._keys.get(names := tuple(record))) is None:
            found = self._roles(record)
            # Whether a date has its clock beside it shows only once there is one.
            dated = not found.time or record[found.time[0]]
            if dated and sum(map(len, names)) < 2**18:
                if len(self._keys) == 64:
                    self._keys.clear()
                self._keys[names] = found
        return found

    def _roles(self, record: Mapping[str, str]) -> Keys:
        def named(wanted: str | None, otherwise: Callable[[str], object]) -> str | None:
            given = (name for name in record if wanted and fold(name) == fold(wanted))
            return next(given, None) or next(filter(otherwise, others), None)

        channels = tuple((n, self.tags[at]) for n in record if (at := self.find_tag(n)) >= 0)
        others = [name for name in record if self.find_tag(name) < 0]
        time = named(self.options.time, is_time_name)
        asset = named(self.options.asset, lambda name: fold(name) == "asset")
        times: tuple[str, ...] = (time,) if time else ()
        if time and ":" not in record[time] and re.search(r"\d[-/.]\d+[-/.]\d", record[time]):
            times = time_columns(pl.DataFrame({n: [cell] for n, cell in record.items()}), time)
        rest = [name for name in record if name not in (*times, asset)]
        tag, value, quality = long.by_name(rest)
        # A whole row may have a channel that is called value.
        if channels and (self.options.layout == "wide" or not (tag and value)):
            return Keys(times, asset, None, None, None, channels)
        return Keys(times, asset, tag, value, quality, ())

    def cells(self, source: object, record: Mapping[str, str], keys: Keys) -> list[Cells]:
        """The readings in a record. A row gives one for each tag that it has."""
        time = " ".join([record[name] for name in keys.time])
        asset = record[keys.asset] if keys.asset else ""
        if keys.channels:
            return [(source, time, asset, tag, record[name], "") for name, tag in keys.channels]
        if keys.value is None:
            return []
        tag, quality = (record[name] if name else "" for name in (keys.tag, keys.quality))
        return [(source, time, asset, tag, record[keys.value], quality)]

    def read(self, cells: Sequence[Cells], decimal: str, skip: Skip) -> Readings:
        """The readings that have a known asset and tag, and a time."""
        sources, times, assets, tags, values, qualities = (
            zip(*cells, strict=True) if cells else [()] * 6
        )
        asset, tag = (
            np.fromiter(map({name: find(name.strip()) for name in set(names)}.get, names), int)
            for find, names in ((self.find_asset, assets), (self.find_tag, tags))
        )
        text = pl.Series(values, dtype=pl.String)
        value = to_numbers(text, decimal)[0]
        value[np.isin(value, self._sentinels)] = np.nan
        if (worded := np.isin(tag, self.worded)).any():
            value[worded] = self._modes.encode(text.filter(worded), self.options.missing)
        if any(qualities):
            marks = pl.Series(qualities, dtype=pl.String)
            self._opc |= long.is_opc(marks)
            value[long.bad_quality(marks, self._opc)] = np.nan
        time = self._times(times)
        kept, last = (asset >= 0) & (tag >= 0) & ~np.isnat(time), None
        for at in np.flatnonzero(~kept).tolist():
            if last is (last := sources[at]):
                continue
            if asset[at] < 0:
                skip("unknown", last, f"the model has no asset {assets[at][:80]!r}")
            elif tag[at] < 0:
                skip("unknown", last, f"the model has no tag {tags[at][:80]!r}")
            else:
                skip("malformed", last, f"{times[at][:80]!r} is no time, or needs --time-format")
        source = np.fromiter(sources, object, len(sources))
        return Readings(*(part[kept] for part in (source, time, asset, tag, value)))

    def _times(self, cells: Sequence[str]) -> np.ndarray:
        """Senders may differ in their formats, and none may spoil the others'."""
        places = {text: at for at, text in enumerate(set(cells))}
        texts = pl.Series([text.strip()[:80] for text in places], dtype=pl.String)
        times = np.full(len(texts), np.datetime64("NaT", "us"))
        if self._form and len(texts):
            times = to_times(texts, self._form)
        shapes = texts.str.replace_all(r"\d", "0")
        left = np.flatnonzero(np.isnat(times) & shapes.str.contains("0000|0.0").to_numpy())
        for shape in shapes.gather(left).value_counts(sort=True)[:_MOST_FORMATS, 0]:
            alike = left[(shapes.gather(left) == shape).to_numpy()]
            for at in alike[:32].tolist():
                try:
                    form = cell_format(texts[at])
                except InputError:
                    continue
                times[alike] = to_times(texts.gather(alike), form)
                # A count fits several formats, so only an order of day and month is kept.
                if self._form is None and form.endswith("first"):
                    self._form = form
                break
        return times[np.fromiter(map(places.get, cells), int)]
