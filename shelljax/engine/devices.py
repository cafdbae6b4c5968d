"""Devices, hosts and threads. Every array here is split along its first axis, the assets."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from shelljax.core import _loops
from shelljax.errors import InputError
from shelljax.options import HOST_MEMORY

_AXIS = "assets"
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
_idle: defaultdict[int, list[ThreadPoolExecutor]] = defaultdict(list)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Devices:
    """The devices that share the assets. Each gets an equal, contiguous part."""

    all: tuple[Any, ...]

    @cached_property
    def sharding(self) -> NamedSharding:
        """How an array's first axis is split."""
        return NamedSharding(Mesh(np.array(self.all), (_AXIS,)), PartitionSpec(_AXIS))

    @property
    def platform(self) -> str:
        """The kind of device that programs are shaped for. Tests and benchmarks may say another."""
        return str(_loops.platform.value or self.all[0].platform)

    @property
    def on_cpu(self) -> bool:
        """Whether tiles should fit a CPU's cache rather than fill an accelerator."""
        return self.platform == "cpu"

    def budget(self, memory: float | None) -> float:
        """The bytes that each running call may work in: by default, half of an accelerator's."""
        if memory is None and not self.on_cpu:
            own = next(one for one in self.all if one.process_index == jax.process_index())
            memory = (own.memory_stats() or {}).get("bytes_limit", 0) / 2
        return (memory or HOST_MEMORY) / self.workers

    @property
    def workers(self) -> int:
        """How many calls run at once. XLA keeps a loop on one core, so a CPU takes several."""
        if len(self.all) > 1 or not self.on_cpu:
            return 1
        return min(cores(), 16)

    def per_device(self, assets: int) -> int:
        """The number of assets on each device, padding included."""
        return -(-assets // len(self.all))

    def batch_size(self, assets: int, most: float) -> int:
        """How many of its `assets` an accelerator takes in a call, if its memory holds `most`.

        Each size compiles once, so it is the nearest power of four. That pads the work, or splits
        it, by two at the worst. The memory may lower it to a power of two.
        """
        nearest = 4 ** (max(int(assets) - 1, 0).bit_length() // 2)
        return min(nearest, 1 << max(int(most), 1).bit_length() - 1)

    def put(self, tree: PyTree) -> PyTree:
        """Host arrays to the devices, repeating the last asset to make the parts equal."""

        def one(leaf: np.ndarray) -> jax.Array:
            if missing := -len(leaf) % len(self.all):
                leaf = np.concatenate([leaf, np.repeat(leaf[-1:], missing, axis=0)])
            return jax.make_array_from_callback(
                leaf.shape, self.sharding, leaf.__getitem__, leaf.dtype
            )

        return jax.device_put(tree, self.all[0]) if len(self.all) == 1 else jax.tree.map(one, tree)

    def feed(self, tree: PyTree) -> PyTree:
        """Host arrays as arguments of a call. One default device takes them as they are, faster."""
        return tree if self.all == (jax.local_devices()[0],) else self.put(tree)

    def fetch(self, tree: PyTree) -> PyTree:
        """Device arrays to this host, from the other hosts too."""

        def one(leaf: jax.Array) -> np.ndarray:
            if leaf.is_fully_addressable:
                return np.asarray(leaf)
            if leaf.size == 0:
                return np.zeros(leaf.shape, leaf.dtype)
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(leaf, tiled=True)

        return jax.tree.map(one, tree)

    @contextmanager
    def first_host(self) -> Iterator[bool]:
        """Whether this is the first of the hosts. All wait for its block, and fail if it does."""
        failed = np.ones(len(self.all), bool)
        try:
            yield self.all[0].process_index == jax.process_index()
            failed[:] = False
        finally:
            failed = self.fetch(self.put(failed))
        if failed.any():
            raise InputError("The first host failed to write the file. Its own error says why.")

    def each(self, work: Callable[[Job], Outcome], jobs: Iterable[Job]) -> Iterator[Outcome]:
        """Do the jobs, several at a time where that helps, and yield the outcomes in order."""
        if self.workers == 1 or (isinstance(jobs, Sequence) and len(jobs) < 2):
            yield from map(work, jobs)
            return
        with _threads(self.workers) as (pool, running):
            for job in jobs:
                running.append(pool.submit(work, job))
                if len(running) > 2 * self.workers:
                    yield _oldest(running)
            while running:
                yield _oldest(running)


def _oldest(running: deque[Future[Outcome]]) -> Outcome:
    outcome = running[0].result()
    running.popleft()
    return outcome


@contextmanager
def _threads(count: int) -> Iterator[tuple[ThreadPoolExecutor, deque[Future[Any]]]]:
    """A pool that nobody else is using, and a list for its jobs, none of which outlasts the block.

    Pools are kept, because new threads cost a short call a millisecond.
    """
    running: deque[Future[Any]] = deque()
    try:
        pool = _idle[count].pop()
    except IndexError:
        pool = ThreadPoolExecutor(count, "shelljax")
    try:
        yield pool, running
    finally:
        wait([job for job in running if not job.cancel()])
        _idle[count].append(pool)
