"""Rows that arrive live, as CSV or JSON lines."""

import json
from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np
import polars as pl
from jaxtyping import Float64, Shaped

from shelljax.errors import InputError
from shelljax.tables.chunk import Chunk
from shelljax.tables.decode import LENIENT
from shelljax.tables.header import has_value, is_comment, is_units, uncomment
from shelljax.tables.long import by_name
from shelljax.tables.modes import Modes
from shelljax.tables.names import (
    clean_names,
    find_name,
    is_doubtful_time_name,
    is_time_name,
)
from shelljax.tables.numbers import NumberEvidence, is_number, sentinel_values, to_numbers
from shelljax.tables.options import MAX_LINE_BYTES, SEPARATORS, ReadOptions
from shelljax.tables.readings import Cells, Reader
from shelljax.tables.split import records
from shelljax.tables.timeline import Timeline, choose_time, time_columns
from shelljax.tables.times import cell_format
from shelljax.values.spelling import match_name

# Numbers stay text, so that they pass through the same rules as in a file.
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


class BadLine(Exception):
    """One line cannot be used. The stream goes on."""

    def __init__(self, fault: str, reason: str = "malformed") -> None:
        super().__init__(fault)
        self.reason = reason


class LineParser:
    """Parses a stream batch by batch: CSV under a header, or JSON objects, one to a line.

    A stream that cannot be read at all, such as one whose header lacks a channel, raises
    InputError. A single bad line is reported and skipped. Given a `reader`, it also takes a line
    for each reading: such a stream gives no rows, but `readings`.
    """

    TOO_LONG = f"longer than the limit of {MAX_LINE_BYTES:,} bytes"

    def __init__(
        self,
        columns: Sequence[str],
        options: ReadOptions | None = None,
        modes: Modes | None = None,
        reader: Reader | None = None,
    ) -> None:
        self.columns, self._modes = list(columns), modes or Modes()
        self._options = options = options or ReadOptions()
        if (options.encoding or "").lower().replace("-", "").startswith(("utf16", "utf32")):
            raise InputError("A live stream cannot be UTF-16 or UTF-32. Send it as UTF-8.")
        self._sentinels = sentinel_values(options.missing)
        self._separator, self._decimal = options.separator, options.decimal
        self._json: bool | None = None
        self._names: list[str] = []
        self._nameless: set[str] = set()
        self._header: list[str] = []
        self._keys: list[str] = []
        self._time: tuple[str, ...] = ()
        self._form = options.time_format
        self._line = self._rows = 0
        self._reader, self.is_long = reader if options.layout != "wide" else None, False
        self._readings: list[Cells] = []
        self._layout: list[str] = []
        self._plain: Callable[[list[str]], tuple[str, str, str, str, str]] | None = None

    @property
    def decimal(self) -> str:
        """The decimal mark, as far as it is known."""
        return "." if self._json else self._decimal or "."

    def readings(self) -> list[Cells]:
        """The readings that have been parsed since the last call."""
        found, self._readings = self._readings, []
        return found

    def parse(self, lines: Sequence[bytes]) -> tuple[Chunk, list[tuple[int, str]]]:
        """The good rows of a batch, and the number and fault of each bad line.

        Lines count from 1, and `Chunk.row` from 0 over the good rows, across batches.
        """
        rows, bad = [], []
        for line in lines:
            self._line += 1
            if self._plain and self._took_plainly(line):
                continue
            try:
                if (record := self._record(line)) is not None and not self._took_readings(record):
                    rows.append(self._select(record))
            except BadLine as fault:
                bad.append((self._line, str(fault)))
        if self.is_long:
            return Chunk(np.zeros((0, len(self.columns))), None, None, np.zeros(0, int)), bad
        width, start = len(self.columns), self._rows
        self._rows += len(rows)
        asset = np.array([row[-1] for row in rows], object) if self._options.asset else None
        values = self._numbers([cell for row in rows for cell in row[:width]])
        values = values.reshape(len(rows), width)
        for at, name in enumerate(self.columns):
            if name in self._modes.columns:
                cells = pl.Series([row[at] for row in rows], dtype=pl.String)
                values[:, at] = self._modes.encode(cells, self._options.missing)
        time = self._times([row[width : width + len(self._time)] for row in rows])
        row = np.arange(start, self._rows, dtype=np.int64)
        return Chunk(values, time, asset, row), bad

    def _is_reading(self, record: dict[str, str]) -> bool:
        """Whether these are the names of long form."""
        keys = self._reader.keys(record) if self._reader else None
        if keys is None or not (keys.tag and keys.value):
            if self._options.layout == "long":
                raise InputError("--layout long needs a tag and a value. Name them tag and value.")
            return False
        if not keys.time:
            raise InputError("Readings need a time. Name its column time, or give --time.")
        if self._options.asset and not keys.asset:
            find_name(self._options.asset, list(record))
        return True

    def _took_readings(self, record: dict[str, str]) -> bool:
        if self._json and not self._keys and not self.is_long:
            try:
                self.is_long = self._is_reading(record)
            except InputError as error:
                raise BadLine(str(error).rstrip(".")) from None
        if not self.is_long or self._reader is None:
            return False
        keys = self._reader.keys(record)
        if not (cells := self._reader.cells(self._line, record, keys)):
            raise BadLine("no value is there")
        if self._decimal is None:
            self._learn_decimal([cells[0][4]])
        self._readings += cells
        wanted = *keys.time, keys.asset, keys.tag, keys.value, keys.quality
        if self._decimal and len(keys.time) == 1 and keys.tag and self._separator != " ":
            # A blank cell is put after each line's own, for the columns that it lacks.
            self._layout = names = list(record)
            self._plain = itemgetter(*(names.index(n) if n else -1 for n in wanted))
        return True

    def _took_plainly(self, line: bytes) -> bool:
        """Most readings are short, in ASCII and laid out as the last, which spares most checks."""
        if len(line) > 1000 or not line.isascii() or not self._plain:
            return False
        text = line.decode().rstrip()
        if self._json:
            try:
                record, end = _JSON.raw_decode(text)
                cells = [*record.values(), ""]
                "".join(cells)  # The quickest check that all are text.
            except (ValueError, AttributeError, TypeError, RecursionError):
                return False
            plain = end == len(text) and [*record] == self._layout and "\\" not in text
        else:
            cells = [*text.split(self._separator), ""]
            plain = len(cells) == len(self._layout) + 1 and text[:1].isalnum() and '"' not in text
            plain = plain and cells[0] != self._header[0]
        if plain:
            self._readings.append((self._line, *self._plain(cells)))
        return plain

    def _record(self, line: bytes) -> dict[str, str] | None:
        if len(line) > MAX_LINE_BYTES:
            raise BadLine(self.TOO_LONG)
        text = line.decode(self._options.encoding or "utf-8", LENIENT).strip("\ufeff\r\n")
        if not text.strip() or self._line < (self._options.header_row or 0):
            return None
        if self._json is None and not text.startswith("#"):
            self._json = not self._names and text.lstrip().startswith("{")
        return json_record(text) if self._json else self._csv_record(text)

    def _csv_record(self, text: str) -> dict[str, str] | None:
        try:
            splits = {
                mark: next(records(text, mark), (0, []))[1]
                for mark in ([self._separator] if self._separator else SEPARATORS.values())
            }
        except InputError:
            raise BadLine("not a row of cells") from None
        if not self._names and not self._read_header(splits):
            return None
        cells = splits[str(self._separator)]
        if not cells or is_comment(cells) or cells == self._header:
            return None
        if not self._rows and not self.is_long and is_units(cells):
            return None
        if len(cells) < len(self._names) or any(cells[len(self._names) :]):
            raise BadLine(f"{len(cells)} cells where the header has {len(self._names)}")
        return dict(zip(self._names, cells, strict=False))

    def _read_header(self, splits: dict[str, list[str]]) -> bool:
        """Learn the columns from a line, and say whether it is itself a row of data."""
        headless = self._options.header_row == 0

        def rank(mark: str) -> tuple[int, bool, int]:
            cells = [cell.lstrip("# ") for cell in splits[mark]]
            known = sum(match_name(name, cells) is not None for name in self.columns[:20])
            known += sum(map(bool, by_name(cells))) if self._reader else 0
            several = mark != " " and len(cells) > 1
            return known, several, sum(has_value([cell]) for cell in cells)

        mark = max(splits, key=rank)
        cells = splits[mark]
        if not cells or (is_comment(cells) and not rank(mark)[0]):
            return False
        named = uncomment(cells, 0 if mark == " " else len(cells))
        names, self._nameless = clean_names([""] * len(cells) if headless else named)
        self.is_long = self._is_reading(dict.fromkeys(names, ""))
        for name in () if self.is_long else (*self.columns, *filter(None, [self._options.asset])):
            find_name(name, names)
        self._names, self._separator, self._header = names, mark, [] if headless else cells
        return headless

    def _select(self, record: dict[str, str]) -> list[str]:
        """A row's cells: the channels, then the time, then the asset."""
        if not self._keys:
            self._bind(record)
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

    def _bind(self, record: dict[str, str]) -> None:
        names = list(record)
        keys = [match_name(name, names) or name for name in self.columns]
        if not any(key in record for key in keys):
            raise BadLine("none of the channels is there")
        asset = [find_name(self._options.asset, names)] if self._options.asset else []
        sample = pl.DataFrame({n: [record[n]] for n in names if n not in (*keys, *asset)})
        name = choose_time(sample, self._nameless & set(names[:1]), self._options)
        if name is None and self._options.time is None:
            # The first row's time may be blank, and then only the name tells.
            blank = (n for n in sample.columns if not record[n] and not is_doubtful_time_name(n))
            name = next(filter(is_time_name, blank), None)
        self._time = time_columns(sample, name) if name else ()
        self._keys = [*keys, *self._time, *asset]

    def _learn_decimal(self, cells: list[str]) -> None:
        marked = [cell for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
        if self._json or self._separator == ",":
            self._decimal = "."
        elif marked:
            evidence = NumberEvidence()
            evidence.add(pl.Series(marked))
            self._decimal = evidence.mark
            if not evidence.mark and any("," in cell for cell in marked):
                raise BadLine(f"{marked[0]!r} is ambiguous: give --decimal . or --decimal ,")

    def _numbers(self, cells: list[str]) -> Float64[np.ndarray, " cells"]:
        values, _ = to_numbers(
            pl.Series([cell or None for cell in cells], dtype=pl.String), self.decimal
        )
        if self._sentinels:
            values[np.isin(values, self._sentinels)] = np.nan
        return values

    def _times(self, rows: list[list[str]]) -> Shaped[np.ndarray, " rows"] | None:
        if not self._time:
            return None
        columns = [
            pl.Series(n, [r[at] for r in rows], pl.String) for at, n in enumerate(self._time)
        ]
        return Timeline(self._time, self._form or "iso").read(pl.DataFrame(columns))


def json_record(text: str) -> dict[str, str]:
    """An object's members as text."""
    try:
        record = _JSON.decode(text)
    except RecursionError:
        raise BadLine("nested too deeply") from None
    except ValueError:
        raise BadLine("not valid JSON") from None
    if not isinstance(record, dict):
        raise BadLine("not a JSON object")
    if "\\u" not in text and {*map(type, record.values())} == {str}:
        return {key: value.strip() for key, value in record.items()}
    return {
        _encodable(key): "" if value is None else _encodable(str(value).strip())
        for key, value in record.items()
    }


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
