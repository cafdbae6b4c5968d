"""The periods that `--exclude` leaves out, or `--period` picks."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Shaped

from shelljax.cli.rows import select
from shelljax.errors import InputError, listing, warn
from shelljax.tables import Chunk, Table, parse_time


def _names_a_day(text: str, time: np.datetime64) -> bool:
    """Whether a time was written without a clock. Epoch counts and serials are instants."""
    day = time.astype("datetime64[D]")
    count = text.replace(".", "", 1).isdigit() and text != str(day).replace("-", "")
    return bool(time == day) and ":" not in text and not count


class Periods:
    """Spans of times, or of row numbers. Both ends are included, and either can be left open."""

    def __init__(
        self,
        texts: Sequence[str],
        tables: Sequence[Table],
        time_format: str | None,
        flag: str = "--exclude",
    ) -> None:
        timed = {table.time_column is not None for table in tables}
        if texts and len(timed) > 1:
            raise InputError(f"{flag} needs a time column in every file, or --time none.")
        self._flag = flag
        self._timed, self._format, self._rows = all(timed), time_format, 0
        self._spans = {text: self._span(text) for text in texts}
        self._unused = set(texts)

    def _span(self, text: str) -> tuple:
        ends = [end.strip() for end in text.split("..")]
        if len(ends) != 2 or not any(ends):
            raise InputError(f"Write {self._flag} as START..END, not {text!r}.")
        start, end = (self._point(part) if part else None for part in ends)
        if isinstance(end, np.datetime64) and _names_a_day(ends[1], end):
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
            yield chunk, self._cover(np.asarray(chunk.time) if timed else before + chunk.row)

    def outside(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """The next file's chunks without those rows."""
        for chunk, covered in self.marked(chunks):
            if not covered.any():
                yield chunk
            elif not covered.all():
                yield select(chunk, ~covered)

    def warn_of_unused(self) -> None:
        """A period that no row lay in may be mistyped."""
        if self._unused:
            warn(f"No row lies in {self._flag} {listing(sorted(self._unused))}.")

    def _cover(self, points: Shaped[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """Which of these times or row numbers lie in a period."""
        covered = np.zeros(len(points), bool)
        for text, (start, end) in self._spans.items():
            inside = np.ones(len(points), bool) if start is None else points >= start
            if end is not None:
                inside &= points <= end
            if inside.any():
                self._unused.discard(text)
            covered |= inside
        return covered
