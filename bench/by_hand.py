"""The fastest loops that we could write in Numba, for the comparator and the clusterer."""

import numba
import numpy as np

FAST = {"nsz", "arcp", "contract", "reassoc"}


@numba.njit(parallel=True, fastmath=FAST)
def comparator(rows, references):
    assets, count, channels = rows.shape
    match = np.ones((assets, count), np.bool_)
    radii = np.zeros(assets, np.float32)
    for asset in numba.prange(assets):
        radius, variance = 0.0, 0.0
        for m in range(count):
            square = np.float32(0)
            for channel in range(channels):
                square += (rows[asset, m, channel] - references[asset, channel]) ** 2
            offset = np.sqrt(square) - radius
            if m > 1:
                match[asset, m] = offset * offset <= 16 * variance
            if m > 0:
                variance += (offset * offset - variance) / m
            radius += offset / (m + 1)
        radii[asset] = radius
    return radii, match


@numba.njit(fastmath=FAST, inline="always")
def _measure(centroids, point, scale, squares):
    squares[:] = 0
    for axis in range(len(scale)):
        along, weight = point[axis], scale[axis]
        for slot in range(len(squares)):
            squares[slot] += ((centroids[axis, slot] - along) * weight) ** 2


@numba.njit(inline="always")
def _least(values):
    """The index of the least non-negative float. Its bits compare as integers, which vectorizes."""
    bits = values.view(np.int32)
    least = bits[0]
    for slot in range(len(bits)):
        least = min(least, bits[slot])
    for slot in range(len(bits)):
        if bits[slot] == least:
            return slot
    return 0


@numba.njit(fastmath=FAST)
def _cluster(rows, width, slots, cdist, bounds):
    """One stream. With `bounds` it skips clusters as shelljax does; else it tries all pairs."""
    mean, scatter = rows[:slots].copy(), np.zeros((slots, rows.shape[1]), np.float32)
    centroids = np.ascontiguousarray(mean[:, :width].T)
    population = np.ones(slots, np.int32)
    low, high = np.empty(width, np.float32), np.empty(width, np.float32)
    for axis in range(width):
        low[axis], high[axis] = centroids[axis].min(), centroids[axis].max()
    scale, total = np.float32(1) / (high - low), np.zeros(width, np.float32)
    squares, clipped = np.empty(slots, np.float32), np.empty(slots, np.float32)
    clearance = np.full(slots, -1e30, np.float32)
    point = np.empty(width, np.float32)
    for seen in range(slots, len(rows)):
        row, spread = rows[seen], np.float32(0)
        for axis in range(width):
            if row[axis] < low[axis] or row[axis] > high[axis]:
                low[axis], high[axis] = min(low[axis], row[axis]), max(high[axis], row[axis])
                clearance *= np.float32(1) / (high[axis] - low[axis]) / scale[axis]
                scale[axis] = np.float32(1) / (high[axis] - low[axis])
            spread += total[axis] * scale[axis] ** 2
        _measure(centroids, row, scale, squares)
        target = _least(squares)
        best, freed = np.sqrt(squares[target]), -1
        if best > cdist * np.sqrt(spread / seen):
            for turn in range(slots):
                slot = turn
                if bounds:
                    for other in range(slots):
                        clipped[other] = max(clearance[other], np.float32(0))
                    slot = _least(clipped)
                    if clipped[slot] >= best:
                        break
                for axis in range(width):
                    point[axis] = centroids[axis, slot]
                others = slots if bounds else slot
                if others == 0:
                    continue
                _measure(centroids, point, scale, squares[:others])
                squares[slot] = np.inf
                near = _least(squares[:others])
                gap = np.sqrt(squares[near])
                if bounds:
                    for other in range(slots):
                        clearance[other] = min(clearance[other], np.sqrt(squares[other]))
                    clearance[slot] = gap
                if gap < best:
                    best, target, freed = gap, min(slot, near), max(slot, near)
        joining = population[freed] if freed >= 0 else 1
        source = mean[freed] if freed >= 0 else row
        share = np.float32(joining / (population[target] + joining))
        weight, moved = np.float32(population[target]) * share, np.float32(0)
        for axis in range(width):
            shift = source[axis] - mean[target, axis]
            total[axis] += weight * shift * shift
            moved += (share * shift * scale[axis]) ** 2
            centroids[axis, target] = mean[target, axis] + share * shift
        for column in range(rows.shape[1]):
            shift = source[column] - mean[target, column]
            mean[target, column] += share * shift
            scatter[target, column] += weight * shift * shift
        population[target] += joining
        clearance[target] -= 2 * np.sqrt(moved)
        if freed >= 0:
            scatter[target] += scatter[freed]
            mean[freed], scatter[freed], population[freed], clearance[freed] = row, 0, 1, -1e30
            centroids[:, freed] = row[:width]
    return population, mean, scatter


@numba.njit(parallel=True)
def clusterer(rows, width, slots, cdist, bounds):
    population = np.empty((len(rows), slots), np.int32)
    mean = np.empty((len(rows), slots, rows.shape[2]), np.float32)
    scatter = np.empty_like(mean)
    for asset in numba.prange(len(rows)):
        population[asset], mean[asset], scatter[asset] = _cluster(
            rows[asset], width, slots, cdist, bounds
        )
    return population, mean, scatter
