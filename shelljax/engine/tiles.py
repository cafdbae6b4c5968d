"""Run a pure function over many assets and rows, in tiles of a few fixed shapes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from shelljax.engine import resident
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import Effort, Program, over_assets
from shelljax.model.monitor import Model
from shelljax.values.batch import Batch, Stack
from shelljax.values.scale import Scale, to_device
from shelljax.values.stacks import join, take

# Each length compiles once. It serves batches with at least this many rows.
_LENGTHS = {1: 0, 64: 3, 1024: 257, 4096: 3073}
# On a CPU a tile's intermediate arrays should stay in the cache, which holds about this many cells.
_CPU_CELLS = 2**18
# Tiles of this many rows gain nothing from `vmap`. With 8 in turn, a call adds a twentieth to them.
_LONG, _MOST_IN_TURN = 1024, 8


class Shape(NamedTuple):
    """A tile's assets on each device and its rows, and how its program is to be compiled.

    If they are taken `in_turn`, only one of its assets need fit the cache at a time.
    """

    assets: int
    rows: int
    effort: Effort
    in_turn: bool = False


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


def _power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1


def shape_of(fitted: Fitted, batch: Batch, rows: int | None = None, *, bulk: bool = False) -> Shape:
    """The tiles for a batch, of this many `rows` or of a length that suits it."""
    (_, clusters, channels), devices = fitted.model.baseline.noise.shape, fitted.devices
    longest = int(batch.lengths.max())
    room = max(int(devices.budget(fitted.options.memory) / bytes_per_row(channels, clusters)), 1)
    rows = rows or max(n for n, fewest in _LENGTHS.items() if longest >= fewest and n <= room)
    if devices.on_cpu and len(devices.all) == 1 and bulk and rows >= _LONG:
        # The cost of a call now counts for more than the cache. Only kriging runs over clusters.
        cached = 2 * _CPU_CELLS / (channels + clusters / 4)
        rows = max(rows, _power_of_two(min(longest, room, cached)))
        # Every worker should have a few calls, so that they all end at about the same time.
        share = devices.per_device(len(batch.assets)) / (4 * devices.workers)
        effort: Effort = "lone bulk" if len(fitted.assets) == 1 else "bulk"
        return Shape(_power_of_two(min(share, room / rows, _MOST_IN_TURN)), rows, effort, True)
    weight = rows + 2 * (clusters + min(channels, 128)) // 16  # The model is copied too.
    if devices.on_cpu:
        # A tile that fits the cache costs little even if it is half empty, so one size will do.
        room = min(room, (1 + bulk) * _CPU_CELLS // (channels + clusters))
        assets = max(room // weight, 1)
    else:
        assets = devices.batch_size(np.bincount(_homes(fitted, batch.assets)).max(), room / weight)
    assets = min(assets, devices.per_device(len(fitted.assets)))
    return Shape(assets, rows, "bulk" if bulk else "short sums")


def _homes(fitted: Fitted, assets: np.ndarray) -> np.ndarray:
    """The device that holds each asset's model."""
    return assets // fitted.devices.per_device(len(fitted.assets))


