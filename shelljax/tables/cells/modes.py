"""Columns of modes, whose text travels among the numbers as codes."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl
from jaxtyping import Float64

_NO_MODE = r"(?i)^(|nan|null|#?n/?a|<na>|bad( .*)?)$"


class Modes:
    """The codes of the text in some columns. A code follows from its text, in any process."""

    def __init__(self, columns: Iterable[str] = ()) -> None:
        self.columns = set(columns)
        self._labels: dict[float, str] = {}

    def encode(self, cells: pl.Series, missing: Sequence[str]) -> Float64[np.ndarray, " rows"]:
        """The cells' codes, NaN where there is no mode."""
        text = cells.cast(pl.String).str.strip_chars()
        labels = text.filter(~text.str.contains(_NO_MODE) & ~text.is_in(list(missing))).unique()
        # Six bytes are exact in a float, and two of a million labels share them once in 500 files.
        codes = {
            label: float(int.from_bytes(hashlib.blake2s(label.encode(), digest_size=6).digest()))
            for label in labels.drop_nulls()
        }
        self._labels |= {code: label for label, code in codes.items()}
        return text.replace_strict(codes, default=None, return_dtype=pl.Float64).to_numpy()

    def decode(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Values of these columns with text in place of codes, as objects if there is any."""
        if not self.columns.intersection(names):
            return values
        cells = values.astype(object)
        for at, name in enumerate(names):
            if name in self.columns:
                cells[:, at] = [self._labels.get(code) for code in values[:, at].tolist()]
        return cells

    def forget(self, held: np.ndarray) -> None:
        """Let go of the text met so far, but for that of the codes still `held`."""
        kept = set(np.unique(held).tolist())
        self._labels = {code: label for code, label in self._labels.items() if code in kept}

    @property
    def labels(self) -> list[str]:
        """The text that it can decode."""
        return list(self._labels.values())

    def recall(self, labels: Sequence[str]) -> None:
        """Be able to decode these again."""
        self.encode(pl.Series(labels, dtype=pl.String), ())
