"""Keep compiled programs between runs, since compiling is most of a short job."""

import os
import sys
import warnings
from pathlib import Path


def folder() -> Path:
    """The user's own place for the cache."""
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(base := os.environ.get(name, "")):
            return Path(base, "shelljax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "shelljax"


def enable() -> None:
    """Turn on JAX's compilation cache, leaving alone whatever the user has set."""
    import jax

    # A cached program is still traced to find it, and noting source lines is much of that time.
    if "JAX_TRACEBACK_IN_LOCATIONS_LIMIT" not in os.environ:
        jax.config.update("jax_traceback_in_locations_limit", 0)
    # A full disk or a damaged entry costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        # Entries are executed, so nobody else may write them.
        (path := folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(path))
