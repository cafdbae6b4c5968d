"""From cells to numbers, however they are spelled."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float64

from shelljax.errors import InputError

_GAPS = " '’\u00a0\u202f\u2009"


def _grammar(decimal: str, group: str) -> str:
    marks = f"[{group}{_GAPS}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{marks}\d{{3}})+|[1-9]\d?(?:{marks}\d\d)+{marks}\d{{3}}"
    digits = rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return rf"^(?:[-+−–]?{digits}(?:[eEdD][-+−]?\d+)?\s?%?|\({digits}\)|{digits}-)$"


GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_NUMBER = re.compile("|".join(GRAMMAR.values()))
_WORDS = {"true": "1", "false": "0", "inf": "inf", "-inf": "-inf", "nan": "nan"}
_FULL_WIDTH = {ord(mark) + 0xFEE0: ord(mark) for mark in "0123456789+-.,eE%:/"}
_NO_TEXT = pl.Series(dtype=pl.String)

# What historians and spreadsheets put where a reading should be.
STATUS = (
    r"(?i)^(?:[-–—?*.#]+|n/?a|n\.a\.|<na>|nan|null|none|[-+]?inf|missing|err(?:or)?|#[a-z/0]+[!?]"
    r"|#n/a|#nv|\[-\d+\].*|bad(?: .*)?|.* time ?out|.*outrange"
    r"|no (?:good )?(?:data|sample|result).*"
    r"|(?:comm|calc) fail(?:ed)?|scan off|shutdown|pt created|intf shut|not connect(?:ed)?"
    r"|(?:over|under) range|out of serv(?:ice)?)$"
)
# What dashboards write after a number. A lone letter must stand apart, since 1A may be a name.
_UNITS = (
    r"[°º][CFK]?|℃|℉|deg ?[CF]?|[kMGmµμun]?(?:Wh|W|VAr?|var|Pa|bar[ag]?|Hz|N·?m|Ω|Ohm)"
    r"|psi[ag]?|[Rr][Pp][Mm]"
    r"|[kMmµμu][VAgmlLsJN]|cm|min|dBA?|pp[mb]|[gl]pm|%RH|pH|[a-zA-Zµμ]{1,3}[23²³]?/[a-z]{1,3}[23²³]?"
)
_MEASURE = rf"^(.*\d)(?:\s*({_UNITS})|\s+([VAKCFgmlLsthJN]|m[23²³]))$"
_MEASURED = re.compile(_MEASURE)


def is_number(text: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark, perhaps with its unit."""
    if _NUMBER.match(text := text.translate(_FULL_WIDTH)):
        return True
    return bool((parts := _MEASURED.match(text[:100])) and _NUMBER.match(parts[1]))


