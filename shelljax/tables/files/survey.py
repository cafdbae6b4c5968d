"""Finding which columns hold numbers."""

import polars as pl

from shelljax.tables.cells.numbers import NumberEvidence, decimal_marks
from shelljax.tables.files.source import Source
from shelljax.tables.options import ReadOptions

_FIRST_ROWS = 2000
# A column of labels seldom has so many different ones that begin with a number.
_MANY = 10


def number_columns(source: Source, names: list[str], options: ReadOptions) -> dict[str, str]:
    """The number columns among `names`, each with its decimal mark.

    The first rows usually settle it. The file is read on for the columns that they leave open,
    such as a sensor that starts with a month of `Bad Input`.
    """
    seen = {name: NumberEvidence() for name in names}
    pending, index = list(names), source.names[0]
    counting = index in source.nameless and len(source.nameless) < len(source.names)
    for frame, _ in source.frames({}):
        for part in (frame.head(_FIRST_ROWS), frame.slice(_FIRST_ROWS)):
            for name in pending:
                cells = part[name]
                if cells.dtype.is_temporal():
                    cells = cells.cast(pl.String)
                if options.missing and cells.dtype == pl.String:
                    cells = cells.filter(~cells.str.strip_chars().is_in(options.missing))
                seen[name].add(cells)
            proven = options.decimal or any(e.mark for e in seen.values() if e.numeric)
            pending = [n for n in pending if _open(seen[n], bool(proven), source.separator)]
        counting = counting and not frame[index].cast(pl.String).str.contains("[.,]").any()
        if not pending:
            break
    numbers = {
        name: column
        for name, column in seen.items()
        if column.numeric
        and not (name in source.nameless and not column.numbers)
        and not (name == index and counting)
    }
    if options.decimal:
        return dict.fromkeys(numbers, options.decimal)
    return decimal_marks(numbers, source.separator)


def _open(column: NumberEvidence, proven: bool, separator: str | None) -> bool:
    if not column.numeric or not column.numbers:
        return True
    return not proven and (separator not in (",", None) or "," in (column.doubtful or ""))


def partly_numbers(sample: pl.DataFrame, texts: list[str]) -> list[str]:
    """The text columns that may be meant as numbers: many different cells begin with one."""
    starts = (
        sample[name].head(_FIRST_ROWS).cast(pl.String).str.strip_chars().unique().drop_nulls()
        for name in texts
    )
    pattern = r"^[-+−<>~$€£]?\s*\d*[.,]?\d+(\s*[^\d\s:/-].*)?$"
    return [cells.name for cells in starts if cells.str.contains(pattern).sum() >= _MANY]
