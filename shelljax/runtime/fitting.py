"""Fit many assets' histories, of any length, within a memory budget."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from shelljax.errors import InputError
from shelljax.model import monitor
from shelljax.runtime import scaling, tiling
from shelljax.runtime.bank import Bank, Fitted, join, put_back, take
from shelljax.runtime.inputs import Batch, Columns
from shelljax.runtime.options import MOST_CLUSTERS, Options
from shelljax.runtime.placement import Placement, over_assets

_BLOCK = 256
_FEWEST_SAMPLED, _MOST_SAMPLED = 2048, 2**17
_CPU_ASSETS, _LARGE_FLEET = 8, 128


class History(NamedTuple):
    """One asset's rows in users' units. Rows that are not `kept` are left out of the fit."""

    conditions: np.ndarray
    responses: np.ndarray
    kept: np.ndarray


def histories(batch: Batch) -> list[History]:
    """A batch, asset by asset."""
    return [
        History(x, y, np.ones(len(y), bool) if batch.running is None else batch.running[member])
        for member, (x, y) in enumerate(zip(batch.conditions, batch.responses, strict=True))
    ]


def _bytes_per_row(options: Options, channels: int) -> int:
    return 2 * tiling.bytes_per_row(channels, options.clusters or 200)


def most_rows(options: Options, channels: int) -> int:
    """The most rows of one asset that are calibrated on: a power of two within the budget."""
    affordable = int(options.memory / _bytes_per_row(options, channels))
    return min(max(1 << max(affordable.bit_length() - 1, 0), _FEWEST_SAMPLED), _MOST_SAMPLED)


class Sampler:
    """Keeps every `stride`-th block of a stream, and doubles the stride when it holds too many."""

    def __init__(self, most: int) -> None:
        self.most, self.stride, self.seen = most, 1, 0
        self._parts: list[tuple[np.ndarray, History]] = []

    def holds(self, positions: np.ndarray) -> np.ndarray:
        """Which of these positions in the stream are in the sample."""
        return positions // _BLOCK % self.stride == 0

    def add(self, rows: History) -> None:
        """Take the next rows."""
        self._parts.append((self.seen + np.arange(len(rows.kept)), rows))
        self.seen += len(rows.kept)
        before = self.stride
        while self.seen > self.most * self.stride:
            self.stride *= 2
        for index in range(0 if self.stride > before else len(self._parts) - 1, len(self._parts)):
            if self.stride > 1:
                self._parts[index] = take(self._parts[index], self.holds(self._parts[index][0]))

    def sample(self) -> History:
        """The rows kept, in order."""
        return (
            self._parts[0][1] if len(self._parts) == 1 else join([rows for _, rows in self._parts])
        )


def bucket(rows: int) -> int:
    """Histories are padded to a power of two, so that a new length seldom compiles anything."""
    return max(1 << max(rows - 1, 0).bit_length(), 256)


def prepare(
    options: Options, columns: tuple[Columns, Columns], history: History, rows: int
) -> tuple[tuple[Any, ...], list[scaling.Scale]]:
    """The pure fit's three arguments, padded to `rows`, and the two scales."""
    width = len(columns[0].names)
    if options.bins is not None and options.bins**width > MOST_CLUSTERS:
        raise InputError(
            f"{options.bins} bins along {width} conditions make more than "
            f"{MOST_CLUSTERS} clusters. Use fewer, or dynamic clusters."
        )
    kept = history.kept & np.isfinite(history.conditions).all(axis=1)
    arrays, scales = [], []
    for values in history[:2]:
        values = values if kept.all() else values[kept]
        scale = scaling.measure(values)
        padded = np.full((rows, values.shape[1]), np.nan, np.float32)
        scaling.to_device(values, scale.centre, scale.spread, padded[: len(values)])
        arrays.append(padded)
        scales.append(scale)
    inputs, channels = (part.names for part in columns)
    declared = options.by_column("noise_floor", channels, 0)
    config = replace(
        options.config(),
        noise_floor=np.maximum(declared, scales[1].resolution / 2) / scales[1].spread,
        channel_weights=options.by_column("channel_weights", channels, 1),
        condition_weights=options.by_column("condition_weights", inputs, 1),
    )
    return (as_stored(config), *arrays), scales


def as_stored(config: monitor.Config) -> monitor.Config:
    """Settings as 32-bit host arrays, whatever JAX's default types are."""
    whole = jax.tree.map(lambda count: np.asarray(count, np.int32), (config.warm_up, config.alarms))
    config = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), config)
    return replace(config, warm_up=whole[0], alarms=whole[1])


