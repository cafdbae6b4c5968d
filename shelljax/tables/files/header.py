"""Telling titles, the header and a units row from the data under them."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

from shelljax.errors import InputError
from shelljax.tables.cells.names import is_time_name
from shelljax.tables.cells.numbers import STATUS, is_number
from shelljax.tables.cells.times import is_clock, is_time

HEAD_ROWS = 500
# Neither a spreadsheet's #N/A nor a name such as #2 or #2 pump starts a comment.
COMMENT = r"#(?!N/A|NV\b|[A-Z/0]+[!?]|\d+(?:[,;\t|]| ?[A-Za-z]|$))"
_STATUS = re.compile(STATUS)
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|.*[°%³²µ].*|\w{1,4}/\w{1,4}|-+|units?|deg ?[cf]?"
    r"|(?:yy|dd|mm|hh)[-/.:ymdhs ]+"
    r"|[kmu]?(?:pa|bar[ag]?|w|wh|v|a|g|m|n|nm|hz|s|l|j|va|var)|psi[ag]?|rpm|ppm|[cfkht]|sec|min"
    r"|[gl]pm|db|pct|utc"
)


@dataclass(frozen=True)
class Header:
    """A table's column names, the index of their row if they have one, and where data starts."""

    cells: list[str]
    index: int | None
    start: int

    def describe(self, lines: list[int]) -> str:
        """The header's place, given the line on which each row starts."""
        if self.index is None:
            return "no header"
        skipped = f", data from line {lines[self.start]}" if self.start > self.index + 1 else ""
        return f"header on line {lines[self.index]}{skipped}"


@lru_cache(maxsize=4096)
def kind(cell: str) -> str:
    """A trimmed cell's kind: blank, number, time, status or word."""
    if not cell:
        return "blank"
    if is_number(cell) or cell.lower() in ("true", "false"):
        return "number"
    return "time" if is_time(cell) else "status" if _STATUS.match(cell) else "word"


def has_value(row: list[str]) -> bool:
    """Whether a row holds a number or a time."""
    return any(kind(cell) in ("number", "time") for cell in row)


def is_comment(row: list[str]) -> bool:
    """Whether a row starts with a # that is no spreadsheet error."""
    return bool(row) and re.match(COMMENT, row[0]) is not None


def uncomment(row: list[str], width: int) -> list[str]:
    """A header's cells without the comment mark before them."""
    if not is_comment(row):
        return row
    first = row[0].lstrip("# ")
    return row[1:] if not first and len(row) > width else [first, *row[1:]]


def is_units(row: list[str]) -> bool:
    """Whether a row reads as units of measurement."""
    filled = [cell for cell in row if cell]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in filled)
    data = any(kind(cell) in ("number", "time") and cell != "1" for cell in filled)
    return not data and 2 * units > len(filled) and any(kind(c) == "word" for c in filled)


def body(rows: list[list[str]]) -> list[list[str]]:
    """The last rows that hold values: the ones least likely to be titles."""
    found: list[list[str]] = []
    for row in reversed(rows):
        if len(found) < 30 and not is_comment(row) and has_value(row):
            found.append(row)
    return found


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells, and the greater of two as common."""
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(rows: list[list[str]], lines: list[int], header_row: int | None) -> Header:
    """Find the header among a table's first non-empty rows, which start on the given lines."""
    data = body(rows)
    if not data and not (header_row and rows):
        raise InputError(
            "No rows of numbers were found. If there are some, give --separator or --header-row."
        )
    width = usual_width(data)
    if header_row is None:
        index = _guess(rows, data, width)
    elif header_row and header_row not in lines:
        raise InputError(f"Line {header_row} is empty or past the end. Check --header-row.")
    else:
        index = lines.index(header_row) if header_row else None
    start = 0 if index is None else index + 1
    while start < len(rows) and _precedes_data(rows[start], index is None, width):
        start += 1
    if start == len(rows):
        raise InputError("There are no rows of numbers under the header. Check --header-row.")
    cells = [] if index is None else uncomment(rows[index], width)
    if cells and len(cells) == width - 1 and any(row[-1] for row in data):
        cells = _widen(cells, rows[start : start + 2])
    elif index is None and header_row is None and start and _could_name(rows[start - 1], width):
        raise _mismatch(len(rows[start - 1]), width)
    return Header(cells + [""] * (width - len(cells)), index, start)


