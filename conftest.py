"""Settings for the tests and the doctests."""

from pathlib import Path

import jax

# Most of the tests' time is compilation, and many compile the same programs.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
