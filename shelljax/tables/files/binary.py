"""Parquet files and spreadsheets."""

import os
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from operator import itemgetter
from pathlib import Path
from typing import IO

import fastexcel
import polars as pl

from shelljax.errors import InputError, quoted
from shelljax.tables.cells.names import clean_names, find_name
from shelljax.tables.cells.times import is_time
from shelljax.tables.files.header import HEAD_ROWS, body, find_header, has_value
from shelljax.tables.files.source import drop_empty, drop_footers
from shelljax.tables.options import CHUNK_CELLS, ReadOptions, check_width

_LENIENT = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"
# A cell with content, unlike one that is only formatted, does not end in its first tag.
_FILLED = re.compile(rb'c [^>]*?r="([A-Z]{1,3})(\d{1,7})"[^>/]*>')
# A rectangle of this many cells loads in a second. A larger one must have a cell in so many filled.
_HARMLESS, _SPARSEST = 4_000_000, 50


class Parquet:
    """A Parquet file, read a slice at a time."""

    separator: str | None = None

    def __init__(self, path: Path) -> None:
        self.notes = ["Parquet"]
        self._scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        try:
            with _any_zone():
                schema = self._scan.collect_schema()
                self._height = self._scan.select(pl.len()).collect().item()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise _damaged("Parquet file") from error
        flat = {
            at: name
            for at, (name, kind) in enumerate(schema.items())
            if not kind.is_nested()
            and kind != pl.Binary
            and type(kind).__name__ != "Extension"
            and not (kind.is_numeric() and re.fullmatch(r"__index_level_\d+__", name))
        }
        self.names, self.nameless = clean_names(list(flat.values()))
        kinds = zip(self.names, (schema[old] for old in flat.values()), strict=True)
        self.zoned: Collection[str] = [n for n, kind in kinds if getattr(kind, "time_zone", None)]
        self._scan = self._scan.select(
            _plain(pl.nth(at), schema[old]).alias(new)
            for (at, old), new in zip(flat.items(), self.names, strict=True)
        )

    def frames(self, numbers: Mapping[str, str]) -> Iterator[tuple[pl.DataFrame, float]]:
        """See `Source.frames`."""
        step = 4 * CHUNK_CELLS // max(len(self.names), 1)
        for start in range(0, self._height if self.names else 0, step):
            try:
                with _any_zone():
                    frame = self._scan.slice(start, step).collect()
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
                raise _damaged("Parquet file") from error
            yield frame, (start + frame.height) / self._height


@contextmanager
def _any_zone() -> Iterator[None]:
    """polars panics on zones that Arrow allows, such as +05:30. The instants need no zone."""
    before = os.environ.get(_LENIENT)
    os.environ[_LENIENT] = "1"
    try:
        yield
    finally:
        if before is None:
            del os.environ[_LENIENT]
        else:
            os.environ[_LENIENT] = before


def _plain(column: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if isinstance(kind, pl.Datetime) and kind.time_zone:
        return column.to_physical().cast(pl.Datetime(kind.time_unit))
    if kind == pl.Duration:
        return column.dt.total_microseconds() / 1e6
    return column if kind.is_numeric() or kind in (pl.Date, pl.Datetime) else column.cast(pl.String)


def _damaged(what: str) -> InputError:
    return InputError(f"This is not a readable {what}. Copy it again, or save it as CSV.")


class Workbook:
    """One sheet of a workbook, held in memory: the format caps it at about a million rows."""

    separator: str | None = None
    zoned: Collection[str] = ()

    def __init__(self, path: Path, options: ReadOptions) -> None:
        _refuse_strays(path)
        try:
            book = fastexcel.read_excel(path.read_bytes())
            sheet = _choose_sheet(book, options.sheet)
            text, numbers = (
                book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()
                for kind in ("string", "float")
            )
        except fastexcel.FastExcelError as error:
            raise _damaged("workbook") from error
        check_width(text.width)
        lines, rows = _head(text, HEAD_ROWS + (options.header_row or 0))
        header = find_header(rows, lines, options.header_row)
        self.names, self.nameless = clean_names(header.cells)
        self.notes = [f"sheet {sheet!r}", header.describe(lines)]
        start = lines[header.start] - 1
        columns = zip(self.names, text[start:], numbers[start:], strict=True)
        self._frame = drop_empty(pl.DataFrame({n: _merge(t, v) for n, t, v in columns}))
        if has_value(rows[header.start][:1]):
            self._frame = drop_footers(self._frame)

    def frames(self, numbers: Mapping[str, str]) -> Iterator[tuple[pl.DataFrame, float]]:
        """See `Source.frames`."""
        yield self._frame, 1.0


def _extent(sheet: IO[bytes]) -> tuple[int, int, bytes]:
    """A sheet's cells that hold something, its last such row, and its last such column."""
    count, row, column, rest = 0, 0, b"A", b""
    while block := sheet.read(1 << 22):
        whole, _, rest = (rest + block).rpartition(b"c>")
        if cells := _FILLED.findall(whole):
            count, row = count + len(cells), max(row, int(cells[-1][1]))
            column = max({column, *map(itemgetter(0), cells)}, key=lambda name: (len(name), name))
        rest = rest[-(1 << 16) :]
    return count, row, column


def _refuse_strays(path: Path) -> None:
    """A sheet is loaded as a full rectangle, so one cell in a far corner could take all memory."""
    # What is wrong with a damaged workbook is told when it is loaded.
    damage = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError
    with suppress(*damage), zipfile.ZipFile(path) as book:
        for name in (n for n in book.namelist() if re.fullmatch(r"xl/worksheets/[^/]+", n)):
            with book.open(name) as sheet:
                count, row, column = _extent(sheet)
            width = sum((letter - 64) * 26**at for at, letter in enumerate(column[::-1]))
            if row * width > max(_HARMLESS, _SPARSEST * count):
                raise InputError(
                    f"A sheet has {count:,} cells, scattered as far as column {column.decode()} "
                    f"and row {row:,}. Delete the stray ones, or save the table as CSV."
                )


def _head(text: pl.DataFrame, count: int) -> tuple[list[int], list[list[str]]]:
    rows = [[(cell or "").strip() for cell in row] for row in text.head(count).iter_rows()]
    return [n for n, row in enumerate(rows, 1) if any(row)], [row for row in rows if any(row)]


def _choose_sheet(book: fastexcel.ExcelReader, wanted: str | int | None) -> str:
    names = book.sheet_names
    if wanted is not None:
        numbered = {str(at): name for at, name in enumerate(names, 1) if str(at) not in names}
        return numbered.get(str(wanted)) or find_name(str(wanted), names, "sheet")
    tables = []
    for name in names if len(names) > 1 else []:
        sheet = book.load_sheet(name, header_row=None, n_rows=HEAD_ROWS, dtypes="string")
        if sheet.visible == "visible" and len(body(_head(sheet.to_polars(), HEAD_ROWS)[1])) > 1:
            tables.append(name)
    if len(tables) > 1:
        raise InputError(f"The sheets {quoted(tables)} all hold numbers. Choose with --sheet.")
    return (tables or names)[0]


def _merge(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """A column's cells. As text, fastexcel rounds numbers, and as numbers it loses dates."""
    if any(is_time(cell.strip()) for cell in text.drop_nulls().head(20)):
        return text
    if text.str.contains(r"^0\d").any():
        return text
    if numbers.null_count() == text.null_count() < len(text):
        return numbers
    return numbers.cast(pl.String).str.strip_suffix(".0").fill_null(text)
