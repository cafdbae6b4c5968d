"""From a stream's records to whole rows, or to readings."""

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np
import polars as pl
from jaxtyping import Shaped

from shelljax.errors import InputError
from shelljax.tables.cells.modes import Modes
from shelljax.tables.cells.names import find_name, is_doubtful_time_name, is_time_name
from shelljax.tables.cells.numbers import NumberEvidence, is_number, sentinel_values, to_numbers
from shelljax.tables.cells.times import cell_format
from shelljax.tables.chunk import Chunk
from shelljax.tables.feeds.line_records import LineDecoder
from shelljax.tables.feeds.readings import Cells, Reader
from shelljax.tables.feeds.records import JSON, BadLine, Record, leaf
from shelljax.tables.files.header import has_value
from shelljax.tables.files.timeline import Timeline, choose_time, time_columns
from shelljax.tables.options import ReadOptions
from shelljax.values.spelling import match_name


class LineParser:
    """Parses a stream batch by batch. Its lines are whole rows, or else give `readings`.

    A stream that cannot be read at all, such as one whose header lacks a channel, raises
    InputError. A single bad line is reported and skipped. Only a `reader` can take readings.
    """

    def __init__(
        self,
        columns: Sequence[str],
        options: ReadOptions | None = None,
        modes: Modes | None = None,
        reader: Reader | None = None,
    ) -> None:
        self.columns, self._modes = list(columns), modes or Modes()
        self._options = options = options or ReadOptions()
        self._decoder = LineDecoder(self.columns, options, self._check_header)
        self._reader = reader or Reader(columns, [], options, self._modes)
        self._may_be_long, self.is_long = bool(reader) and options.layout != "wide", False
        self._sentinels, self._decimal = sentinel_values(options.missing), options.decimal
        self._keys: list[str] = []
        self._time: tuple[str, ...] = ()
        self._form = options.time_format
        self._line = self._rows = 0
        self._readings: list[Cells] = []
        self._layout: list[str] = []
        self._plain: Callable[[list[str]], tuple[str, str, str, str, str]] | None = None

    @property
    def decimal(self) -> str:
        """The decimal mark, as far as it is known."""
        return "." if self._decoder.json else self._decimal or "."

    def readings(self) -> list[Cells]:
        """The readings that have been parsed since the last call."""
        found, self._readings = self._readings, []
        return found

    def parse(self, lines: Sequence[bytes]) -> tuple[Chunk, list[tuple[int, str]]]:
        """The good rows of a batch, and the number and fault of each bad line.

        Lines count from 1, and `Chunk.row` from 0 over the good rows, across batches.
        """
        numbers: list[int] = []
        rows, bad = [], []
        for line in lines:
            self._line += 1
            if self._plain and self._took_plainly(line):
                continue
            try:
                records = self._decoder.records(self._line, line)
                if records and not self._took_readings(records):
                    rows += [self._select(record) for record in self._whole(records)]
                    numbers += [self._line] * (len(rows) - len(numbers))
            except BadLine as fault:
                bad.append((self._line, str(fault)))
        if self.is_long:
            return Chunk(np.zeros((0, len(self.columns))), None, None, np.zeros(0, int)), bad
        width, start = len(self.columns), self._rows
        self._rows += len(rows)
        asset = np.array([row[-1] for row in rows], object) if self._options.asset else None
        cells = pl.Series([cell or None for row in rows for cell in row[:width]], dtype=pl.String)
        values, _, units = to_numbers(cells, self.decimal)
        values[np.isin(values, self._sentinels)] = np.nan
        if units is not None:
            tags = [-1 if n in self._modes.columns else at for at, n in enumerate(self.columns)]
            for at, why in self._reader.other_units(units, np.tile(tags, len(rows))).items():
                values[at] = np.nan
                bad.append((numbers[at // width], why))
        values = values.reshape(len(rows), width)
        for at, name in enumerate(self.columns):
            if name in self._modes.columns:
                own = pl.Series([row[at] for row in rows], dtype=pl.String)
                values[:, at] = self._modes.encode(own, self._options.missing)
        time = self._times([row[width : width + len(self._time)] for row in rows])
        return Chunk(values, time, asset, np.arange(start, self._rows, dtype=np.int64)), bad

    def _check_header(self, names: list[str]) -> None:
        self.is_long = self._are_readings([dict.fromkeys(names, "")])
        wanted = (*self.columns, *filter(None, [self._options.asset]))
        for name in () if self.is_long and self._options.layout != "sparse" else wanted:
            find_name(name, names)

    def _are_readings(self, records: list[Record]) -> bool:
        """Whether a stream that begins with these records is one of readings."""
        if not self._may_be_long:
            return False
        sparse, meaning = self._options.layout == "sparse", self._reader.names.meaning
        for record, keys in ((record, self._reader.keys(record)) for record in records):
            nested = keys.value and meaning(keys.value).tag >= 0
            if (keys.value and keys.tag) or nested or (sparse and keys.channels):
                if not keys.time:
                    raise InputError("Readings need a time. Name its column time, or give --time.")
                in_path = keys.tag and meaning(record[keys.tag]).asset
                if self._options.asset and not keys.asset and not (in_path or nested):
                    find_name(self._options.asset, list(record))
                return True
        if self._options.layout == "long":
            raise InputError(
                "--layout long needs a tag and a value. Give --tag-column and --value-column."
            )
        return False

    def _took_readings(self, records: list[Record]) -> bool:
        if self._decoder.json and not self._keys and not self.is_long:
            try:
                self.is_long = self._are_readings(records)
            except InputError as error:
                raise BadLine(str(error).rstrip(".")) from None
        if not self.is_long:
            return False
        reader, keys = self._reader, self._reader.keys(records[0])
        cells = [c for one in records for c in reader.cells(self._line, one, reader.keys(one))]
        if not cells:
            raise BadLine("no value is there")
        if self._decimal is None:
            self._learn_decimal([one[4] for one in cells])
        self._readings += cells
        wanted = *keys.time, keys.asset, keys.tag, keys.value, keys.quality
        simple = len(records) == len(keys.time) == 1 and keys.tag and keys.value
        if self._decimal and simple and self._decoder.separator != " ":
            # A blank cell is put after each line's own, for the columns that it lacks.
            self._layout = names = list(records[0])
            self._plain = itemgetter(*(names.index(n) if n else -1 for n in wanted))
        return True

    def _took_plainly(self, line: bytes) -> bool:
        """Most readings are short, in ASCII and laid out as the last, which spares most checks."""
        if len(line) > 1000 or not line.isascii() or not self._plain:
            return False
        text = line.decode().rstrip()
        if self._decoder.json:
            try:
                record, end = JSON.raw_decode(text)
                cells = [*record.values(), ""]
                "".join(cells)  # The quickest check that all are text.
            except (ValueError, AttributeError, TypeError, RecursionError):
                return False
            plain = end == len(text) and [*record] == self._layout and "\\" not in text
        else:
            cells = [*text.split(self._decoder.separator), ""]
            plain = len(cells) == len(self._layout) + 1 and text[:1].isalnum() and '"' not in text
            plain = plain and cells[:1] != self._decoder.header[:1]
        if plain:
            self._readings.append((self._line, *self._plain(cells)))
        return plain

    def _whole(self, records: list[Record]) -> list[Record]:
        """A line's rows, with nested cells under the names of their columns."""
        if len(records) == 1 and (not self._decoder.json or "." not in "".join(records[0])):
            return records
        rows, names, given = [], self._reader.names, (self._options.time, self._options.asset)
        for record in records:
            keys = self._reader.keys(record)
            row = {
                name if name in given else leaf(name): record[name]
                for name in reversed(record)
                if name not in keys.channels and leaf(name) not in self.columns
            }
            row = dict(reversed(row.items()))
            if self._options.asset and not keys.asset:
                for asset in filter(None, (names.meaning(name).asset for name in keys.channels)):
                    row[self._options.asset] = asset
            own = {
                self._reader.tags[names.meaning(name).tag]: record[name] for name in keys.channels
            }
            rows += [row | own] if own else []
        return rows or records[:1]

    def _select(self, record: Record) -> list[str]:
        """A row's cells: the channels, then the time, then the asset."""
        if not self._keys:
            try:
                self._bind(record)
            except InputError as error:
                # Each JSON line has names of its own, so the next may have what this one lacks.
                if not self._decoder.json:
                    raise
                raise BadLine(str(error).rstrip(".")) from None
        cells = [record.get(key) for key in self._keys]
        if None in cells:
            try:
                cells = [record.get(match_name(key, list(record)) or key) for key in self._keys]
            except InputError:
                raise BadLine("two of its names differ only in case or spacing") from None
            if all(cell is None for cell in cells[: len(self.columns)]):
                raise BadLine("none of the channels is there")
            if self._options.asset and cells[-1] is None:
                raise BadLine(f"no {self._options.asset!r}")
        row = [cell or "" for cell in cells]
        if self._time and self._form is None and has_value([time := row[len(self.columns)]]):
            self._form = cell_format(time)
        if self._decimal is None:
            self._learn_decimal(row[: len(self.columns)])
        return row

    def _bind(self, record: Record) -> None:
        names = list(record)
        keys = [match_name(name, names) or name for name in self.columns]
        if not any(key in record for key in keys):
            raise BadLine("none of the channels is there")
        asset = [find_name(self._options.asset, names)] if self._options.asset else []
        sample = pl.DataFrame({n: [record[n]] for n in names if n not in (*keys, *asset)})
        name = choose_time(sample, self._decoder.nameless & set(names[:1]), self._options)
        if name is None and self._options.time is None:
            # The first row's time may be blank, and then only the name tells.
            blank = (n for n in sample.columns if not record[n] and not is_doubtful_time_name(n))
            name = next(filter(is_time_name, blank), None)
        self._time = time_columns(sample, name) if name else ()
        self._keys = [*keys, *self._time, *asset]

    def _learn_decimal(self, cells: list[str]) -> None:
        marked = [cell for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
        if self._decoder.json or self._decoder.separator == ",":
            self._decimal = "."
        elif marked:
            evidence = NumberEvidence()
            evidence.add(pl.Series(marked))
            self._decimal = evidence.mark
            if not evidence.mark and any("," in cell for cell in marked):
                raise BadLine(f"{marked[0]!r} is ambiguous: give --decimal . or --decimal ,")

    def _times(self, rows: list[list[str]]) -> Shaped[np.ndarray, " rows"] | None:
        if not self._time:
            return None
        columns = [
            pl.Series(n, [r[at] for r in rows], pl.String) for at, n in enumerate(self._time)
        ]
        return Timeline(self._time, self._form or "iso").read(pl.DataFrame(columns))
