"""Refuse, before any long work, an output that could not be written or would destroy a file."""

import os
from collections.abc import Iterable
from pathlib import Path

from shelljax import _atomic
from shelljax.errors import InputError


def _same(one: Path, other: Path) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.realpath(one) == os.path.realpath(other)


def check(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Raise InputError unless each output is writable, and is no input or other output."""
    taken = [(path, "an input") for path in inputs]
    for path in filter(None, outputs):
        for other, role in taken:
            if _same(path, other):
                raise InputError(f"{path} is also {role}. Choose another path to write to.")
        taken.append((path, "another output"))
        _atomic.check(path)
