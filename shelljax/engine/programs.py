"""From a pure function and the shapes of its arguments to a compiled program.

A program is looked for in memory, then on disk, and only then traced. It compiles on a thread, so
that the next one can be traced meanwhile.
"""

import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeGuard

import jax
import numpy as np
from jaxtyping import PyTree

from shelljax.core import _loops
from shelljax.core.chart import Chart
from shelljax.core.kriging import Kernel
from shelljax.engine import cache as disk
from shelljax.engine.devices import Devices, cores
from shelljax.engine.garbage import importing, uncollected
from shelljax.model.monitor import Config

# A program holds from ten to a thousand memory mappings. Linux aborts a process at 65,530, and the
# rest is left for the programs that are still compiling. A fit and its scoring take some 20.
_MOST_MAPPINGS, _MOST_LOADED, _FEWEST_LOADED = 45_000, 512, 64
# A job of up to this many readings runs in less time than optimizing its programs would take.
SMALL_JOB = 2**17
# Scoring over this many at once is taken for bulk work, which repays twice as long a compilation.
LARGE_JOB = 2**21

Effort = Literal["least", "usual", "short sums", "bulk", "lone bulk"]


class _Built(NamedTuple):
    shapes: PyTree
    compiled: Future[jax.stages.Compiled]


_loaded: dict[tuple[Any, ...], _Built] = {}
_building, _binding = threading.RLock(), threading.Lock()
_refused: set[str] = set()
# Programs take turns on the cores, so that a job's first can run while its last are still coming.
_turns = threading.Semaphore(cores())


class _Refused(Exception):
    """The backend would not load a stored program, so it must be compiled after all."""


def _usable(built: _Built | None) -> TypeGuard[_Built]:
    return built is not None and not (built.compiled.done() and built.compiled.exception())


def _mappings() -> int:
    with suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0


def _make_room() -> None:
    """Unload the older half of the programs, if they have become too many."""
    count = len(_loaded)
    # Reading the mappings takes as long as loading a program, so only every eighth reads them.
    due = count >= _FEWEST_LOADED and count % 8 == 0
    if count >= _MOST_LOADED or (due and _mappings() > _MOST_MAPPINGS):
        for key in list(_loaded)[: count // 2]:
            del _loaded[key]


def _name(function: Any) -> str:
    """What tells a function from all others, in any process."""
    if isinstance(function, partial):
        given = [_name(part) for part in function.args], sorted(function.keywords.items())
        return _name(function.func) + repr(given)
    if not callable(function):
        return repr(function)
    if "<" in function.__qualname__:
        raise TypeError(f"{function.__qualname__} has no lasting name. Use functools.partial.")
    return f"{function.__module__}.{function.__qualname__}"


def _has_users_code(arguments: PyTree) -> bool:
    holders = jax.tree.leaves(arguments, lambda node: isinstance(node, Config | Kernel))
    parts = (
        part
        for one in holders
        for part in ((one.kernel, *one.charts) if isinstance(one, Config) else (one,))
    )
    return any(isinstance(one, Chart) or getattr(one, "correlation", None) for one in parts)


def prepare_lapack() -> None:
    """JAX binds LAPACK when it first lowers a call to it, which a stored program has skipped."""
    with _binding:
        _bind_lapack()


@cache
def _bind_lapack() -> None:
    with importing():
        traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
        traced.lower(lowering_platforms=("cpu",))


@contextmanager
def _tracing_quickly() -> Iterator[None]:
    """Noting each operation's source, and searching new objects for garbage, are a third of it."""
    from jax.extend import source_info_util  # A stored program does without it.

    with uncollected(), source_info_util.user_context(source_info_util.current().traceback):
        yield


def _strip_source_lines(lowered: jax.stages.Lowered) -> None:
    """They are a third of a stored program, and a quarter of the time that it takes to load."""
    if jax.__version_info__[:2] == (0, 10):
        from jax.extend.mlir.passmanager import PassManager

        module: Any = lowered.compiler_ir()
        with module.context:
            PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)


def cpu_options(effort: Effort) -> dict[str, Any]:
    """How XLA compiles for a CPU.

    "least" does not optimize, and "usual" runs the passes that pay. The others add each sum up in
    one loop, which compiles sooner than XLA's tree of loops, but would lose digits over a long
    history. "short sums" does no more than that. "bulk" is for many large calls at once, one on
    each core, and "lone bulk" for one at a time, which may use every core.
    """
    bulk, own_core = effort in ("bulk", "lone bulk"), effort in ("short sums", "bulk")
    skipped = ["cpu-parallel-task-assigner"] if own_core or effort == "least" else []
    skipped += ["tree_reduction_rewriter"] if own_core or bulk else []
    options: dict[str, Any] = {
        # Programs compile side by side already, and each further piece costs time and mappings.
        "xla_cpu_parallel_codegen_split_count": 1 if effort == "least" else 2,
        "xla_backend_optimization_level": int(effort != "least"),
        "xla_llvm_disable_expensive_passes": True,
    }
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    if own_core:
        # These work on tiles that fit one core's cache, so sharing them out only adds waiting.
        options["xla_cpu_multi_thread_eigen"] = False
    if bulk:
        # Without this, a processor with AVX-512 is used at half its width.
        options["xla_cpu_prefer_vector_width"] = 512
    if jax.__version_info__[:2] == (0, 10):
        if own_core or effort == "usual":
            # The library that XLA calls is quick at products, and slow at sums over a first axis.
            # A tick keeps it for sums too, since its products of single rows are sums.
            options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        # The older code generator compiles in half the time, but does not vectorize in place.
        options["xla_cpu_use_fusion_emitters"] = bulk
        if bulk:
            options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return options


