"""Which of a model's tags and assets a feed's name means. It may be a path, or a topic."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from shelljax.values.spelling import fold, loosely, words

_MOST_SPELLINGS, _LONGEST_NAME, _MOST_LEVELS = 2**14, 1000, 16
# What may stand under a tag beside its value, and must not be taken for that.
_NO_VALUE = re.compile(
    r"q|quality|status( ?code)?|t|ts|time( ?stamp)?|(eng(ineering)? ?)?(units?|low|high)|min(imum)?"
    r"|max(imum)?|sp|set( ?point)?|cmd|command|config|alarms?|limits?|id|name|type|description"
    r"|availability|count|seq"
)


class Meaning(NamedTuple):
    """A tag's place, or -1; the levels of the name that are no part of it; an asset among those."""

    tag: int
    spare: int = 0
    asset: str = ""


def _finder(names: Sequence[str], plainly: Sequence[Callable[[str], str]]) -> Callable[[str], int]:
    tables = [{plain(name): at for at, name in enumerate(names)} for plain in plainly]

    def find(name: str) -> int:
        found = (table.get(plain(name)) for table, plain in zip(tables, plainly, strict=True))
        return next((at for at in found if at is not None), -1)

    return find


class Names:
    """A model's tags, and its assets if it is a fleet. A monitor takes any name for its asset."""

    def __init__(self, tags: Sequence[str], assets: Sequence[str] | None) -> None:
        self._tag = _finder(tags, (str, fold, loosely, lambda n: loosely(n.replace("/", "."))))
        self._assets = None if assets is None else {name: at for at, name in enumerate(assets)}
        self._meaning = lru_cache(_MOST_SPELLINGS)(self._look_up)

    def asset(self, name: str) -> int:
        """An asset's place, or -1."""
        return 0 if self._assets is None else self._assets.get(name, -1)

    def asset_among(self, levels: Sequence[str]) -> str:
        """The last of these that names an asset of a fleet, if any does."""
        return next((one for one in reversed(levels) if one in (self._assets or ())), "")

    def meaning(self, name: str) -> Meaning:
        """The tag that is this name, or else the longest and last run of its levels."""
        return self._meaning(name[:_LONGEST_NAME])

    def _look_up(self, name: str) -> Meaning:
        if (at := self._tag(name)) >= 0:
            return Meaning(at)
        levels = re.split(r"[./]", name)[-_MOST_LEVELS:]
        for stop in range(len(levels), 0, -1):
            for start in range(stop):
                if (at := self._tag(".".join(levels[start:stop]))) >= 0:
                    spare = (len(levels) - stop) * _MOST_LEVELS + start
                    return Meaning(at, max(spare, 1), self.asset_among(levels[:start]))
            if _NO_VALUE.fullmatch(words(levels[stop - 1])):
                break
        return Meaning(-1)

    def best(self, names: Iterable[str]) -> tuple[list[str], list[str]]:
        """Of names that come together, those that mean a tag best, and those that tie for one."""
        rivals: dict[tuple[int, str], list[tuple[bool, int, str]]] = {}
        for name in names:
            if (found := self.meaning(name)).tag >= 0:
                # The levels before a tag do not tell which is meant, but a field after it does.
                rank = found.spare > 0, found.spare // _MOST_LEVELS, name
                rivals.setdefault((found.tag, found.asset), []).append(rank)
        chosen, ties = [], []
        for first, *others in map(sorted, rivals.values()):
            alike = [one[2] for one in others if first[0] and one[:2] == first[:2]]
            ties += [first[2], *alike] if alike else []
            chosen += [] if alike else [first[2]]
        return chosen, ties
