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


def _release() -> None:
    """Let any thread change OpenBLAS's limit next.

    threadpoolctl 3.8 ignores all threads but the first that set it, for as long as that one lives.
    """
    for library in _libraries().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextmanager
def on_one_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last job to end puts it back."""
    global _jobs
    with _lock:
        if not _jobs:
            _limit.callback(_libraries().limit(limits=1, user_api="blas").restore_original_limits)
            _release()
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            if not _jobs:
                _limit.close()
                _release()