@dataclass
class Program:
    """`function` of one device's part, run on every device with no traffic between them.

    It serves the shapes of its first call. The `effort` must depend on the job alone, never on what
    was compiled before, so that the same call always rounds alike. `meanwhile` is called if there
    is a compilation to wait for. No argument is donated: an interrupt would leave the caller
    holding deleted arrays.
    """

    devices: Devices
    function: Callable[..., PyTree]
    effort: Effort = "usual"
    meanwhile: Callable[[], None] | None = None
    _found: _Built | None = None
    _ready: jax.stages.Compiled | None = None

    def __call__(self, *arguments: PyTree) -> PyTree:
        if self._ready is None:
            compiled = (self._found if _usable(self._found) else self._built(arguments)).compiled
            if self.meanwhile and not compiled.done():
                self.meanwhile()
            if isinstance(compiled.exception(), _Refused):
                compiled = self._built(arguments).compiled
            self._ready = compiled.result()
        return self._ready(*arguments)

    @property
    def compiled(self) -> bool:
        """Whether a call would not have to wait."""
        return self._found is not None and self._found.compiled.done()

    def prepare(self, *arguments: PyTree) -> PyTree:
        """Start compiling for arguments of these shapes, and give the shapes of the result."""
        if not _usable(self._found):
            self._found = self._built(arguments)
        return self._found.shapes

    def _built(self, arguments: tuple[PyTree, ...]) -> _Built:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        forms = self.devices.platform
        name = _name(self.function), tree, shapes, self.effort, forms, disk.settings()
        key = self.devices, *name
        if _usable(built := _loaded.get(key)):
            return built
        with _building:
            if not _usable(built := _loaded.get(key)):
                _make_room()
                built = _loaded[key] = self._build(repr(name), arguments, forms)
        return built

    def _build(self, name: str, arguments: tuple[PyTree, ...], forms: str) -> _Built:
        devices, future = self.devices.all, Future[jax.stages.Compiled]()
        # No name tells whether the user's code has changed, so it is never kept on disk.
        lasting = not _has_users_code(arguments)
        entry = disk.find(name, devices) if lasting and name not in _refused else None
        if not entry:
            with _tracing_quickly(), _loops.platform(forms):
                lowered = self.lower(*arguments)
            _strip_source_lines(lowered)

        def finish() -> None:
            compiled: jax.stages.Compiled | None
            try:
                with _turns:
                    if not entry:
                        options = cpu_options(self.effort) if forms == "cpu" else None
                        compiled, fresh = disk.compiled(lowered, options, lasting)
                    elif not (compiled := entry.load(devices)):
                        _refused.add(name)
                        raise _Refused
                if entry and entry.lapack:
                    prepare_lapack()
                future.set_result(compiled)
            except BaseException as error:
                future.set_exception(error)
            else:
                # The caller need not wait for the disk. The process does, before it ends.
                if not entry and fresh:
                    disk.store(name, devices, fresh)

        threading.Thread(target=finish, name="shelljax-compile").start()
        return _Built(entry.shapes if entry else lowered.out_info, future)

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:
        """The program before it is compiled."""
        function = self.function
        if len(self.devices.all) == 1:
            where = jax.device_put(np.int32(0), self.devices.all[0]).sharding
        else:
            where = self.devices.sharding
            function = jax.shard_map(
                function,
                mesh=where.mesh,
                in_specs=where.spec,
                out_specs=where.spec,
                check_vma=False,
            )
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(
                leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), sharding=where
            ),
            arguments,
        )
        # Every host of a job must compile the same program, so its name follows from the function.
        function = partial(function)
        function.__name__ = re.sub(r"\W+", "_", _name(self.function))  # type: ignore[attr-defined]
        return jax.jit(function, out_shardings=where).lower(*shapes)


def at_home(function: Callable[..., PyTree], effort: Effort = "usual") -> Program:
    """A program for one asset's host arrays, on this process's first device."""
    return Program(Devices((jax.local_devices()[0],)), function, effort)


def _over_assets(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: leaf[None], result)


def over_assets(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`vmap`, except that a lone asset runs as the unbatched program, which compiles faster."""
    return partial(_over_assets, function)