def in_batches(
    options: Options,
    placement: Placement,
    samples: list[History],
    prepared: Callable[[int, int], tuple[PyTree, PyTree]],
    function: Callable[..., PyTree],
) -> tuple[PyTree, PyTree]:
    """Run a pure function on histories of like length together, as many as the budget allows.

    `prepared(member, rows)` gives one asset's arguments, padded to `rows`, and whatever stays on
    the host. Returns the results and the latter, stacked in the order of the samples.
    """
    buckets = np.array([bucket(len(sample.kept)) for sample in samples])
    devices, channels = len(placement.devices), samples[0].responses.shape[1]
    jobs = []
    for rows in np.unique(buckets).tolist():
        members = np.flatnonzero(buckets == rows)
        affordable = int(
            options.memory / placement.workers / (rows * _bytes_per_row(options, channels))
        )
        if placement.on_cpu:
            # A batch only saves calls, which pays for compiling it only in a large fleet.
            wanted = _CPU_ASSETS if len(members) >= _LARGE_FLEET else 1
        else:
            wanted = len(members) // devices
        size = devices * max(min(affordable, wanted), 1)
        jobs += [
            (members[start : start + size], size, rows) for start in range(0, len(members), size)
        ]

    call = placement.compiled(over_assets(function, in_turn=placement.on_cpu), large=True)

    def work(job: tuple[np.ndarray, int, int]) -> tuple[PyTree, PyTree]:
        members, size, rows = job
        parts = [prepared(member, rows) for member in members]
        parts += parts[-1:] * (size - len(members))
        arguments, kept = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
        result = call(*placement.feed(arguments))
        return take((placement.fetch(result), kept), slice(len(members)))

    order = np.argsort(np.concatenate([members for members, _, _ in jobs]))
    joined = join(list(placement.each(work, jobs)))
    return joined if (np.diff(order) == 1).all() else take(joined, order)


def fit(
    options: list[Options],
    placement: Placement,
    columns: tuple[Columns, Columns],
    samples: list[History],
) -> Fitted:
    """Fit each history with its options, which may differ in their weights alone."""
    model, scales = in_batches(
        options[0],
        placement,
        samples,
        lambda member, rows: prepare(options[member], columns, samples[member], rows),
        monitor.fit,
    )
    return Fitted(model, *scales)


def _extend(_: PyTree, model: monitor.Model, *rows: jax.Array) -> tuple[monitor.Model, None]:
    return monitor.extend(model, *rows), None


def _rebaseline(_: PyTree, model: monitor.Model, *rows: jax.Array) -> tuple[monitor.Model, None]:
    return monitor.rebaseline(model, *rows), None


def _revise(
    bank: Bank, function: Callable[..., Any], batch: Batch, which: np.ndarray, length: int
) -> Bank:
    fitted = bank.fitted()
    revised = tiling.sweep(bank, function, batch, which, take(fitted.model, which), length=length)
    return bank.holding(fitted._replace(model=put_back(fitted.model, which, revised)))


def extend(bank: Bank, options: Options, batch: Batch, which: np.ndarray) -> Bank:
    """Teach the models the batch's rows that do not alarm."""
    most = most_rows(options, len(bank.columns[1].names))
    return _revise(bank, _extend, batch, which, min(bucket(int(batch.lengths.max())), most))


def rebaseline(bank: Bank, batch: Batch, which: np.ndarray) -> Bank:
    """Shift the models to the batch's rows."""
    return _revise(bank, _rebaseline, batch, which, bucket(int(batch.lengths.max())))


def absorb_rest(
    bank: Bank,
    options: Options,
    batches: Iterable[tuple[np.ndarray, Batch]],
    samplers: list[Sampler],
) -> Bank:
    """A second pass over a long history, which adds the rows outside the sample to the clusters."""
    seen = np.zeros(len(samplers), int)
    for which, batch in batches:
        rest = [
            rows.kept & ~samplers[asset].holds(seen[asset] + np.arange(len(rows.kept)))
            for asset, rows in zip(which, histories(batch), strict=True)
        ]
        seen[which] += batch.lengths
        if any(mask.any() for mask in rest):
            bank = extend(bank, options, replace(batch, running=rest), which)
    if seen.tolist() != [sampler.seen for sampler in samplers]:
        raise InputError(
            "A history this long is read twice, and the second reading had other rows. "
            "Pass a list of chunks, or a function that yields them afresh."
        )
    return bank
