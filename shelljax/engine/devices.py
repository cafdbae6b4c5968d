"""Devices, hosts and threads. Every array here is split along its first axis, the assets."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from shelljax.errors import InputError

_AXIS = "assets"
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Devices:
    """The devices that share the assets. Each gets an equal, contiguous part."""

    all: tuple[Any, ...]

    @cached_property
    def sharding(self) -> NamedSharding:
        """How an array's first axis is split."""
        return NamedSharding(Mesh(np.array(self.all), (_AXIS,)), PartitionSpec(_AXIS))

    @property
    def on_cpu(self) -> bool:
        """Whether tiles should fit a CPU's cache rather than fill an accelerator."""
        return bool(self.all[0].platform == "cpu")

    @property
    def workers(self) -> int:
        """How many calls run at once. XLA keeps a loop on one core, so a CPU takes several."""
        if len(self.all) > 1 or not self.on_cpu:
            return 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, 16)

    def per_device(self, assets: int) -> int:
        """The number of assets on each device, padding included."""
        return -(-assets // len(self.all))

    def put(self, tree: PyTree) -> PyTree:
        """Host arrays to the devices, repeating the last asset to make the parts equal."""

        def one(leaf: np.ndarray) -> jax.Array:
            if missing := -len(leaf) % len(self.all):
                leaf = np.concatenate([leaf, np.repeat(leaf[-1:], missing, axis=0)])
            if len(self.all) == 1:
                return jax.device_put(leaf, self.all[0])
            return jax.make_array_from_callback(
                leaf.shape, self.sharding, leaf.__getitem__, leaf.dtype
            )

        return jax.tree.map(one, tree)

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

    def compiled(self, function: Callable[..., PyTree], *, large: bool = False) -> Any:
        """`function` of one device's part, run on every device with no traffic between them.

        A `large` program, such as a fit, usually takes longer to compile than to run. No argument
        is donated: an interrupt would leave the caller holding deleted arrays.
        """
        return _compiled(self, function, large)

    def each(self, work: Callable[[Job], Outcome], jobs: Iterable[Job]) -> Iterator[Outcome]:
        """Do the jobs, several at a time where that helps, and yield the outcomes in order."""
        if self.workers == 1 or (isinstance(jobs, Sequence) and len(jobs) < 2):
            yield from map(work, jobs)
            return
        with ThreadPoolExecutor(self.workers) as pool:
            running: deque[Future[Outcome]] = deque()
            for job in jobs:
                running.append(pool.submit(work, job))
                if len(running) > 2 * self.workers:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()


@cache
def _compiled(devices: Devices, function: Callable[..., PyTree], large: bool) -> Any:
    if len(devices.all) > 1:
        mesh, split = devices.sharding.mesh, devices.sharding.spec
        function = jax.shard_map(
            function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )
    # JAX 0.10 still has XLA's older CPU code generator, which compiles in two thirds of the time.
    older = large and devices.on_cpu and jax.__version_info__[:2] == (0, 10)
    options = {"xla_cpu_use_fusion_emitters": False} if older else None
    return jax.jit(function, compiler_options=options)


@cache
def over_assets(function: Callable[..., PyTree], *, in_turn: bool = False) -> Callable[..., PyTree]:
    """`vmap`, except that a lone asset runs as the unbatched program, which compiles faster.

    With `in_turn` the assets run one after another, each rounded as it would be alone.
    """

    def mapped(*arguments: PyTree) -> PyTree:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            if in_turn:
                return jax.lax.map(lambda one: function(*one), arguments)
            return jax.vmap(function)(*arguments)
        result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
        return jax.tree.map(lambda leaf: leaf[None], result)

    return mapped
