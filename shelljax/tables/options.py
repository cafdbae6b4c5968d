"""What a user can say about a table, and the limits on its size."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from shelljax.errors import InputError

MAX_COLUMNS = 10_000
MAX_LINE_BYTES = 1 << 20
DEFAULT_FILL_LIMIT = 10
CHUNK_CELLS = 1 << 20
# In place of a column of assets: each file is one asset's, or all the files are one machine's.
BY_FILE, NO_ASSET = "filename", "none"
TIME_FORMATS = ("iso", "day-first", "month-first", "excel", "epoch-s", "epoch-ms")
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_SPELLINGS = {**SEPARATORS, "\\t": "\t", "whitespace": " ", "point": ".", "dot": "."}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. Each field is named as its flag, and guessed when left out.

    `header_row` counts lines from 1, and 0 means no header. `time="none"` means no time column.
    `fill_limit` counts the rows over which a long-form tag keeps its last value.
    """

    separator: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    decimal: str | None = None
    time: str | None = None
    time_format: str | None = None
    asset: str | None = None
    missing: Sequence[str] = ()
    sheet: str | int | None = None
    layout: str | None = None
    fill_limit: int | None = None
    tag_column: str | None = None
    value_column: str | None = None
    quality_column: str | None = None

    def __post_init__(self) -> None:
        for name in ("separator", "decimal"):
            object.__setattr__(self, name, _SPELLINGS.get(getattr(self, name), getattr(self, name)))
        object.__setattr__(self, "missing", tuple(str(item).strip() for item in self.missing))
        mark = self.separator
        if mark is not None and (len(mark.encode()) != 1 or mark in '"\r\n'):
            raise InputError(f"--separator takes one ASCII character, tab or space, not {mark!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',', not {self.decimal!r}.")
        if self.layout not in (None, "wide", "long", "sparse"):
            raise InputError(f"--layout takes wide, long or sparse, not {self.layout!r}.")
        if self.time_format not in (None, *TIME_FORMATS) and "%" not in str(self.time_format):
            raise InputError(
                f"--time-format takes {', '.join(TIME_FORMATS)} or a pattern such as "
                f"'%d.%m.%Y %H:%M', not {self.time_format!r}."
            )
        for flag, count in (("--header-row", self.header_row), ("--fill-limit", self.fill_limit)):
            if count is not None and count < 0:
                raise InputError(f"{flag} cannot be negative.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown. Try utf-8, utf-16 or cp1252."
                ) from None


def check_width(columns: int) -> None:
    """Refuse a table with more columns than the limit."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Export fewer, with one column per channel and one row per time."
        )
