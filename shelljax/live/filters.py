"""A session's topic filters, so that each message counts once, and only if it is wanted now."""

import zlib
from collections.abc import Sequence
from functools import lru_cache

from paho.mqtt.client import topic_matches_sub


def _plain(text: str) -> str:
    """A shared subscription's own filter."""
    return text.split("/", 2)[-1] if text.startswith("$share/") else text.removeprefix("$queue/")


def _covers(wide: str, narrow: str) -> bool:
    """Whether every topic that matches the second filter matches the first."""
    if narrow.startswith("$") and wide[:1] in "+#":
        return False
    own, other = wide.split("/"), narrow.split("/")
    for at, level in enumerate(own):
        if level == "#":
            return True
        if at == len(other) or other[at] == "#" or level not in ("+", other[at]):
            return False
    return len(own) == len(other)


class Filters:
    """`wanted` are those given, without any that another covers. The session also had `stale` ones.

    Where filters overlap, a broker may send a message once for each. MQTT 5 says for which, by a
    number, and then only the copy of the first filter that matches is taken.
    """

    def __init__(self, given: Sequence[str], before: Sequence[str]) -> None:
        # What was queued while the watch was down came for the old filters, so those are first.
        given = sorted(dict.fromkeys(given), key=lambda one: one not in before)
        self.wanted = [a for a in given if not any(b != a and _covers(b, a) for b in given)]
        self.stale = [one for one in before if one not in self.wanted]
        self.numbers = {one: zlib.crc32(one.encode()) % (2**28 - 1) + 1 for one in self.wanted}
        self._first = lru_cache(2**15)(self._match)

    def _match(self, topic: str) -> int | None:
        matching = (one for one in self.wanted if topic_matches_sub(_plain(one), topic))
        return self.numbers.get(next(matching, ""))

    def takes(self, topic: str, numbers: Sequence[int]) -> bool:
        """Whether to take a message that the broker sent for the filters of these numbers."""
        if (first := self._first(topic)) is None:
            return False
        return first in numbers or not any(one in self.numbers.values() for one in numbers)
