"""The clusterer as a Numba CUDA kernel, with one block for each asset.

A block is one warp, whose lanes share the clusters and the columns. The centroids stay in shared
memory, and the pair search skips clusters by their clearances, as `bench.by_hand` does. Set
NUMBA_ENABLE_CUDASIM=1 before the import to run it without a card.
"""

import math
import sys

import numpy as np

# numba-cuda still names this alias, which NumPy 2.5 has removed.
vars(np).setdefault("row_stack", np.vstack)

from numba import config, cuda, float32, int32  # noqa: E402

# The simulator runs each lane as a Python thread, so it gets only a few.
LANES = 4 if config.ENABLE_CUDASIM else 32
FAR, ZERO, ONE = np.float32(1e30), np.float32(0), np.float32(1)

if config.ENABLE_CUDASIM:
    # It polls its threads, and each barrier would wait 5 ms for Python to switch between them.
    sys.setswitchinterval(1e-5)

    @cuda.jit(device=True)
    def _exchange(value, distance):
        """The simulator has no shuffle, so the lanes swap their values through shared memory."""
        board = cuda.shared.array(LANES, float32)
        board[cuda.threadIdx.x] = value
        cuda.syncthreads()
        other = board[cuda.threadIdx.x ^ distance]
        cuda.syncthreads()
        return type(value)(other)

else:

    @cuda.jit(device=True, inline=True)
    def _exchange(value, distance):
        return cuda.shfl_xor_sync(0xFFFFFFFF, value, distance)


@cuda.jit(device=True, inline=True)
def _least(value, slot):
    """The least of the lanes' values and its slot, in every lane. A tie goes to the first slot."""
    distance = LANES // 2
    while distance:
        other, other_slot = _exchange(value, distance), int32(_exchange(slot, distance))
        if other < value or (other == value and other_slot < slot):
            value, slot = other, other_slot
        distance //= 2
    return value, slot


def kernel_for(width, slots):
    """The kernel for `width` conditions and `slots` clusters, whose loops then unroll."""

    @cuda.jit(device=True, inline=True)
    def square_to(centroids, slot, point, scale):
        square = ZERO
        for axis in range(width):
            along = (centroids[axis, slot] - point[axis]) * scale[axis]
            square += along * along
        return square

    @cuda.jit(fastmath=True)
    def cluster(rows, cdist, populations, means, scatters):
        asset, lane, columns = cuda.blockIdx.x, cuda.threadIdx.x, rows.shape[2]
        mean, scatter = means[asset], scatters[asset]
        centroids = cuda.shared.array((width, slots), float32)
        clearance = cuda.shared.array(slots, float32)
        population = cuda.shared.array(slots, int32)
        # Every lane keeps its own copy of these, in registers.
        point = cuda.local.array(width, float32)
        other = cuda.local.array(width, float32)
        low = cuda.local.array(width, float32)
        high = cuda.local.array(width, float32)
        scale = cuda.local.array(width, float32)
        total = cuda.local.array(width, float32)

        for slot in range(lane, slots, LANES):
            population[slot], clearance[slot] = 1, -FAR
            for axis in range(width):
                centroids[axis, slot] = rows[asset, slot, axis]
            for column in range(columns):
                mean[slot, column], scatter[slot, column] = rows[asset, slot, column], ZERO
        cuda.syncthreads()
        for axis in range(width):
            low[axis], high[axis], total[axis] = FAR, -FAR, ZERO
            for slot in range(slots):
                low[axis] = min(low[axis], centroids[axis, slot])
                high[axis] = max(high[axis], centroids[axis, slot])
            scale[axis] = ONE / (high[axis] - low[axis])

        for seen in range(slots, rows.shape[1]):
            spread, shrink = ZERO, ONE
            for axis in range(width):
                point[axis] = rows[asset, seen, axis]
                if point[axis] < low[axis] or point[axis] > high[axis]:
                    low[axis], high[axis] = (
                        min(low[axis], point[axis]),
                        max(high[axis], point[axis]),
                    )
                    shrink = min(shrink, ONE / (high[axis] - low[axis]) / scale[axis])
                    scale[axis] = ONE / (high[axis] - low[axis])
                spread += total[axis] * scale[axis] * scale[axis]
            best, target, freed = FAR, int32(0), int32(-1)
            for slot in range(lane, slots, LANES):
                square = square_to(centroids, slot, point, scale)
                if square < best:
                    best, target = square, int32(slot)
                if shrink < ONE:
                    clearance[slot] *= shrink
            best, target = _least(best, target)
            best = math.sqrt(best)

            searching = best > cdist * math.sqrt(spread / float32(seen))
            while searching:
                bound, first = FAR, int32(0)
                for slot in range(lane, slots, LANES):
                    if max(clearance[slot], ZERO) < bound:
                        bound, first = max(clearance[slot], ZERO), int32(slot)
                bound, first = _least(bound, first)
                if bound >= best:
                    break
                for axis in range(width):
                    other[axis] = centroids[axis, first]
                gap, second = FAR, int32(0)
                for slot in range(lane, slots, LANES):
                    if slot != first:
                        apart = math.sqrt(square_to(centroids, slot, other, scale))
                        clearance[slot] = min(clearance[slot], apart)
                        if apart < gap:
                            gap, second = float32(apart), int32(slot)
                gap, second = _least(gap, second)
                if lane == first % LANES:
                    clearance[first] = gap
                if gap < best:
                    best, target, freed = gap, min(first, second), max(first, second)

            # A row that joins a cluster and a cluster that fuses with another are the same update.
            joining = population[freed] if freed >= 0 else int32(1)
            share = float32(joining) / float32(population[target] + joining)
            weight, moved = float32(population[target]) * share, ZERO
            for axis in range(width):
                shift = (centroids[axis, freed] if freed >= 0 else point[axis]) - centroids[
                    axis, target
                ]
                total[axis] += weight * shift * shift
                moved += (share * shift * scale[axis]) ** 2
            cuda.syncthreads()
            for column in range(lane, columns, LANES):
                reading = rows[asset, seen, column]
                shift = (mean[freed, column] if freed >= 0 else reading) - mean[target, column]
                mean[target, column] += share * shift
                scatter[target, column] += weight * shift * shift
                if column < width:
                    centroids[column, target] = mean[target, column]
                if freed >= 0:
                    scatter[target, column] += scatter[freed, column]
                    mean[freed, column], scatter[freed, column] = reading, ZERO
                    if column < width:
                        centroids[column, freed] = reading
            if lane == 0:
                population[target] += joining
                clearance[target] -= float32(2) * math.sqrt(moved)
                if freed >= 0:
                    population[freed], clearance[freed] = 1, -FAR
            cuda.syncthreads()

        for slot in range(lane, slots, LANES):
            populations[asset, slot] = population[slot]

    return cluster


def clusterer(rows, width, slots, cdist):
    """A call that clusters these rows, and gives the populations, the means and the scatters."""
    kernel, (assets, _, columns) = kernel_for(width, slots), rows.shape
    rows = np.array(rows) if config.ENABLE_CUDASIM else cuda.as_cuda_array(rows)
    populations = cuda.device_array((assets, slots), np.int32)
    means, scatters = (cuda.device_array((assets, slots, columns), np.float32) for _ in range(2))

    def run():
        kernel[assets, LANES](rows, np.float32(cdist), populations, means, scatters)
        cuda.synchronize()
        return populations, means, scatters

    return run
