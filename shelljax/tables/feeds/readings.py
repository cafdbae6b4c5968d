"""From a feed's records to readings: which name holds what, and then from text to numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from shelljax.errors import InputError, quoted, warn
from shelljax.tables import layouts
from shelljax.tables.cells.modes import Modes
from shelljax.tables.cells.names import is_time_name
from shelljax.tables.cells.numbers import sentinel_values, to_numbers
from shelljax.tables.cells.times import cell_format, is_local, to_times
from shelljax.tables.feeds.paths import Names
from shelljax.tables.feeds.records import (
    ABOVE,
    SHORT_QUALITY,
    SHORT_TAG,
    SHORT_TIME,
    SHORT_VALUE,
    leaf,
)
from shelljax.tables.files.timeline import time_columns
from shelljax.tables.options import ReadOptions
from shelljax.values.spelling import fold, words

# Where a reading came from, its time, asset, tag, value and quality.
Cells = tuple[object, str, str, str, str, str]
# Called with the reason, where it came from, and the fault.
Skip = Callable[[str, object, str], None]
# The memory for layouts of records, and the formats of time that are tried in one batch.
_LAYOUT_BYTES, _MOST_FORMATS = 2**24, 4


class Readings(NamedTuple):
    """Readings in the order of their arrival. Assets and tags are positions.

    `local` says which times are on a clock that may be put back.
    """

    source: np.ndarray
    time: np.ndarray
    asset: np.ndarray
    tag: np.ndarray
    value: np.ndarray
    local: np.ndarray | bool = True


class Keys(NamedTuple):
    """Which of a record's names hold what. `channels` are those of a whole row."""

    time: tuple[str, ...]
    asset: str | None
    tag: str | None
    value: str | None
    quality: str | None
    channels: tuple[str, ...]


