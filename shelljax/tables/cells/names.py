"""Column names: cleaning them, finding them, and what they hint at."""

import re
import unicodedata
import warnings
from collections.abc import Sequence

from shelljax.errors import DataWarning, InputError, quoted, suggestion
from shelljax.tables.options import check_width
from shelljax.values.spelling import fold, match_name, words

_TIME = r"(?:time ?stamp|date ?time|time|date|epoch|unix ?time|ts|zeit(?:stempel)?|datum)"
_UNIT = r"(?: (?:s|sec|seconds|ms|utc|local))?"


def is_time_name(name: str) -> bool:
    """Whether the whole name is a word for the time of the row."""
    return re.fullmatch(_TIME + _UNIT, words(name)) is not None


def is_doubtful_time_name(name: str) -> bool:
    """Whether the name means a time, but could as well be a temperature's or a counter's."""
    return words(name) in ("ts", "epoch")


def hints_time(name: str) -> bool:
    """Whether the name may mean the time of the row."""
    return re.search(rf"\b(?:{_TIME}|t)\b", words(name)) is not None


def clean_names(cells: Sequence[str]) -> tuple[list[str], set[str]]:
    """Distinct names for a header's cells, and which of them had to be made up."""
    check_width(len(cells))
    names: dict[str, None] = {}
    nameless, repeated = set(), []
    for index, cell in enumerate(cells, 1):
        given = unicodedata.normalize("NFC", re.sub(r"\s*\n\s*", " ", cell.strip()))
        given = re.sub(r"^(Unnamed: \d+|__index_level_\d+__)$", "", given)
        # polars would take such a name for a pattern that selects other columns.
        given = re.sub(r"^(\*|\^.*\$)$", r"[\1]", given)
        name, copy = given or f"c{index}", 1
        while name in names:
            copy += 1
            name = f"{given or f'c{index}'} ({copy})"
        names[name] = None
        if not given:
            nameless.add(name)
        elif copy > 1:
            repeated.append(name)
    if repeated:
        message = f"Columns share a name. The later ones are read as {quoted(repeated)}."
        warnings.warn(message, DataWarning, stacklevel=2)
    return list(names), nameless


def find_name(name: str, names: Sequence[str], kind: str = "column") -> str:
    """As `match_name`, but an error with a suggestion when nothing matches."""
    if (found := match_name(name, names)) is not None:
        return found
    hint = suggestion(fold(name), names) or f" There are {quoted(names)}."
    raise InputError(f"There is no {kind} {name!r}.{hint}")
