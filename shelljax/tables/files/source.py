"""What every file format offers to the reader."""

from collections.abc import Collection, Iterator, Mapping
from typing import Protocol

import polars as pl

from shelljax.tables.files.header import kind

SUMMARY = r"(?i)^\s*((grand |sub)?totals?|summe?|average|mean|min(imum)?|max(imum)?|```):?\s*$"


class Source(Protocol):
    """Named columns of cells, each either text or already typed. `zoned` ones hold UTC."""

    names: list[str]
    nameless: set[str]
    zoned: Collection[str]
    separator: str | None
    notes: list[str]

    def frames(self, numbers: Mapping[str, str]) -> Iterator[tuple[pl.DataFrame, float]]:
        """The data rows in file order, each frame with the share of the file read.

        `numbers` gives the decimal mark of the columns that may be parsed on the way.
        """


def drop_empty(frame: pl.DataFrame) -> pl.DataFrame:
    """Remove the rows in which every cell is blank."""
    blank = pl.repeat(True, frame.height, eager=True)
    for cells in sorted(frame, key=lambda cells: cells.dtype == pl.String):
        text = cells.dtype == pl.String
        blank &= cells.str.strip_chars().fill_null("") == "" if text else cells.is_null()
        if not blank.any():
            return frame
    return frame.filter(~blank)


def drop_footers(frame: pl.DataFrame) -> pl.DataFrame:
    """Remove totals and lines such as `End of report`, where rows start with a time or a number."""
    first, *others = frame.get_columns()
    if first.dtype != pl.String:
        return frame
    footer = first.str.contains(SUMMARY)
    if others and all(cells.has_nulls() for cells in others):
        alone = pl.DataFrame(others).select(pl.all_horizontal(pl.all().is_null())).to_series()
        texts = first.filter(alone).drop_nulls().unique()
        footer |= alone & first.is_in([t for t in texts if " " in t and kind(t.strip()) == "word"])
    return frame.filter(~footer.fill_null(False)) if footer.any() else frame
