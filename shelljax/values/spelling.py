"""When two spellings name one column."""

import re
import unicodedata
from collections.abc import Sequence

from shelljax.errors import InputError, quoted, warn


def fold(name: str) -> str:
    """A name without the differences that people do not see or mean."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def words(name: str) -> str:
    """A name as lower-case words."""
    return re.sub(r"[\W_]+", " ", fold(name)).strip()


def loosely(name: str) -> str:
    """A name whatever parts its words. A sign, or a mark between digits, may mean something."""
    return re.sub(r"[\s_]+|(?<=[^\W\d])[-.](?=\w)|(?<=\d)[-.](?=[^\W\d])", " ", fold(name)).strip()


def match_name(name: str, names: Sequence[str]) -> str | None:
    """The exact name, or else the only one that differs in case, or in what parts its words."""
    if name in names:
        return name
    for plain in (fold, loosely):
        wanted = plain(name)
        matches = [other for other in names if plain(other) == wanted]
        if len(matches) > 1:
            raise InputError(f"{name!r} could be any of {quoted(matches)}. Spell it exactly.")
        if matches:
            if plain is loosely:
                warn(f"Column {matches[0]!r} is taken for {name!r}.")
            return matches[0]
    return None
