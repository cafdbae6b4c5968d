"""A history of any length, read in chunks and thinned to what a fit can hold."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from shelljax.api.prepare import assets, kinds, rows
from shelljax.api.prepare.runs import since
from shelljax.errors import InputError
from shelljax.options import Options
from shelljax.values import clock
from shelljax.values.batch import NO_TIME, Batch, Columns, History, Stack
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


class _WarmUp:
    """Finds the rows after each start that a stream would not score, from chunk to chunk."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._before: dict[int, tuple[int, np.datetime64]] = {}

    def warming(self, batch: Batch) -> list[np.ndarray]:
        """A mask for each member."""
        masks = []
        for asset, (x, y, running, time, _) in zip(batch.assets, batch.histories(), strict=True):
            so_far, last_time = self._before.get(asset, (0, NO_TIME))
            seconds = clock.seconds_since(time[None], np.array([last_time]))[0]
            interval = np.median(seconds[seconds > 0]) if (seconds > 0).any() else np.nan
            present = running & np.isfinite(x).all(axis=1) & np.isfinite(y).any(axis=1)
            restarts = ~running | clock.outage(seconds, interval)
            count = since(restarts[None], present[None], np.array([so_far]))[0]
            masks.append(count <= self._rows)
            latest = np.fmax.reduce(time, initial=last_time)
            self._before[asset] = np.append(so_far, count)[-1], latest
        return masks


class Sampled:
    """Each asset's `samples`, of at most `most_rows(channels)` rows, and a way to read the rest."""

    def __init__(
        self,
        chunks: Chunks,
        names: assets.Assets,
        known: Columns | None,
        options: Options,
        most_rows: Callable[[int], int],
    ) -> None:
        self._chunks, self._names, self._known, self._options = chunks, names, known, options
        self.warnings: set[str] = set()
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
        options, warm = self._options, _WarmUp(self._options.warm_up)
        for chunk in self._chunks() if callable(self._chunks) else self._chunks:
            if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3, 4, 5):
                raise InputError(
                    "A chunk is (conditions, responses), then perhaps exclude, time and running."
                )
            x, y, *more = (*chunk, None, None, None)[:5]
            names, (y, x, exclude, time, running) = assets.by_asset(self._names, y, x, *more)
            batch, self._known = rows.read(
                x, y, self._known, options.off_below, running, time, options.modes
            )
            kinds.check_modes(self._known.conditions)
            names = assets.numbered(names, len(batch.assets))
            places = [self._positions.setdefault(name, len(self._positions)) for name in names]
            excluded = rows.per_row(exclude, "exclude", batch.lengths, "bool")
            batch, excluded = self._tidy(batch.of(np.array(places)), excluded)
            batch = rows.without(batch, warm.warming(batch) if options.warm_up else None)
            if excluded is not None and batch.time is not None:
                # A period that is left out is no part of the machine's year, as a stop is.
                pairs = zip(excluded, batch.time, strict=True)
                batch = replace(batch, time=[np.where(out, NO_TIME, at) for out, at in pairs])
            yield rows.without(batch, excluded)

    def _tidy(self, batch: Batch, excluded: Stack | None) -> tuple[Batch, Stack | None]:
        """The rows in time order, each once, and the mask to match."""
        if (order := rows.in_time_order(batch)) is not None:
            self.warnings.add(rows.SORTED)
        batch, excluded = rows.sort(batch, order), rows.reordered(excluded, order)
        if batch.time is None:
            return batch, excluded
        given = zip(batch.conditions, batch.responses, batch.time, strict=True)
        once = [~rows.copies(x[None], y[None], time[None])[0] for x, y, time in given]
        if all(mask.all() for mask in once):
            return batch, excluded
        self.warnings.add(rows.COPIES)
        parts: list[Any] = [
            None if stack is None else [one[mask] for one, mask in zip(stack, once, strict=True)]
            for stack in (batch.conditions, batch.responses, batch.running, batch.time, excluded)
        ]
        return Batch(batch.assets, *parts[:4]), parts[4]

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
