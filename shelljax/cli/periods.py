"""The periods that `--exclude` leaves out, or `--period` picks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Shaped

from shelljax.cli.rows import select
from shelljax.errors import InputError, listing, warn
from shelljax.options.consequences import matching
from shelljax.tables import Chunk, Table, parse_time
from shelljax.tables.cells.times import names_a_day


class Periods:
    """Spans of times, or of row numbers. Both ends are included, and either can be left open."""

    def __init__(
        self,
        texts: Sequence[str],
        tables: Sequence[Table],
        time_format: str | None,
        flag: str = "--exclude",
        by_asset: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """`by_asset` gives more periods, each for the assets that match a pattern."""
        own = [(text, whose) for whose, texts in (by_asset or {}).items() for text in texts]
        given = [*((text, None) for text in texts), *own]
        timed = {table.time_column is not None for table in tables}
        if given and len(timed) > 1:
            raise InputError(f"{flag} needs a time column in every file, or --time none.")
        self._flag = flag
        self._timed, self._format, self._rows = all(timed), time_format, 0
        self._spans = {(text, whose): self._span(text) for text, whose in given}
        self._unused = set(given)

    def _span(self, text: str) -> tuple:
        ends = [end.strip() for end in text.split("..")]
        if len(ends) != 2 or not any(ends):
            raise InputError(f"Write {self._flag} as START..END, not {text!r}.")
        start, end = (self._point(part) if part else None for part in ends)
        if isinstance(end, np.datetime64) and names_a_day(ends[1], end):
            end += np.timedelta64(1, "D") - np.timedelta64(1, "us")
        if start is not None and end is not None and start > end:
            raise InputError(f"{self._flag} {text} ends before it starts. Swap its ends.")
        return start, end

    def _point(self, text: str) -> np.datetime64 | np.int64:
        if self._timed:
            return parse_time(text, self._format)
        if not text.isdecimal() or len(text) > 18:
            raise InputError(
                f"Without a time column, {self._flag} takes row numbers, as 100..250, not {text!r}."
            )
        return np.int64(text)

    def restart(self) -> None:
        """Count rows from 0 again, for another reading of the files."""
        self._rows = 0

    def marked(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Bool[np.ndarray, " rows"]]]:
        """The next file's chunks, each with its rows that lie in a period."""
        before = self._rows
        for chunk in chunks:
            self._rows += len(chunk.row)
            timed = self._timed and chunk.time is not None
            points = np.asarray(chunk.time) if timed else before + chunk.row
            yield chunk, self._cover(points, chunk.asset)

    def outside(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """The next file's chunks without those rows."""
        for chunk, covered in self.marked(chunks):
            if not covered.any():
                yield chunk
            elif not covered.all():
                yield select(chunk, ~covered)

    def expect_only(self, texts: Sequence[str]) -> None:
        """Do not warn if any other period has no row."""
        self._unused &= {(text, None) for text in texts}

    def warn_of_unused(self) -> None:
        """A period that no row lay in may be mistyped."""
        if self._unused:
            texts = sorted(f"{text} of {whose}" if whose else text for text, whose in self._unused)
            warn(f"No row lies in {self._flag} {listing(texts)}.")

    def _cover(
        self, points: Shaped[np.ndarray, " rows"], assets: np.ndarray | None
    ) -> Bool[np.ndarray, " rows"]:
        """Which of these times or row numbers lie in a period."""
        covered = np.zeros(len(points), bool)
        for (text, whose), (start, end) in self._spans.items():
            inside = np.ones(len(points), bool) if start is None else points >= start
            if end is not None:
                inside &= points <= end
            if whose is not None:
                names = [] if assets is None else assets[inside].tolist()
                meant = set(matching(whose, [*set(names)]))
                inside[inside] = [name in meant for name in names] or False
            if inside.any():
                self._unused.discard((text, whose))
            covered |= inside
        return covered
