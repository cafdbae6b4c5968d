"""What shelljax raises and warns with."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Data, an option or a file cannot be used. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """The job ran, but something about the data deserves a look."""


def warn(message: str) -> None:
    """A `DataWarning` at the user's own line, however many calls of this package lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("shelljax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to end an error with, if one of the known names is close to a mistaken one."""
    folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(items: Iterable[str], most: int = 8) -> str:
    """The first few items, and a count of the others."""
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def quoted(names: Iterable[str]) -> str:
    """A `listing` of users' names, each in quotes and cut to a length that fits a message."""
    return listing(repr(name[:80]) for name in names)