class Reader:
    """Knows a model's tags and assets. `units` has the tags', by folded name, as far as known."""

    def __init__(
        self,
        tags: Sequence[str],
        assets: Sequence[str],
        options: ReadOptions,
        modes: Modes,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.tags, self.assets, self.options = list(tags), list(assets), options
        self.names, self.units = Names(tags, assets if options.asset else None), dict(units or {})
        self._modes, self._sentinels = modes, sentinel_values(options.missing)
        self.worded = [at for at, tag in enumerate(tags) if tag in modes.columns]
        self._form, self._opc, self._held = options.time_format, False, 0
        self._quality: str | None = None
        self._keys: dict[tuple[str, ...], Keys] = {}
        # The path that feeds each asset's tag, and the tags that have come under their own names.
        self._paths: dict[tuple[int, int], str] = {}
        self._plain = np.zeros((len(assets), len(tags)), bool)

    def keys(self, record: Mapping[str, str]) -> Keys:
        """The roles of a record's names."""
        if (found := self._keys.get(names := tuple(record))) is None:
            found = self._roles(record)
            # Whether a date has its clock beside it shows only once there is one.
            dated = not found.time or record[found.time[0]]
            if dated and (size := sum(map(len, names)) + 60 * len(names)) < _LAYOUT_BYTES:
                if (held := self._held + size) > _LAYOUT_BYTES:
                    self._keys, held = {}, size
                self._held = held
                self._keys[names] = found
        return found

    def _roles(self, record: Mapping[str, str]) -> Keys:
        def named(wanted: str | None, otherwise: Callable[[str], object]) -> str | None:
            given = (n for n in record if wanted and fold(wanted) in (fold(n), fold(leaf(n))))
            usual = (name for name in others if otherwise(name) or otherwise(leaf(name)))
            return next(given, None) or next(usual, None)

        def short(pattern: str, among: list[str]) -> str | None:
            return next((n for n in among if re.fullmatch(pattern, words(leaf(n)))), None)

        channels, ties = self.names.best(n for n in record if not n.startswith(ABOVE))
        others = [name for name in record if self.names.meaning(leaf(name)).tag < 0]
        time = named(self.options.time, is_time_name)
        asset = named(self.options.asset, lambda name: fold(name) == "asset")
        rest = [name for name in record if name not in (time, asset)]
        leaves = {leaf(name): name for name in reversed(rest)} | {n: n for n in rest}
        roles = layouts.by_name([*dict.fromkeys([*map(leaf, rest), *rest])], self.options)
        tag, value, quality = (role and leaves[role] for role in roles)
        value = value or short(SHORT_VALUE, others)
        if value and value.startswith(ABOVE):
            value = None
        # A whole row may have a channel that is called value.
        if (channels or ties) and (self.options.layout == "wide" or not (tag and value)):
            if ties:
                warn(f"These could each be meant, so none is read: {quoted(ties)}. Rename one.")
            # A tag's own object holds one reading, and perhaps its time and its quality.
            if not value or channels != [value] or leaf(value) in self.tags:
                return Keys(self._with_clock(record, time), asset, None, None, None, (*channels,))
        elif value:
            tag = tag or short(SHORT_TAG, others)
        own = short(SHORT_TIME, others) if value else None
        time = own if own and (not time or time.startswith(ABOVE) > own.startswith(ABOVE)) else time
        quality = quality or short(SHORT_QUALITY, others)
        self._quality = quality and leaf(quality)
        return Keys(self._with_clock(record, time), asset, tag, value, quality, ())

    def _with_clock(self, record: Mapping[str, str], time: str | None) -> tuple[str, ...]:
        """The name of the time, or those of a date and of the clock beside it."""
        if time and ":" not in record[time] and re.search(r"\d[-/.]\d+[-/.]\d", record[time]):
            cells = {name: [cell] for name, cell in record.items() if ":" in cell or name == time}
            return time_columns(pl.DataFrame(cells), time)
        return (time,) if time else ()

    def cells(self, source: object, record: Mapping[str, str], keys: Keys) -> list[Cells]:
        """The readings in a record. A row gives one for each tag that it has."""
        time = " ".join([record[name] for name in keys.time])
        asset = record[keys.asset] if keys.asset else ""
        if keys.channels:
            blanks = self.options.layout != "sparse"
            given = (name for name in keys.channels if blanks or record[name])
            return [(source, time, asset, name, record[name], "") for name in given]
        if keys.value is None:
            return []
        tag, quality = (record[name] if name else "" for name in (keys.tag, keys.quality))
        # Without a tag, a value that is nested has its path for one.
        if not tag and self.names.meaning(keys.value).tag >= 0:
            tag = keys.value
        return [(source, time, asset, tag, record[keys.value], quality)]

    def _rivals(
        self, asset: np.ndarray, tag: np.ndarray, names: Sequence[str], by_path: np.ndarray
    ) -> dict[int, str]:
        """The readings that come by a path, for a tag that another name already feeds."""
        known = (asset >= 0) & (tag >= 0)
        self._plain[asset[known & ~by_path], tag[known & ~by_path]] = True
        found = {}
        for at in np.flatnonzero(known & by_path).tolist():
            key = int(asset[at]), int(tag[at])
            first = (
                self.tags[key[1]] if self._plain[key] else self._paths.setdefault(key, names[at])
            )
            if first != names[at]:
                found[at] = f"{names[at][:80]!r} and {first[:80]!r} could both be one tag"
        return found

    def other_units(self, units: pl.Series | None, tag: np.ndarray) -> dict[int, str]:
        """The cells that are in another unit than their tag has been, each with that fault."""
        found = {}
        for at in [] if units is None else units.is_not_null().arg_true().to_list():
            name, unit = self.tags[tag[at]], units[at]  # type: ignore[index]
            if tag[at] >= 0 and (usual := self.units.setdefault(fold(name), unit)) != unit:
                found[at] = f"{name!r} is in {unit}, and has been in {usual}"
        return found

    def read(self, cells: Sequence[Cells], decimal: str, skip: Skip) -> Readings:
        """The readings that have a known asset and tag, and a time."""
        sources, times, assets, tags, values, qualities = (
            zip(*cells, strict=True) if cells else [()] * 6
        )
        meanings = {name: self.names.meaning(name.strip()) for name in set(tags)}
        if any(one.asset for one in meanings.values()):
            assets = tuple(a or meanings[t].asset for a, t in zip(assets, tags, strict=True))
        places = {name: self.names.asset(name.strip()) for name in set(assets)}
        asset = np.fromiter(map(places.get, assets), int)
        # A tag that comes by a path is counted from the end, which spares a second look at each.
        codes = {n: -2 - one.tag if one.spare else one.tag for n, one in meanings.items()}
        tag = np.fromiter(map(codes.get, tags), int)
        tag, by_path = np.where(tag < -1, -2 - tag, tag), tag < -1
        text = pl.Series(values, dtype=pl.String)
        value, _, units = to_numbers(text, decimal)
        value[np.isin(value, self._sentinels)] = np.nan
        if (worded := np.isin(tag, self.worded)).any():
            value[worded] = self._modes.encode(text.filter(worded), self.options.missing)
        if any(qualities):
            marks = pl.Series(qualities, dtype=pl.String)
            self._opc |= layouts.is_opc(marks)
            value[layouts.bad_quality(marks, self._quality, self._opc)] = np.nan
        time, local = self._times(times)
        for at, fault in self.other_units(units, np.where(worded, -1, tag)).items():
            # It still counts as a reading, or the last good one would be filled in for it.
            value[at] = np.nan
            skip("malformed", sources[at], fault)
        rivals = self._rivals(asset, tag, tags, by_path)
        kept, last = (asset >= 0) & (tag >= 0) & ~np.isnat(time), None
        kept[[*rivals]] = False
        for at in np.flatnonzero(~kept).tolist():
            if last is (last := sources[at]):
                continue
            if tag[at] < 0 and (asset[at] >= 0 or not assets[at]):
                skip("unknown", last, f"the model has no tag {tags[at][:80]!r}")
            elif asset[at] < 0:
                skip("unknown", last, f"the model has no asset {assets[at][:80]!r}")
            elif at in rivals:
                skip("unknown", last, rivals[at])
            else:
                skip("malformed", last, f"{times[at][:80]!r} is no time, or needs --time-format")
        source = np.fromiter(sources, object, len(sources))
        return Readings(*(part[kept] for part in (source, time, asset, tag, value, local)))

    def _times(self, cells: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The times, and which are local. Senders' formats may differ, and must not mix."""
        places = {text: at for at, text in enumerate(set(cells))}
        texts = pl.Series([text.strip()[:80] for text in places], dtype=pl.String)
        times = np.full(len(texts), np.datetime64("NaT", "us"))
        if self._form and len(texts):
            times = to_times(texts, self._form)
        shapes = texts.str.replace_all(r"\d", "0")
        left = np.flatnonzero(np.isnat(times) & shapes.str.contains("0000|0.0").to_numpy())
        for shape in shapes.gather(left).value_counts(sort=True)[:_MOST_FORMATS, 0]:
            alike = left[(shapes.gather(left) == shape).to_numpy()]
            for example in texts.gather(alike[:32]):
                try:
                    form = cell_format(example)
                except InputError:
                    continue
                times[alike] = to_times(texts.gather(alike), form)
                # A count fits several formats, so only an order of day and month is kept.
                if self._form is None and form.endswith("first"):
                    self._form = form
                break
        at = np.fromiter(map(places.get, cells), int)
        return times[at], is_local(texts)[at]
