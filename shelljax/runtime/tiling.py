"""Run a pure function over many assets and rows, in tiles of a few fixed shapes."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from shelljax.runtime.bank import Bank, join, take
from shelljax.runtime.inputs import Batch
from shelljax.runtime.placement import over_assets

# Each length compiles once. It serves batches with at least this many rows.
_LENGTHS = {1: 0, 64: 3, 1024: 257, 4096: 3073}
# On a CPU a tile's intermediate arrays should stay in the cache.
_CPU_CELLS = 3 * 2**18


class Tile(NamedTuple):
    """A tile's filled `slots` hold the batch's `members`, from row `start` on."""

    slots: np.ndarray
    members: np.ndarray
    start: int

    def store(self, whole: np.ndarray, part: np.ndarray) -> None:
        """Copy this tile's output into an array of (members, rows, ...)."""
        rows = min(part.shape[1], whole.shape[1] - self.start)
        whole[self.members, self.start : self.start + rows] = part[self.slots, :rows]


def bytes_per_row(channels: int, clusters: int) -> int:
    """A generous estimate of the working memory that one row needs on its way through a step."""
    return 4 * (16 * channels + 4 * clusters + 32)


def shape(bank: Bank, rows: int, length: int | None = None) -> tuple[int, int]:
    """The assets per device and the rows of a tile."""
    _, clusters, channels = bank.model.reference.noise.shape
    affordable = max(
        int(bank.memory / bank.placement.workers / bytes_per_row(channels, clusters)), 1
    )
    if length is None:
        length = max(n for n, fewest in _LENGTHS.items() if rows >= fewest and n <= affordable)
    if bank.placement.on_cpu:
        affordable = min(affordable, _CPU_CELLS // (channels + clusters))
    weight = length + 2 * (clusters + min(channels, 128)) // 16  # The model is copied too.
    return min(max(affordable // weight, 1), bank.placement.per_device(len(bank.assets))), length


def groups(bank: Bank, which: np.ndarray, size: int) -> list[np.ndarray]:
    """Members for each call: `size` from each device's own assets, padded with -1."""
    devices = len(bank.placement.devices)
    home = which // bank.placement.per_device(len(bank.assets))
    calls = -(-np.bincount(home, minlength=1).max() // size)
    table = np.full((devices, calls * size), -1)
    for device in range(devices):
        own = np.flatnonzero(home == device)
        table[device, : len(own)] = own
    return list(table.reshape(devices, calls, size).swapaxes(0, 1).reshape(calls, devices * size))


@cache
def picking(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` over the models that an index picks from those on the device."""
    return lambda model, index, *rest: over_assets(function)(take(model, index), *rest)


def sweep(
    bank: Bank,
    function: Callable[..., tuple[PyTree, PyTree]],
    batch: Batch,
    which: np.ndarray,
    carry: PyTree,
    collect: Callable[[Tile, PyTree], None] | None = None,
    length: int | None = None,
) -> PyTree:
    """Run `function(model, carry, conditions, responses, running) -> (carry, output)` on a batch.

    `carry` has a leading axis over the batch's assets, and its last value is returned. Each tile's
    output, still on the device, goes to `collect`.
    """
    placement, lengths = bank.placement, batch.lengths
    size, rows = shape(bank, lengths.max(), length)
    call = placement.compiled(picking(function))
    per_device = placement.per_device(len(bank.assets))

    def work(members: np.ndarray) -> tuple[np.ndarray, PyTree]:
        slots = np.flatnonzero(members >= 0)
        index = placement.feed((which[members] % per_device).astype(np.int32))
        state = placement.feed(take(carry, members))
        for start in range(0, max(lengths[members[slots]].max(), 1), rows):
            arrays = placement.feed(bank.tile(batch, which, members, start, rows))
            state, output = call(bank.model, index, state, *arrays)
            if collect:
                collect(Tile(slots, members[slots], start), output)
        return members[slots], take(placement.fetch(state), slots)

    order, states = zip(*placement.each(work, groups(bank, which, size)), strict=True)
    if not jax.tree.leaves(carry):
        return carry
    return take(join(states), np.argsort(np.concatenate(order)))
