"""Replace a file all at once, or not at all."""

import os
import secrets
from pathlib import Path

from shelljax.errors import InputError


def write(path: str | os.PathLike[str], data: bytes, failure: str) -> None:
    """Write beside the target and rename. An error begins with `failure`, and loses nothing."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{failure} to {path}: {cause}. Any old file is unchanged.") from error
