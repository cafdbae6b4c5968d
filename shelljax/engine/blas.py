"""Keep BLAS to one thread during a job. Its matrices are small, and idle BLAS threads spin."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from shelljax.engine.programs import prepare_lapack

_lock, _limit, _jobs = threading.Lock(), ExitStack(), 0


@cache
def _libraries() -> ThreadpoolController:
    prepare_lapack()  # Loads the library that JAX calls.
    return ThreadpoolController()


@contextmanager
def on_one_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last job to end puts it back."""
    global _jobs
    with _lock:
        if not _jobs:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            if not _jobs:
                _limit.close()
