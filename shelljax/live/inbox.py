"""Requests to the watch that holds a state, as files in a folder beside it.

Whoever may write there could rewrite the state too. A request is claimed by renaming it, so that it
is either carried out or withdrawn.
"""

import json
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from shelljax import _atomic
from shelljax.errors import InputError

# A watch may be compiling, or the answer may make it.
_SECONDS, _POLL = 120.0, 0.05


def _folder(state: Path) -> Path:
    return Path(f"{os.path.realpath(state)}.requests")


@contextmanager
def opened(state: Path) -> Iterator[None]:
    """Take requests. Any that a killed watch left are dropped, since nobody waits for them."""
    shutil.rmtree(folder := _folder(state), ignore_errors=True)
    with _atomic.blaming(folder):
        folder.mkdir()
    try:
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def answer(state: Path, carry_out: Callable[[dict[str, Any]], str]) -> None:
    """Carry out the requests that wait. What it returns or refuses goes back to the sender."""
    for path in sorted(_folder(state).glob("*.ask")):
        with suppress(OSError, InputError):
            taken = path.rename(path.with_suffix(".taken"))
            try:
                reply = {"said": carry_out(json.loads(taken.read_bytes()))}
            except InputError as error:
                reply = {"error": str(error)}
            except (ValueError, LookupError, TypeError):
                reply = {"error": "The watch does not understand this. Is it of another version?"}
            taken.unlink()
            _atomic.write(path.with_suffix(".said"), json.dumps(reply).encode())


def ask(state: Path, request: dict[str, Any], running: Callable[[], bool]) -> str | None:
    """The watch's reply, or None if no watch is taking requests."""
    if not _folder(state).is_dir() or not running():
        return None
    path = _folder(state) / f"{time.time_ns()}-{secrets.token_hex(4)}.ask"
    _atomic.write(path, json.dumps(request).encode())
    said, deadline = path.with_suffix(".said"), time.monotonic() + _SECONDS
    try:
        while not said.exists() and running() and time.monotonic() < deadline:
            time.sleep(_POLL)
        reply = json.loads(said.read_bytes())
    except OSError:
        raise InputError(
            f"The watch of {state} did not answer. See `shelljax info` for where it stands."
        ) from None
    finally:
        for one in (path, said):
            one.unlink(missing_ok=True)
    if "error" in reply:
        raise InputError(reply["error"])
    return str(reply["said"])
