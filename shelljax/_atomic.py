"""Replace a file all at once, or not at all."""

import os
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from shelljax.errors import InputError

PathLike = str | os.PathLike[str]
_FAILURE = "Cannot write"
# Seconds between tries at a rename, which Windows refuses while another program reads the file.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)


@contextmanager
def blaming(path: PathLike, failure: str = _FAILURE) -> Iterator[None]:
    """Turn what the system refuses into an InputError that begins with `failure`."""
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{failure} to {path}: {cause}. Choose another path; any old file is unchanged."
        ) from error


def _target(path: PathLike) -> Path:
    # Following links keeps them, and a rename must never replace a device or a pipe.
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("it is read-only")
    return target


def check(path: PathLike) -> Path:
    """Refuse now a path that could not be written later. Returns the folder that it is in."""
    with blaming(path):
        folder = _target(path).parent
        tempfile.TemporaryFile(dir=folder).close()
    return folder


def _rename(draft: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            os.replace(draft, target)
            break
        time.sleep(pause)
    else:
        os.replace(draft, target)
    sync_folder(target.parent)


def sync(descriptor: int, flush: Callable[[int], None] | None = None) -> None:
    """Return once what was written is on the disk. On macOS that takes more than `fsync`."""
    with suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined,unused-ignore]
        return
    (flush or os.fsync)(descriptor)


def sync_folder(path: Path) -> None:
    """A new name outlasts a power cut once its folder is synced, which some systems cannot do."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            sync(folder)
        finally:
            os.close(folder)


@contextmanager
def replacing(path: PathLike, failure: str = _FAILURE) -> Iterator[BinaryIO]:
    """A draft beside the target, which takes its place if the block succeeds."""
    with blaming(path, failure):
        target = _target(path)
        draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            with open(draft, "xb") as file:
                if target.exists():
                    draft.chmod(target.stat().st_mode)
                yield file
                file.flush()
                sync(file.fileno())
            _rename(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def write(path: PathLike, data: bytes, failure: str = _FAILURE) -> None:
    """Replace a file's content."""
    with replacing(path, failure) as file:
        file.write(data)
