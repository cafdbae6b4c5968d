"""A user's table, whatever its format, as chunks of numbers in time order."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from shelljax.errors import InputError, quoted
from shelljax.tables.cells.modes import Modes
from shelljax.tables.cells.names import find_name
from shelljax.tables.cells.numbers import NumberEvidence
from shelljax.tables.chunk import Chunk, asset_names
from shelljax.tables.files.binary import Parquet, Workbook
from shelljax.tables.files.decode import opened
from shelljax.tables.files.delimited import Delimited
from shelljax.tables.files.ordering import Progress, by_time, reverse
from shelljax.tables.files.source import Source
from shelljax.tables.files.survey import number_columns, partly_numbers
from shelljax.tables.files.timeline import direction, find_timeline, steps
from shelljax.tables.findings import Findings
from shelljax.tables.layouts import Long, Sparse, find_layout, own_times
from shelljax.tables.long import pivot
from shelljax.tables.options import BY_FILE, DEFAULT_FILL_LIMIT, NO_ASSET, ReadOptions, check_width
from shelljax.values.spelling import fold, match_name

_HOUR = 3_600_000_000
_SUFFIXES = re.compile(r"(?i)(\.(csv|tsv|txt|dat|parquet|pq|xlsx?))?(\.gz)?$")


def open_table(path: str | Path, options: ReadOptions | None = None) -> "Table":
    """Work out how a file is written, without loading it."""
    with _naming(Path(path)):
        return Table(Path(path), options or ReadOptions())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def read_records(path: Path, options: ReadOptions) -> tuple[dict[str, list[str]], np.ndarray]:
    """A small table of times and text, such as a log: its other columns by name, and its times."""
    with _naming(path):
        source = _open_source(path, options)
        frames = [frame for frame, _ in source.frames({})]
        if not frames or not (timeline := find_timeline(source, frames[0], options)):
            raise InputError("No column holds times. Name one of them `time`.")
        rows = pl.concat(frames, how="vertical_relaxed")
        for at in np.flatnonzero(np.isnat(time := timeline.read(rows)))[:1].tolist():
            cell = rows[timeline.columns[0]][at] or ""
            raise InputError(f"Row {at + 1} has {str(cell)[:80]!r} for its time. Mend it.")
    return {c.name: asset_names(c).to_list() for c in rows.drop(timeline.columns)}, time


def _may_have_own_times(options: ReadOptions) -> bool:
    return options.layout in (None, "sparse") and (options.time or "").lower() != "none"


def _open_source(path: Path, options: ReadOptions) -> Source:
    if path.exists() and not path.is_file():
        raise InputError("This is a folder or a pipe. Give the path of a saved file.")
    with opened(path) as (content, _):
        head = content.read(1 << 16)
    if head.startswith(b"PAR1") and not head[:64].decode("latin-1").split("\n")[0].isprintable():
        return Parquet(path)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Workbook(path, options)
    return Delimited(path, head, options)


class Table:
    """An open table. `columns` names its channels: the number columns, or the tags of long form.

    `newest_first` says that `chunks` yields the file's rows in reverse, and `shuffled` that it
    sorts them. If the file is one `asset`'s, all its rows get that name. `units` has those
    that its cells have shown, and any others that they must agree with, by folded name.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self._options = path, options
        self._source = source = _open_source(path, options)
        self._warned: set[str] = set()
        sample = next((frame for frame, _ in source.frames({})), None)
        if sample is None:
            raise InputError("The table has no rows. Export it again.")
        # A column that has one of these names is meant before the word's own meaning.
        word = options.asset if options.asset in (BY_FILE, NO_ASSET) else None
        word = None if word is None or match_name(word, source.names) else word
        self.asset = self.stem if word == BY_FILE else None
        named = options.asset and not word
        self.asset_column = find_name(str(options.asset), source.names) if named else None
        self.units: dict[str, str] = {}
        clocks = own_times(sample, source.nameless) if _may_have_own_times(options) else {}
        self._timeline = timeline = find_timeline(source, sample, options) if not clocks else None
        taken = (self.asset_column, *(timeline.columns if timeline else clocks.values()))
        rest = [name for name in source.names if name not in taken]
        self._marks = number_columns(source, rest, options)
        self.columns = list(self._marks)
        self._layout: Long | Sparse | None = None
        if clocks:
            self._layout = self._with_own_times(sample, clocks)
            self._timeline = timeline = next(iter(self._layout.timelines.values()))
        elif timeline:
            rest = [n for n in rest if n not in source.nameless or not sample[n].is_null().all()]
            self._layout = find_layout(sample, timeline, rest, self.columns, options)
        elif options.layout in ("long", "sparse"):
            raise InputError(f"--layout {options.layout} needs a time column. Name it in --time.")
        self.time_column = timeline.columns[0] if timeline else None
        self._long = self._layout if isinstance(self._layout, Long) else None
        if self._long:
            self.columns = self._tags(self._long)
        if not self.columns:
            raise InputError("No column holds numbers. Check --separator and --decimal.")
        groups = [name for name in (self.asset_column, self._long and self._long.tag) if name]
        self._direction, shuffled = direction(source, timeline, groups) if timeline else (1, False)
        self.shuffled = shuffled and not self._layout
        self.newest_first = self._direction < 0 and not self._layout and not shuffled
        limit = options.fill_limit
        self._fill_limit = DEFAULT_FILL_LIMIT if limit is None else limit
        texts = [] if self._long else [name for name in rest if name not in self.columns]
        self._unread = partly_numbers(sample, texts)

    def _with_own_times(self, sample: pl.DataFrame, clocks: dict[str, str]) -> Sparse:
        """Each time column is read in its own format."""
        timelines: dict[str, Any] = {
            clock: find_timeline(self._source, sample, replace(self._options, time=clock))
            for clock in set(clocks.values())
        }
        own = {
            name: timelines[clock] for name, clock in clocks.items() if name != self.asset_column
        }
        return Sparse(own, "a time column for each tag")

    def _tags(self, long: Long) -> list[str]:
        """The tags that have a timed reading, each under the first of its spellings."""
        tags: dict[str, str] = {}
        for frame, _ in self._source.frames({}):
            timed = frame[long.tag].filter(~np.isnat(long.timeline.read(frame)))
            for tag in filter(None, asset_names(timed.unique(maintain_order=True))):
                tags.setdefault(fold(tag), tag)
            check_width(len(tags))
        return list(tags.values())

    @property
    def stem(self) -> str:
        """The file's name without its suffixes, as T01 of T01.csv.gz."""
        return _SUFFIXES.sub("", self.path.name, count=1)

    @property
    def is_long(self) -> bool:
        """Whether its rows are gathered from readings."""
        return self._layout is not None

    @property
    def is_sparse(self) -> bool:
        """Whether it has a column for each tag, in which a blank cell is no reading."""
        return isinstance(self._layout, Sparse)

    def assets(self) -> Iterator[pl.Series]:
        """The cells of its column of assets, part by part."""
        with _naming(self.path):
            for frame, _ in self._source.frames({}):
                yield asset_names(frame[str(self.asset_column)])

    def describe(self) -> str:
        """One line that states how the file is being read."""
        marks = {"point" if mark == "." else "comma" for mark in self._marks.values()}
        notes = [*self._source.notes, f"decimal {' and '.join(sorted(marks or {'point'}))}"]
        if timeline := self._timeline:
            notes.append(f"time {' + '.join(map(repr, timeline.columns))} ({timeline.form})")
        else:
            notes.append("no time column")
        if self.newest_first:
            notes.append("newest first")
        if self.asset is not None:
            notes.append(f"asset {self.asset!r}")
        if self._layout:
            notes.append(f"{self._layout.name}, filled up to {self._fill_limit} rows")
        if self._unread:
            notes.append(f"taken for text, though they hold numbers too: {quoted(self._unread)}")
        return ", ".join(notes)

    def is_label(self, name: str) -> bool:
        """Whether the name is of a column that is no channel: text, the time or the asset."""
        return not match_name(name, self.columns) and bool(match_name(name, self._source.names))

    def holds_text(self, name: str) -> bool:
        """Whether a column, or a tag of long form, holds words rather than numbers."""
        if not self._long:
            return name not in self.columns
        for frame, _ in self._source.frames({}):
            tags = asset_names(frame[self._long.tag])
            own = tags.is_in([tag for tag in tags.unique() if fold(tag) == fold(name)])
            (evidence := NumberEvidence()).add(frame[self._long.value].filter(own))
            if evidence.numbers or evidence.words:
                return not evidence.numeric
        return False

    def find(self, name: str, *, text: bool = False) -> str:
        """The channel with this name, however it is spelled. With `text`, it may hold words."""
        with _naming(self.path):
            if (found := match_name(name, self.columns)) is not None:
                return found
            if (other := match_name(name, self._source.names)) is None:
                return find_name(name, self.columns)
            if other == self.time_column:
                raise InputError(f"{other!r} is the time column. To use it, give --time none.")
            if text and other != self.asset_column and not self._long:
                return other
            role = "the asset" if other == self.asset_column else "a text"
            raise InputError(f"{other!r} is {role} column. Choose a column of numbers.")

    def chunks(
        self,
        columns: Sequence[str],
        on_progress: Progress | None = None,
        modes: Modes | None = None,
    ) -> Iterator[Chunk]:
        """The named channels in time order. `on_progress` gets the share done, from 0 to 1."""
        for chunk in self._chunks(columns, on_progress, modes or Modes()):
            own = None if self.asset is None else np.full(len(chunk.row), self.asset, object)
            yield chunk if own is None else replace(chunk, asset=own)

    def _chunks(
        self, columns: Sequence[str], on_progress: Progress | None, modes: Modes
    ) -> Iterator[Chunk]:
        names = [self.find(name, text=name in modes.columns) for name in columns]
        words = {own for own, name in zip(names, columns, strict=True) if name in modes.columns}
        findings = Findings(self._options.missing, self.units)
        report = on_progress or (lambda _: None)
        with _naming(self.path):
            if self._layout:
                yield from self._pivoted(names, findings, report, words, modes)
            elif self.newest_first or self.shuffled:
                rows = self._wide(names, findings, lambda share: report(share / 2), words, modes)
                yield from (by_time if self.shuffled else reverse)(rows, report)
                findings.sorted = self.shuffled
            else:
                yield from self._wide(names, findings, report, words, modes)
        report(1.0)
        findings.warn(str(self.path), self._warned)

    def _wide(
        self, names: list[str], findings: Findings, report: Progress, words: set[str], modes: Modes
    ) -> Iterator[Chunk]:
        start, marks = 0, {name: mark for name, mark in self._marks.items() if name not in words}
        for frame, done in self._source.frames(marks):
            values = np.empty((frame.height, len(names)), order="F")
            for at, name in enumerate(names):
                if name in words:
                    values[:, at] = modes.encode(frame[name], self._options.missing)
                else:
                    values[:, at] = findings.numbers(frame[name], marks[name])
            assets = [asset_names(frame[self.asset_column])] if self.asset_column else []
            time = self._timeline.read(frame) if self._timeline else None
            if time is not None:
                findings.unreadable_times += int(np.isnat(time).sum())
                forward = steps(time, assets) * (-1 if self.newest_first else 1)
                findings.steps_back += 0 if self.shuffled else int((forward < -_HOUR).sum())
            row = np.arange(start, start := start + frame.height, dtype=np.int64)
            yield Chunk(values, time, assets[0].to_numpy() if assets else None, row)
            report(done)

    def _readings(
        self, tags: list[str], findings: Findings, report: Progress, words: set[str], modes: Modes
    ) -> Iterator[pl.DataFrame]:
        """The readings of these tags, each with its tag's place among them."""
        assert self._layout is not None and self._timeline is not None
        numbers, worded = {fold(tag): at for at, tag in enumerate(tags)}, {*map(fold, words)}
        typed = {} if words else self._marks
        if self._long:
            typed = {name: mark for name, mark in typed.items() if name == self._long.value}
        for frame, done in self._source.frames(typed):
            for (time, named, cells, bad), rows in self._layout.cells(frame):
                named = asset_names(named)
                known = {tag: numbers.get(fold(tag)) for tag in named.unique()}
                if all(at is None for at in known.values()):
                    continue
                text = named.is_in([tag for tag in known if fold(tag) in worded])
                mark = self._marks.get(cells.name, self._options.decimal or ".")
                values = findings.numbers(cells.clone().scatter(text.arg_true(), None), mark, named)
                values[text.to_numpy()] = modes.encode(cells.filter(text), self._options.missing)
                if bad is not None:
                    values[bad] = np.nan
                findings.unreadable_times += int(np.isnat(time).sum())
                tag = named.replace_strict(known, default=None, return_dtype=pl.Int32)
                asset = asset_names(rows[self.asset_column]) if self.asset_column else pl.lit("")
                readings = pl.DataFrame({"time": time, "tag": tag, "value": values})
                readings = readings.with_columns(asset=asset, local=self._timeline.local)
                yield readings.drop_nulls(["time", "tag"])
            report(done / 2)

    def _pivoted(
        self, names: list[str], findings: Findings, report: Progress, words: set[str], modes: Modes
    ) -> Iterator[Chunk]:
        # Every tag takes part, so the rows do not depend on the channels asked for.
        tags = list(dict.fromkeys([*self.columns, *names]))
        readings = self._readings(tags, findings, report, words, modes)
        start, wanted = 0, [tags.index(name) for name in names]
        for wide, values in pivot(readings, len(tags), self._direction, self._fill_limit, findings):
            yield Chunk(
                values[:, wanted],
                wide["time"].to_numpy(),
                wide["asset"].to_numpy() if self.asset_column else None,
                np.arange(start, start := start + wide.height, dtype=np.int64),
            )
