"""Cutting lines of text into cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import groupby, islice, pairwise

from shelljax.errors import InputError
from shelljax.tables.cells.names import is_time_name
from shelljax.tables.cells.times import is_clock, is_time
from shelljax.tables.files.header import HEAD_ROWS, body, has_value, kind, uncomment, usual_width
from shelljax.tables.options import SEPARATORS, check_width


def records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The trimmed cells of each non-empty row, with the line on which it starts."""
    lines = io.StringIO(text.replace("\t", " ") if separator == " " else text)
    source = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            "A cell is too long, or a quote is never closed. Check the quotes and --separator."
        ) from error


def rejoin(cells: list[str], line: str, width: int) -> list[str]:
    """Mend a white-space row that was also cut inside cells such as `Bad Input`."""
    aligned = re.split(r"\s{2,}|\t", line.strip())
    if len(aligned) == width:
        return aligned
    joined: list[str] = []
    for text, run in groupby(cells, lambda cell: not has_value([cell])):
        parts = list(run)
        joined += [" ".join(parts)] if text else parts
    return joined if len(joined) == width else cells


def mend_spaced(rows: list[list[str]], lines: list[str]) -> list[list[str]]:
    """Mend the first rows of a white-space table, given the line that each came from."""
    data = body(rows)
    width = usual_width(data)
    stamped = any(is_time(a) and is_clock(b) for row in data[:1] for a, b in pairwise(row))
    mended = []
    for row, line in zip(rows, lines, strict=True):
        # A header may have one name for a date and its clock.
        short = stamped and not has_value(row) and sum(map(is_time_name, row)) < 2
        mended.append(rejoin(row, line, width - short) if len(row) > width - short else row)
    return mended


def attach_meridiem(text: bytes) -> bytes:
    """Keep AM and PM in the cell of their clock."""
    return re.sub(rb"(:\d\d(?:\.\d+)?) ([AP]M)\b", rb"\1\2", text) if b"M" in text else text


def guess_separator(text: str) -> str:
    """The separator that leaves the most text in cells that read as numbers and times."""
    scores, tabular = {}, set()
    for separator in SEPARATORS.values():
        try:
            rows = [row for _, row in islice(records(text, separator), HEAD_ROWS)]
        except InputError:
            continue
        if not (data := body(rows)):
            continue
        check_width(width := usual_width(data))
        even = sum(len(row) == width for row in data) / len(data)
        names = [uncomment(row, width) for row in rows if not has_value(row[:1])]
        headed = any(len(row) == width and (width > 1 or "," not in row[0]) for row in names)
        score = _readable_share(data) + 0.2 * even + 0.2 * headed - 0.01 * (width == 1)
        # Rounded so that a tie is a tie, and goes to the separator that is rarer inside cells.
        scores[separator] = (round(score, 3), width)
        if separator != " " and 1 < width <= max(map(len, names), default=0) and even >= 0.5:
            tabular.add(separator)
    best = max(scores, key=lambda mark: scores[mark][0], default=",")
    if tabular and (best == " " or scores[best][1] == 1):
        # Spaces find numbers inside any text, such as `Pump 12 north`.
        return max(sorted(tabular), key=lambda mark: scores[mark][0])
    return best


def _readable_share(data: list[list[str]]) -> float:
    cells = [cell for row in data for cell in row[:200]]
    sizes = [len(cell.replace(" ", "")) for cell in cells]
    unread = sum(n for n, c in zip(sizes, cells, strict=True) if kind(c) in ("word", "status"))
    return 1 - unread / max(sum(sizes), 1)