def without_units(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Trimmed text cells without the unit after their number, and those units."""
    number, *units = cells.str.extract_groups(_MEASURE).struct.unnest()
    real = number.str.contains("|".join(GRAMMAR.values())).fill_null(False)
    unit = units[0].fill_null(units[1]).str.replace_many(["º", "μ", "℃"], ["°", "µ", "°C"])
    return number.zip_with(real, cells).alias(cells.name), unit.scatter((~real).arg_true(), None)


def narrow(cells: pl.Series) -> pl.Series:
    """Full-width digits and marks as plain ones. NFKC would also turn 10² into 102."""
    return cells.str.replace_many({chr(wide): chr(plain) for wide, plain in _FULL_WIDTH.items()})


class Numbers(NamedTuple):
    """Cells' values, NaN where there is none; those that held text instead; and each one's unit.

    `units` is None if no cell has one.
    """

    values: Float64[np.ndarray, " rows"]
    text: pl.Series = _NO_TEXT
    units: pl.Series | None = None


def to_numbers(cells: pl.Series, decimal: str) -> Numbers:
    """Read cells as numbers."""
    if cells.dtype != pl.String:
        return Numbers(cells.cast(pl.Float64).to_numpy(writable=True))
    plain = cells
    if decimal == ",":
        # Spoiling the points keeps 1.234 from passing as a fraction.
        plain = cells.str.replace_many([".", ","], ["_", "."])
    quick = plain.cast(pl.Float64, strict=False)
    values = quick.to_numpy(writable=True)
    if quick.null_count() == cells.null_count():
        return Numbers(values)
    left = (quick.is_null() & cells.is_not_null()).arg_true()
    cell = pl.col("cell")
    group = "," if decimal == "." else "."
    spelled = cell.str.replace_all(rf"[{group}{_GAPS}%\s]", "").str.replace_many(
        [",", "−", "–", "d", "D"], [".", "-", "-", "e", "e"]
    )
    spelled = spelled.str.normalize("NFKC").str.replace(r"^\((.*)\)$|^(.*)-$", "-${1}${2}")
    word = cell.str.to_lowercase().replace_strict(_WORDS, default=None)
    value = pl.when(cell.str.contains(GRAMMAR[decimal])).then(spelled).otherwise(word)
    bare, found = without_units(narrow(cells.gather(left)).str.strip_chars())
    slow = pl.DataFrame({"cell": bare}).with_columns(value=value.cast(pl.Float64, strict=False))
    values[left.to_numpy()] = slow["value"].to_numpy()
    units = cells.clear(len(cells)).scatter(left, found) if found.count() else None
    return Numbers(values, slow.filter(pl.col("value").is_null() & (cell != ""))["cell"], units)


def sentinel_values(missing: Sequence[str]) -> list[float]:
    """The numbers among the declared spellings of a missing value."""
    return [
        float(to_numbers(pl.Series([text]), "," if "," in text else ".")[0][0])
        for text in missing
        if is_number(text)
    ]


class NumberEvidence:
    """What the text cells seen so far say about a column: is it numbers, and with which mark?"""

    def __init__(self) -> None:
        self.numbers = 0
        self.words = 0
        self.votes = {".": 0, ",": 0}
        self.doubtful: str | None = None
        self._distinct = [0, 0]

    def add(self, cells: pl.Series) -> None:
        """Take more cells into account."""
        if cells.dtype != pl.String:
            self.numbers += len(cells)
            return
        cell = pl.col("cell")
        point, comma = (cell.str.contains(GRAMMAR[mark]) for mark in ".,")
        number = point | comma | cell.str.contains("(?i)^(true|false)$")
        word = ~number & (cell != "") & ~cell.str.contains(STATUS)
        seen = pl.DataFrame({"cell": narrow(cells).str.strip_chars()}).group_by("cell").len()
        seen = seen.with_columns(without_units(seen["cell"])[0])
        numbers, words, points, commas, kinds, word_kinds, self.doubtful = seen.select(
            numbers=pl.col("len").filter(number).sum(),
            words=pl.col("len").filter(word).sum(),
            points=(point & ~comma).sum(),
            commas=(comma & ~point).sum(),
            kinds=number.sum(),
            word_kinds=word.sum(),
            doubtful=cell.filter(point & comma & cell.str.contains("[.,]"))
            .min()
            .fill_null(pl.lit(self.doubtful, pl.String)),
        ).row(0)
        self.numbers += numbers
        self.words += words
        self.votes["."] += points
        self.votes[","] += commas
        self._distinct = [self._distinct[0] + kinds, max(self._distinct[1], word_kinds)]

    @property
    def numeric(self) -> bool:
        """Whether this is a channel. One that is down for most of the file still is."""
        return self.numbers >= self.words or self._distinct[0] > self._distinct[1]

    @property
    def mark(self) -> str | None:
        """The decimal mark that the column itself proves, if any."""
        return max(self.votes, key=self.votes.__getitem__) if any(self.votes.values()) else None


def decimal_marks(columns: dict[str, NumberEvidence], separator: str | None) -> dict[str, str]:
    """Each column's decimal mark: its own, or else the one that the other columns agree on."""
    proven = {column.mark for column in columns.values() if column.mark}
    shared = proven.pop() if len(proven) == 1 else None
    for name, column in columns.items():
        doubt = column.doubtful
        if doubt and not (column.mark or shared) and ("," in doubt or separator == ";"):
            raise InputError(
                f"{doubt!r} in column {name!r} may hold a decimal mark or a thousands separator. "
                "Give --decimal . or --decimal ,"
            )
    return {name: column.mark or shared or "." for name, column in columns.items()}
