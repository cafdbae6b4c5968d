"""A history of any length, read in chunks and thinned to what a fit can hold."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from shelljax.errors import InputError
from shelljax.prepare import assets, rows
from shelljax.values.batch import NO_TIME, Batch, Columns, History
from shelljax.values.stacks import join, take

# Each is (conditions, responses[, exclude[, time[, running]]]). A function may yield them.
Chunks: TypeAlias = Iterable[tuple[Any, ...]] | Callable[[], Iterable[tuple[Any, ...]]]
# Rows are sampled in blocks, which keep their autocorrelation.
_BLOCK = 256


class _Sampler:
    """Keeps every `stride`-th block of a stream, and doubles the stride when it holds too many."""

    def __init__(self, most: int) -> None:
        self.most, self.stride, self.seen = most, 1, 0
        self._parts: list[History] = []

    def holds(self, positions: np.ndarray) -> np.ndarray:
        """Which of these positions in the stream are in the sample."""
        return positions // _BLOCK % self.stride == 0

    def add(self, part: History) -> None:
        """Take the next rows."""
        self._parts.append(part._replace(row=self.seen + part.row))
        self.seen += len(part.kept)
        before = self.stride
        while self.seen > self.most * self.stride:
            self.stride *= 2
        for index in range(0 if self.stride > before else len(self._parts) - 1, len(self._parts)):
            if self.stride > 1:
                self._parts[index] = take(self._parts[index], self.holds(self._parts[index].row))

    def sample(self) -> History:
        """The rows kept, in order."""
        return self._parts[0] if len(self._parts) == 1 else join(self._parts)


class Sampled:
    """Each asset's `samples`, of at most `most_rows(channels)` rows, and a way to read the rest."""

    def __init__(
        self,
        chunks: Chunks,
        names: assets.Assets,
        known: Columns | None,
        off_below: Mapping[str, float] | None,
        most_rows: Callable[[int], int],
    ) -> None:
        self._chunks, self._names, self._known, self._off_below = chunks, names, known, off_below
        self._positions: dict[str, int] = {}
        self._samplers: list[_Sampler] = []
        for batch in self._batches():
            most = most_rows(batch.responses[0].shape[1])
            self._samplers += [
                _Sampler(most) for _ in range(len(self._samplers), len(self._positions))
            ]
            for asset, part in zip(batch.assets, batch.histories(), strict=True):
                # A reader may reuse its buffers, so only a list's rows are safe to keep as views.
                safe = part if isinstance(chunks, list) else History(*map(np.copy, part))
                self._samplers[asset].add(safe)
        if self._known is None or not self._samplers:
            raise InputError("The history has no chunk.")
        self.columns = self._known
        self.samples = {name: self._samplers[at].sample() for name, at in self._positions.items()}

    def _batches(self) -> Iterator[Batch]:
        if not callable(self._chunks) and not isinstance(self._chunks, Iterable):
            raise InputError("chunks must be a list of chunks, or a function that yields them.")
        for chunk in self._chunks() if callable(self._chunks) else self._chunks:
            if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3, 4, 5):
                raise InputError(
                    "A chunk is (conditions, responses), then perhaps exclude, time and running."
                )
            x, y, *more = (*chunk, None, None, None)[:5]
            names, (y, x, exclude, time, running) = assets.by_asset(self._names, y, x, *more)
            batch, self._known = rows.read(x, y, self._known, self._off_below, running, time)
            excluded = rows.per_row(exclude, "exclude", batch.lengths, "bool")
            if excluded is not None and batch.time is not None:
                # A period that is left out is no part of the machine's year, as a stop is.
                pairs = zip(excluded, batch.time, strict=True)
                batch = replace(batch, time=[np.where(out, NO_TIME, at) for out, at in pairs])
            batch = rows.without(batch, excluded)
            names = assets.numbered(names, len(batch.assets))
            places = [self._positions.setdefault(name, len(self._positions)) for name in names]
            yield batch.of(np.array(places))

    def rest(self) -> Iterator[Batch]:
        """A second reading of a history that was thinned, with the sampled rows turned off."""
        if all(sampler.stride == 1 for sampler in self._samplers):
            return
        seen = np.zeros(len(self._samplers), int)
        for batch in self._batches():
            spans = zip(batch.assets, batch.lengths, strict=True)
            batch = rows.without(
                batch, [self._samplers[a].holds(seen[a] + np.arange(count)) for a, count in spans]
            )
            seen[batch.assets] += batch.lengths
            if any(part.kept.any() for part in batch.histories()):
                yield batch
        if seen.tolist() != [sampler.seen for sampler in self._samplers]:
            raise InputError(
                "A history this long is read twice, and the second reading had other rows. "
                "Pass a list of chunks, or a function that yields them afresh."
            )