def groups(fitted: Fitted, assets: np.ndarray, size: int) -> list[np.ndarray]:
    """Members for each call: `size` from each device's own assets, padded with -1."""
    count, home = len(fitted.devices.all), _homes(fitted, assets)
    calls = -(-np.bincount(home, minlength=1).max() // size)
    table = np.full((count, calls * size), -1)
    for device in range(count):
        own = np.flatnonzero(home == device)
        table[device, : len(own)] = own
    return list(table.reshape(count, calls, size).swapaxes(0, 1).reshape(calls, count * size))


def cut(
    fitted: Fitted, batch: Batch, members: np.ndarray, start: int, rows: int
) -> tuple[np.ndarray, ...]:
    """Conditions, responses, the running mask and the intervals elapsed, padded for the device.

    Slot i holds the batch's member `members[i]`, or nothing if that is -1.
    """
    slots = np.flatnonzero(members >= 0)
    chosen, window = members[slots], slice(start, start + rows)
    running = np.ones((len(members), rows), bool)
    if batch.running is not None:
        for slot, _, part in _pieces(batch.running, slots, chosen, window):
            running[slot, : part.shape[1]] = part

    def scaled(role: str, scale: Scale, width: int = 0) -> Any:
        stack, columns = getattr(batch, role), scale.centre.shape[1]
        if isinstance(stack, jax.Array):
            places = resident.Places(
                members.astype("i4"), batch.assets[members].astype("i4"), np.int32(start)
            )
            function = partial(resident.cut, rows=rows, width=max(width, columns))
            return Program(fitted.devices, function)(stack, places, fitted.device_scales[role])
        whole = _aligned(len(members), rows, max(width, columns))
        out, whole[..., columns:] = whole[..., :columns], np.nan
        out[members < 0] = np.nan
        for slot, member, part in _pieces(stack, slots, chosen, window):
            asset: Any = batch.assets[member]
            if len(asset) == 1 or (np.diff(asset) == 1).all():
                asset = slice(asset[0], asset[-1] + 1)  # A view, where an index would copy.
            centre, spread = scale.centre[asset, None], scale.spread[asset, None]
            to_device(part, centre, spread, out[slot, : part.shape[1]])
            out[slot, part.shape[1] :] = np.nan
        return whole

    elapsed = np.zeros((len(members), rows), np.float32)
    elapsed[slots] = start + np.arange(rows)[None] < batch.lengths[chosen, None]
    if batch.elapsed is not None:
        pauses = batch.elapsed[chosen, window]
        given = elapsed[slots, : pauses.shape[1]] > 0
        elapsed[slots, : pauses.shape[1]] = np.where(given, pauses, 0)
    x_scale, y_scale = fitted.given_scales
    return (
        scaled("conditions", x_scale),
        scaled("responses", y_scale, fitted.width),
        running,
        elapsed,
    )


def _aligned(*shape: int) -> np.ndarray:
    """An empty array that starts at a multiple of 64 bytes, which JAX takes without a copy."""
    spare = np.empty(math.prod(shape) + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][: len(spare) - 16].reshape(shape)


def _pieces(
    stack: Stack, slots: np.ndarray, members: np.ndarray, window: slice
) -> list[tuple[slice, slice, np.ndarray]]:
    """Views of the members' rows, in runs as long as both slots and members are consecutive."""
    breaks = np.arange(1, len(slots))
    if isinstance(stack, np.ndarray) and len(breaks):
        breaks = breaks[(np.diff(slots) != 1) | (np.diff(members) != 1)]
    pieces = []
    for first, stop in zip([0, *breaks], [*breaks, len(slots)], strict=True):
        run = slice(members[first], members[first] + stop - first)
        part = stack[run] if isinstance(stack, np.ndarray) else stack[run.start][None]
        pieces.append((slice(slots[first], slots[first] + stop - first), run, part[:, window]))
    return pieces


def one(stack: PyTree, index: jax.Array) -> PyTree:
    """One asset of a stack on the device."""
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: at(leaf, index), stack)


def _picking(
    function: Callable[..., PyTree], model: Model, index: jax.Array, *rest: PyTree
) -> PyTree:
    alone = len(index) == len(model.rounding) == 1
    return over_assets(function)(model if alone else take(model, index), *rest)


def picking(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` over the models that an index picks from those on the device."""
    return partial(_picking, function)


def sweep(
    fitted: Fitted,
    function: Callable[..., tuple[PyTree, PyTree]],
    batch: Batch,
    carry: PyTree,
    collect: Callable[[Tile, PyTree], None] = lambda *_: None,
    length: int | None = None,
) -> PyTree:
    """Run `function(model, carry, *rows) -> (carry, output)` on the rows that `cut` gives.

    `carry` has a leading axis over the batch's assets, and its last value is returned. Each tile's
    output, still on the device, goes to `collect`.
    """
    call = Program(fitted.devices, picking(function))
    return run(fitted, shape_of(fitted, batch, length), batch, carry, call, collect)


def run(
    fitted: Fitted,
    shape: Shape,
    batch: Batch,
    carry: PyTree,
    call: Callable[..., tuple[PyTree, PyTree]],
    collect: Callable[[Tile, PyTree], None],
) -> PyTree:
    """`sweep`, with a program that takes the arguments of `picking`."""
    devices, lengths, (size, rows, *_) = fitted.devices, batch.lengths, shape
    per_device = devices.per_device(len(fitted.assets))

    def work(members: np.ndarray) -> tuple[np.ndarray, PyTree]:
        slots = np.flatnonzero(members >= 0)
        index = devices.feed((batch.assets[members] % per_device).astype(np.int32))
        state, waiting = devices.feed(take(carry, members)), []
        for start in range(0, max(lengths[members[slots]].max(), 1), rows):
            arrays = devices.feed(cut(fitted, batch, members, start, rows))
            state, output = call(fitted.model, index, state, *arrays)
            waiting.append((Tile(slots, members[slots], start), output))
            # Each tile is collected while the device works on the next.
            if len(waiting) > 1:
                collect(*waiting.pop(0))
        collect(*waiting.pop())
        return members[slots], take(devices.fetch(state), slots)

    # A call lasts as long as its longest member, so members of like length go together.
    by_length = np.append(np.argsort(-lengths, kind="stable"), -1)
    calls = [by_length[group] for group in groups(fitted, batch.assets[by_length[:-1]], size)]
    order, states = zip(*devices.each(work, calls), strict=True)
    if not jax.tree.leaves(carry):
        return carry
    return take(join(states), np.argsort(np.concatenate(order)))
