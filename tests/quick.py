"""`jit` without optimization, for tests of what a large function computes from a few rows."""

from functools import partial

import jax

from shelljax.engine.programs import cpu_options

OPTIONS = cpu_options("least") if jax.default_backend() == "cpu" else None
jit = partial(jax.jit, compiler_options=OPTIONS)
