"""Settings for the tests and the doctests."""

import gc
import os
from importlib.util import find_spec
from pathlib import Path

import jax
import pytest

# Most of the tests' time is compilation, and many compile the same programs.
_CACHE = Path(__file__).parent / ".jax_cache"
os.environ["SHELLJAX_CACHE"] = str(_CACHE / "shelljax")
jax.config.update("jax_compilation_cache_dir", str(_CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
# Each worker would otherwise take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# On a CPU these flags save three quarters of the compilation of a test's own `jit`, in child
# processes too. The engine sets its own level of optimization. They reorder sums, as another
# processor would. XLA reads them before JAX can say what it found, so they are left out wherever
# an accelerator's plugin is installed and allowed.
_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=cpu-parallel-task-assigner",
]
if jax.__version_info__[:2] == (0, 10):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
if os.environ.get("JAX_PLATFORMS") == "cpu" or not any(map(find_spec, ("jax_plugins", "libtpu"))):
    os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])
# The rest is tracing, which these two shorten.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)


_compiled_for = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _compiled_for.extend([seconds] * ("backend_compile" in event))
)


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Compiled programs hold memory mappings, and Linux allows a process only 65,530 of them."""
    yield
    # Reading the mappings takes longer than most tests, so it waits for a second of compilation.
    if sum(_compiled_for) > 1 and (mappings := Path("/proc/self/maps")).exists():
        _compiled_for.clear()
        if mappings.read_bytes().count(b"\n") > 45_000:
            jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _release_traces():
    """JAX keeps every trace, which over the whole suite comes to many gigabytes."""
    yield
    pages = Path("/proc/self/statm")
    if pages.exists() and int(pages.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") > 4e9:
        jax.clear_caches()
        gc.collect()
