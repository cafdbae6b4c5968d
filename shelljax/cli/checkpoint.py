"""The state file of a watch: a model file, tied to the model it began as and to one process."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

import shelljax as sj
from shelljax.cli import outputs
from shelljax.errors import InputError

KEY = "watch"


@contextmanager
def resumed(path: Path, state: Path | None) -> Iterator[sj.Monitor | sj.Fleet]:
    """The model, as far along its stream as the state file says. The file is locked meanwhile."""
    model = sj.load(path)
    if state is None:
        yield model
        return
    # Saving replaces the file, so the lock has to be on another one.
    lock = FileLock(f"{os.path.realpath(state)}.lock", blocking=False)
    outputs.check([state, Path(lock.lock_file)], [path])
    with path.open("rb") as file:
        origin = hashlib.file_digest(file, "sha256").hexdigest()
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another watch is using {state}. Stop it, or give this one its own --state."
        ) from None
    try:
        if state.exists():
            model = sj.load(state)
            if model.metadata.get(KEY, {}).get("model") != origin:
                raise InputError(
                    f"{state} is not a state of the model {path}. "
                    "Give --state a new file, or watch with the model that it came from."
                )
        model.metadata.setdefault(KEY, {})["model"] = origin
        yield model
    finally:
        lock.release()
