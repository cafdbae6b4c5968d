"""Writing tables, and keeping users' text inert in spreadsheets and terminals."""

import gzip
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from shelljax import _atomic
from shelljax.errors import InputError
from shelljax.tables.spool import Spool

_PLACE = " place"
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def terminal_text(text: str) -> str:
    """Spell out the characters that would move the cursor, restyle or reorder a terminal's text."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


@contextmanager
def _as_system_error() -> Iterator[None]:
    """polars wraps a full disk in errors of its own."""
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise OSError(str(error).splitlines()[0]) from error


def _inert(text: pl.Expr) -> pl.Expr:
    return text.cast(pl.String).str.replace(r"^(\s*[=+\-@]|[\t\r])", "'${1}")


class TableWriter:
    """Writes CSV, or Parquet if the suffix says so. The file appears only if the block succeeds."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._insert_at: int | None = None
        self._unsorted: list[pl.DataFrame] = []

    def __enter__(self) -> Self:
        if self.path.suffix.lower() in (".xlsx", ".xls"):
            raise InputError(f"Cannot write the workbook {self.path}. Use .csv or .parquet.")
        folder = _atomic.check(self.path)
        with _atomic.blaming(self.path):
            self._spool = Spool(folder)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        with closing(self._spool):
            if error is None:
                self._finish()

    def section(self, reverse: bool = False) -> None:
        """Start the rows of one input file. With `reverse`, they come out last row first."""
        if parts := self._unsorted:
            self._unsorted = []
            self.write(pl.concat(parts, how="diagonal_relaxed").sort(_PLACE).drop(_PLACE))
        self._insert_at = len(self._spool.parts) if reverse else None

    def write(self, frame: pl.DataFrame, places: ArrayLike | None = None) -> None:
        """Append rows to the current section. A column that other frames lack is blank there.

        Rows that are given `places` wait in memory, and come out in that order.
        """
        if places is not None:
            self._unsorted.append(frame.with_columns(pl.Series(_PLACE, np.asarray(places))))
            return
        with _atomic.blaming(self.path), _as_system_error():
            rows = frame if self._insert_at is None else frame.reverse()
            self._spool.append(rows, self._insert_at)

    def _finish(self) -> None:
        self.section()
        parts = [pl.scan_parquet(part, glob=False) for part in self._spool.parts]
        whole = pl.concat(parts or [pl.LazyFrame()], how="diagonal_relaxed", parallel=False)
        with _atomic.replacing(self.path) as draft, _as_system_error():
            if self.path.suffix.lower() in (".parquet", ".pq"):
                whole.sink_parquet(draft)
            else:
                self._write_csv(draft, pl.DataFrame(schema=whole.collect_schema()))

    def _write_csv(self, draft: BinaryIO, empty: pl.DataFrame) -> None:
        name = self.path.name.lower()
        zipped = name.endswith(".gz")
        separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
        texts = [
            n for n, kind in empty.schema.items() if kind in (pl.String, pl.Categorical, pl.Enum)
        ]
        header = pl.DataFrame([pl.Series(n, [n]) for n in empty.columns]).select(_inert(pl.all()))
        with gzip.GzipFile("", "wb", fileobj=draft) if zipped else nullcontext(draft) as file:
            if empty.width:
                file.write(header.write_csv(include_header=False, separator=separator).encode())
            for frame in self._spool.frames():
                rows = pl.concat([empty, frame], how="diagonal_relaxed")
                rows = rows.with_columns(_inert(pl.nth(empty.columns.index(n))) for n in texts)
                text = rows.write_csv(
                    include_header=False,
                    separator=separator,
                    datetime_format="%Y-%m-%dT%H:%M:%S%.f",
                )
                file.write(text.encode())
