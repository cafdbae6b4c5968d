"""From a stream's lines to records: CSV under its header, or JSON."""

import re
from collections.abc import Callable, Sequence

from shelljax.errors import InputError
from shelljax.tables.cells.names import clean_names
from shelljax.tables.feeds.records import BadLine, Record, json_records
from shelljax.tables.files.decode import LENIENT
from shelljax.tables.files.header import has_value, is_comment, is_units, kind, uncomment
from shelljax.tables.files.source import SUMMARY
from shelljax.tables.files.split import records
from shelljax.tables.layouts import by_name
from shelljax.tables.options import MAX_LINE_BYTES, SEPARATORS, ReadOptions
from shelljax.values.spelling import match_name

TOO_LONG = f"longer than the limit of {MAX_LINE_BYTES:,} bytes"


class LineDecoder:
    """The first line tells JSON from CSV. A header is known by the `columns` that it should have.

    `check` is shown a header's names, and may refuse them. Titles may come before it.
    """

    def __init__(
        self, columns: Sequence[str], options: ReadOptions, check: Callable[[list[str]], None]
    ) -> None:
        if (options.encoding or "").lower().replace("-", "").startswith(("utf16", "utf32")):
            raise InputError("A live stream cannot be UTF-16 or UTF-32. Send it as UTF-8.")
        self._columns, self._options, self._check = columns, options, check
        self.json: bool | None = None
        self.separator, self._begun = options.separator, False
        self.header: list[str] = []
        self.nameless: set[str] = set()
        self._names: list[str] = []
        # Why the last line was no header, and whether rows begin with a time or a number.
        self._refusal: InputError | None = None
        self._value_first = False

    def records(self, number: int, line: bytes) -> list[Record]:
        """Those of the line of this number. Blank lines, comments, headers and totals have none."""
        if len(line) > MAX_LINE_BYTES:
            raise BadLine(TOO_LONG)
        text = line.decode(self._options.encoding or "utf-8", LENIENT).strip("\ufeff\r\n")
        if not text.strip() or number < (self._options.header_row or 0):
            return []
        if self.json is None and not text.startswith("#"):
            self.json = not self._names and text.replace(" ", "").lstrip().startswith(("{", "[{"))
        if self.json:
            return json_records(text)
        return [] if (record := self._csv_record(text)) is None else [record]

    def _csv_record(self, text: str) -> Record | None:
        try:
            splits = {
                mark: next(records(text, mark), (0, []))[1]
                for mark in ([self.separator] if self.separator else SEPARATORS.values())
            }
        except InputError:
            raise BadLine("not a row of cells") from None
        if not self._names and not self._read_header(splits):
            return None
        cells = splits[str(self.separator)]
        if not cells or is_comment(cells) or cells == self.header:
            return None
        if not self._begun and (is_units(cells) or {*"".join(cells)} == {"-"}):
            return None
        if self._value_first and re.match(SUMMARY, cells[0]):
            return None
        if len(cells) < len(self._names) or any(cells[len(self._names) :]):
            raise BadLine(f"{len(cells)} cells where the header has {len(self._names)}")
        if not self._begun:
            self._begun, self._value_first = True, has_value(cells[:1])
        return dict(zip(self._names, cells, strict=False))

    def _read_header(self, splits: dict[str, list[str]]) -> bool:
        """Learn the columns from a line, and say whether it is itself a row of data."""
        headless = self._options.header_row == 0

        def rank(mark: str) -> tuple[int, bool, int]:
            cells = [cell.lstrip("# ") for cell in splits[mark]]
            known = sum(match_name(name, cells) is not None for name in self._columns[:20])
            known += sum(map(bool, by_name(cells, self._options)))
            several = mark != " " and len(cells) > 1
            return known, several, sum(has_value([cell]) for cell in cells)

        mark = max(splits, key=rank)
        cells = splits[mark]
        if not cells or (is_comment(cells) and not rank(mark)[0]):
            return False
        named = uncomment(cells, 0 if mark == " " else len(cells))
        names, self.nameless = clean_names([""] * len(cells) if headless else named)
        try:
            self._check(names)
        except InputError as error:
            if rank(mark)[0] or self._options.header_row is not None:
                raise
            numbers = [kind(cell) == "number" for cell in splits[" "]]
            if all(numbers) or (mark != " " and "number" in map(kind, cells)):
                # The rows have begun, so the line before was meant for their header.
                raise self._refusal or error from None
            self._refusal, self.json = error, None
            raise BadLine("it names none of the columns, and is taken for a title") from None
        self._names, self.separator, self.header = names, mark, [] if headless else cells
        return headless