def _precedes_data(row: list[str], headless: bool, width: int) -> bool:
    if is_comment(row) or is_units(row) or (headless and 2 * len(row) <= width):
        return True
    if set(row) == {"", "-"}:
        return True  # units of dimensionless channels, with none for the time
    return not has_value(row) and any(kind(c) == "word" or "--" in c for c in row)


def _could_name(row: list[str], width: int) -> bool:
    return 1 < len(row) < width <= 2 * len(row) and not is_comment(row) and not has_value(row)


def _widen(cells: list[str], rows: list[list[str]]) -> list[str]:
    """Place the name that a header lacks: a clock split from its date, or R's row names."""
    row = rows[0]
    for at in range(1, len(row)):
        if is_clock(row[at]) and is_time(row[at - 1]):
            return [*cells[:at], "", *cells[at:]]
    counts = [other[0] for other in rows] in (["0", "1"], ["1", "2"])
    if counts or (is_time(row[0]) and not any(map(is_time_name, cells))):
        return ["", *cells]
    raise _mismatch(len(cells), len(cells) + 1)


def _mismatch(names: int, cells: int) -> InputError:
    return InputError(
        f"The header has {names} names and the rows have {cells} cells. "
        "Name every column, or check --separator and --header-row."
    )


def _guess(rows: list[list[str]], data: list[list[str]], width: int) -> int | None:
    columns = {}
    for at in range(width):
        kinds = Counter(kind(row[at]) for row in data if at < len(row))
        if kinds["number"] + kinds["time"] > kinds["word"]:
            columns[at] = "time" if kinds["time"] > kinds["number"] else "number"
    ranks: dict[int, tuple[int, ...]] = {}
    for index, raw in enumerate(rows):
        row, comment = uncomment(raw, width), is_comment(raw)
        kinds = Counter(kind(row[at]) for at in columns if at < len(row))
        fitting = sum(kind(row[at]) == columns[at] for at in columns if at < len(row))
        timed = all(
            kind(c) == "time"
            for c, a in zip(row, range(width), strict=False)
            if columns.get(a) == "time"
        )
        if not comment and not kinds["word"] and timed and 2 * fitting > len(columns):
            if not ranks and _counts_columns(row, rows[index + 1 : index + 3]):
                return index
            break
        named = kinds["word"] > kinds["number"] or kind(row[0]) == "word" or not timed
        filled = len(columns) and (kinds.total() - kinds["blank"]) / len(columns)
        nameless_first = not row[0] and len(row) == width and all(row[1:]) and width > 1
        if kinds["time"] or not named or (filled <= 0.5 and not nameless_first):
            continue
        if comment and len(row) not in (width, width - 1):
            continue
        if not comment and "word" not in map(kind, row) and not nameless_first:
            continue
        ranks[index] = (
            not kinds["number"],
            not is_units(row) or is_time_name(row[0]),
            any(map(is_time_name, row)),
            len(row) == width,
            not comment,
            len(set(row) - {""}),
            # Titles and descriptions are wordier than names.
            index if comment else -sum(len(cell.split()) for cell in row),
        )
    return max(ranks, key=ranks.__getitem__, default=None)


def _counts_columns(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row is the 0, 1, 2, ... that pandas writes for columns without names."""
    cells = row if row[0] else row[1:]
    counting = len(cells) > 1 and cells == [str(at) for at in range(len(cells))]
    return counting and (not row[0] or not all(c.isdigit() for other in below for c in other))
