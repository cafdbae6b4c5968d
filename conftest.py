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
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
# Each worker would otherwise take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# On a CPU these flags save a quarter of the compilation, in child processes too. They reorder sums,
# as another processor would. XLA reads them before JAX can say what it found, so they are left out
# wherever an accelerator's plugin is installed and allowed.
if os.environ.get("JAX_PLATFORMS") == "cpu" or not any(map(find_spec, ("jax_plugins", "libtpu"))):
    os.environ["XLA_FLAGS"] = (
        "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
        "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer "
    ) + os.environ.get("XLA_FLAGS", "")
# The rest is tracing, which these two shorten.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """Compiled programs hold memory mappings, and Linux allows a process only 65,530 of them."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _release_traces():
    """JAX keeps every trace, which over the whole suite comes to many gigabytes."""
    yield
    pages = Path("/proc/self/statm")
    if pages.exists() and int(pages.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") > 4e9:
        jax.clear_caches()
        gc.collect()
