"""What a pass over a table saw that deserves a warning."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import polars as pl
from jaxtyping import Float64

from shelljax.errors import DataWarning, InputError, listing, quoted
from shelljax.tables.cells.numbers import sentinel_values, to_numbers
from shelljax.values.spelling import fold

_SENTINELS = np.array([-999, -999.25, -999.9, -9999, -9999.9, -99999, -999999, -32768, -32767])
_SENTINELS = np.append(_SENTINELS, [9999, 99999, 999999, 32767, 65535])
_MOST_COLUMNS = 30


class Findings:
    """Parses number columns, and counts what it had to leave out."""

    def __init__(self, missing: Sequence[str], units: dict[str, str]) -> None:
        """`units` has each channel's, by its folded name, and gains those that cells show."""
        self._declared, self._units = missing, units
        self._sentinels = sentinel_values(missing)
        self._text: Counter[str] = Counter()
        self._examples: dict[str, None] = {}
        self._suspects: dict[float, dict[str, None]] = {}
        self.unreadable_times = 0
        self.steps_back = 0
        self.sorted = False
        self.filled = 0
        self.unfilled = 0

    def numbers(
        self, cells: pl.Series, decimal: str, tags: pl.Series | None = None
    ) -> Float64[np.ndarray, " rows"]:
        """A column's values. In long form, `tags` names the channel of each cell."""
        values, text, units = to_numbers(cells, decimal)
        if units is not None:
            pairs = pl.DataFrame({"unit": units, "tag": cells.name if tags is None else tags})
            for unit, tag in pairs.drop_nulls().unique(maintain_order=True).iter_rows():
                if (usual := self._units.setdefault(fold(tag), unit)) != unit:
                    raise InputError(
                        f"{tag!r} has readings in {usual} and in {unit}. Export it in one unit."
                    )
        if len(text) and len(text := text.filter(~text.is_in(self._declared))):
            if len(self._examples) < 3:
                self._examples.update(dict.fromkeys(text.unique(maintain_order=True).head(3)))
            if tags is None:
                self._text[cells.name] += len(text)
            else:
                held = tags.filter(cells.str.strip_chars().is_in(text.unique().implode()))
                self._text.update(dict(held.value_counts().iter_rows()))
        if self._sentinels:
            values[np.isin(values, self._sentinels)] = np.nan
        large = values[np.abs(values) >= 999]
        for suspect in np.unique(large[np.isin(large, _SENTINELS)]):
            # A reading that merely passes through 9999 has neighbours.
            near = np.abs(large - suspect) < 0.02 * abs(suspect)
            if (large[near] == suspect).all():
                self._suspects.setdefault(float(suspect), {})[cells.name] = None
        return values

    def warn(self, path: str, given: set[str]) -> None:
        """Give each kind of warning that is not in `given` yet, and add it there."""
        counts = listing(
            (f"{n!r} {count:,}" for n, count in self._text.most_common()), _MOST_COLUMNS
        )
        suspects = [f"{value:g} in {quoted(n)}" for value, n in self._suspects.items()]
        messages = {
            "text": counts
            and f"{self._text.total():,} text cells, such as {quoted(list(self._examples)[:3])}, "
            f"were read as missing values: {counts}.",
            "sentinels": suspects
            and f"these may stand for missing values: {'; '.join(suspects)}. "
            "If so, declare them with --missing.",
            "times": self.unreadable_times
            and f"{self.unreadable_times:,} rows have no readable time. Check --time-format.",
            "order": self.steps_back
            and f"time steps back by more than an hour in {self.steps_back:,} places, far into "
            "the file. Rows are sorted only among their neighbours there, so sort the file first.",
            "sorted": self.sorted
            and "the rows are not in time order, and are taken by time. If the file holds several "
            "assets, give --asset.",
            "fill": (self.filled or self.unfilled)
            and f"{self.filled:,} absent readings were filled forward and {self.unfilled:,} "
            "stay missing. --fill-limit sets how many rows a reading lasts.",
        }
        for kind, message in messages.items():
            if message and kind not in given:
                given.add(kind)
                warnings.warn(f"{path}: {message}", DataWarning, stacklevel=3)
