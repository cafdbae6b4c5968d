"""The state file of a watch: a model file, tied to the model it began as and to one process."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import shelljax as sj
from shelljax.cli import outputs
from shelljax.errors import InputError, warn
from shelljax.live import inbox

KEY = "watch"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _locked(state: Path, inputs: list[Path], refusal: str) -> Iterator[None]:
    # Saving replaces the file, so the lock has to be on another one.
    lock = FileLock(f"{os.path.realpath(state)}.lock", blocking=False)
    outputs.check([state, Path(lock.lock_file)], inputs)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(refusal) from None
    try:
        yield
    finally:
        lock.release()


def passed_on(state: Path, request: dict[str, Any]) -> str | None:
    """The reply of the watch that is using this state, or None if none is."""

    def running() -> bool:
        try:
            with FileLock(f"{os.path.realpath(state)}.lock", blocking=False):
                return False
        except Timeout:
            return True

    return inbox.ask(state, request, running)


@contextmanager
def resumed(path: Path, state: Path | None) -> Iterator[sj.Monitor | sj.Fleet]:
    """The model, as far along its stream as the state file says. The file is locked meanwhile."""
    model = sj.load(path)
    if state is None:
        yield model
        return
    origin, earlier = _digest(path), model.metadata.get(KEY, {}).get("earlier", [])
    refusal = f"Another watch is using {state}. Stop it, or give this one its own --state."
    with _locked(state, [path], refusal):
        if state.exists():
            model = sj.load(state)
            began_as = model.metadata.get(KEY, {}).get("model")
            if began_as in earlier:
                warn(f"{path} has had an answer or a change that {state} lacks. Repeat it there.")
            elif began_as != origin:
                raise InputError(
                    f"{state} is not a state of the model {path}. "
                    "Give --state a new file, or watch with the model that it came from."
                )
        model.metadata.setdefault(KEY, {})["model"] = origin
        yield model


@contextmanager
def edited(path: Path) -> Iterator[sj.Monitor | sj.Fleet]:
    """A model or a state, which is saved in place unless there is an error."""
    model = sj.load(path)
    if "model" in model.metadata.get(KEY, {}):
        with _locked(path, [], f"A watch is using {path}. Stop it, do this, and start it again."):
            yield (model := sj.load(path))
            model.save(path)
        return
    outputs.check([path], [])
    # The states of this model must still know it.
    model.metadata.setdefault(KEY, {}).setdefault("earlier", []).append(_digest(path))
    yield model
    model.save(path)
