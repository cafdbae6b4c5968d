"""CSV, TSV and white-space tables, read a block at a time."""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import islice
from pathlib import Path

import polars as pl

from shelljax.errors import InputError
from shelljax.tables.cells.names import clean_names
from shelljax.tables.files.decode import blocks, guess_encoding
from shelljax.tables.files.header import COMMENT, HEAD_ROWS, find_header, has_value
from shelljax.tables.files.source import drop_empty, drop_footers
from shelljax.tables.files.split import (
    attach_meridiem,
    guess_separator,
    mend_spaced,
    records,
    rejoin,
)
from shelljax.tables.options import SEPARATORS, ReadOptions

_COMMENT_LINE = re.compile(rf"(?m)^ *{COMMENT}.*".encode())


class Delimited:
    """A text table. polars parses its regular blocks, and the csv module the others."""

    zoned: Collection[str] = ()

    def __init__(self, path: Path, head: bytes, options: ReadOptions) -> None:
        self._path, self._guessed = path, options.encoding is None
        self._encoding = options.encoding or guess_encoding(head)
        text = self._head(HEAD_ROWS + (options.header_row or 0))
        if text.lstrip()[:2] in ('{"', "[{", "<?", "<!"):
            raise InputError("This is JSON or markup. Save the table as CSV, Parquet or xlsx.")
        declared = re.match(r'(?i)"?sep=(.)"?\n', text)
        if declared:
            text = text[declared.end() - 1 :]
        self._mark = options.separator or (declared[1] if declared else guess_separator(text))
        self.separator: str | None = self._mark
        raw = text.split("\n")
        # A stray quote in a title must not swallow the lines under it.
        text = _COMMENT_LINE.sub(_balance, text.encode()).decode()
        if self._mark == " ":
            text = attach_meridiem(text.encode()).decode()
        found = list(records(text, self._mark))
        lines, rows = [line for line, _ in found], [row for _, row in found]
        if self._mark == " ":
            rows = mend_spaced(rows, [raw[line - 1] for line in lines])
        header = find_header(rows, lines, options.header_row)
        self.names, self.nameless = clean_names(header.cells)
        self._skip = lines[header.start] - 1
        self._keyed = has_value(rows[header.start][:1])
        # Joined exports repeat their header and units.
        above = [] if header.index is None else lines[header.index : header.start]
        self._repeats = [f"\n{raw[line - 1]}\n".encode() for line in above]
        spelled = {mark: name for name, mark in SEPARATORS.items()}.get(self._mark, self._mark)
        self.notes = [f"separator {spelled}", f"encoding {self._encoding}", header.describe(lines)]

    def _head(self, count: int) -> str:
        head = b""
        for block, _ in blocks(self._path, self._encoding, self._guessed):
            head += block
            if head.count(b"\n") >= count or len(head) > 1 << 21:
                break
        ends = [match.end() for match in islice(re.finditer(rb"[^\n]\n", head), count)]
        if not head.strip():
            raise InputError("The file is empty. Export it again.")
        return head[: ends[-1]].decode()

    def frames(self, numbers: Mapping[str, str]) -> Iterator[tuple[pl.DataFrame, float]]:
        """See `Source.frames`."""
        clean, line = dict(numbers), 0
        for block, done in blocks(self._path, self._encoding, self._guessed):
            if line < self._skip:
                *above, block = block.split(b"\n", self._skip - line)
                line += len(above)
            frame = self._parse(self._blank_notes(block), clean, line)
            if self._keyed:
                frame = drop_footers(frame)
            line += block.count(b"\n")
            if frame.height:
                yield frame, done

    def _blank_notes(self, block: bytes) -> bytes:
        """Empty the comments and repeated headers, which keeps the line numbers."""
        block = b"\n" + block
        for repeat in self._repeats:
            while repeat in block:
                block = block.replace(repeat, b"\n\n")
        return (_COMMENT_LINE.sub(b"", block) if b"#" in block else block)[1:]

    def _parse(self, block: bytes, clean: dict[str, str], line: int) -> pl.DataFrame:
        """Parse a block, and drop from `clean` the columns in which it has text."""
        regular = block
        if self._mark == " ":
            regular = _single_spaces(block := attach_meridiem(block))
        comma = "," in clean.values() and self._mark != "," and b"." not in regular
        typed = {name for name, mark in clean.items() if (mark == ",") == comma}
        frame = self._read(regular, typed, comma)
        if frame is None and typed and (frame := self._read(regular, set(), False)) is not None:
            for name in typed:
                cells = frame[name].str.replace(",", ".") if comma else frame[name]
                if cells.cast(pl.Float64, strict=False).null_count() > cells.null_count():
                    del clean[name]
        if frame is not None:
            frame = drop_empty(frame)
            short = self._mark == " " and frame[self.names[-1]].has_nulls()
            if not short:
                return frame
        return self._read_irregular(block.decode(), line)

    def _read(self, block: bytes, typed: set[str], comma: bool) -> pl.DataFrame | None:
        if self._mark != " " and f'{self._mark} "'.encode() in block:
            return None  # polars takes a quote after a space literally
        keys = [f"c{at}" for at in range(len(self.names))]
        kinds = [pl.Float64 if name in typed else pl.String for name in self.names]
        try:
            # With a header of its own, polars does not take the width from the first row.
            frame = pl.read_csv(
                self._mark.join(f'"{key}"' for key in keys).encode() + b"\n" + block,
                separator=self._mark,
                schema=dict(zip(keys, kinds, strict=True)),
                decimal_comma=comma,
            )
        except pl.exceptions.PolarsError:
            return None
        frame.columns = self.names
        return frame

    def _read_irregular(self, text: str, offset: int) -> pl.DataFrame:
        width, rows, raw = len(self.names), [], text.split("\n")
        for line, cells in records(text, self._mark):
            if any("\n" in cell and cell.count(self._mark) >= width - 1 for cell in cells):
                raise InputError(f"A quote on line {offset + line} is not closed. Remove it.")
            if self._mark == " " and len(cells) > width:
                cells = rejoin(cells, raw[line - 1], width)
            if any(cells[width:]) or (self._mark == " " and len(cells) < width):
                if not has_value(cells[:1]) and sum(has_value([c]) for c in cells) * 2 < len(cells):
                    continue
                raise InputError(
                    f"Line {offset + line} has {len(cells)} cells and the table has {width} "
                    "columns. Mend the line, or check --separator and --header-row."
                )
            rows.append([cell or None for cell in cells[:width]] + [None] * (width - len(cells)))
        return pl.DataFrame(rows, dict.fromkeys(self.names, pl.String), orient="row")


def _balance(line: re.Match[bytes]) -> bytes:
    return line[0].replace(b'"', b"") if line[0].count(b'"') % 2 else line[0]


def _single_spaces(block: bytes) -> bytes:
    block = block.replace(b"\t", b" ")
    while b"  " in block:
        block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
