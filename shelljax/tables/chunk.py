"""A run of parsed rows."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Float64, Int64, Shaped


@dataclass(frozen=True)
class Chunk:
    """Rows of a table, with NaN for a missing value and NaT for an unreadable time.

    `row` is each row's position among the data rows of its file, counted from 0.
    """

    values: Float64[np.ndarray, "rows columns"]
    time: Shaped[np.ndarray, " rows"] | None
    asset: Shaped[np.ndarray, " rows"] | None
    row: Int64[np.ndarray, " rows"]


def asset_names(cells: pl.Series) -> pl.Series:
    """Asset cells as text. Spreadsheets store asset 7 as 7.0, which must stay asset "7"."""
    # Exports of fixed width pad their text with NULs.
    text = cells.cast(pl.String).str.strip_chars_end("\0").str.strip_chars().fill_null("")
    return text.str.strip_suffix(".0") if cells.dtype.is_float() else text
