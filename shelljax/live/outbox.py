"""What is to be published, until the broker has acknowledged it."""

import json
import re
import threading
from collections.abc import Iterable
from itertools import count, islice
from typing import Any, NamedTuple

# What a broker would read as structure, or hang up on, and the mark that escapes them.
_UNSAFE = re.compile(r"[/+#%\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


class Letter(NamedTuple):
    """A message to publish."""

    topic: str
    payload: str
    retain: bool


def _level(name: str) -> str:
    def escaped(mark: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in mark[0].encode(errors="surrogatepass"))

    return _UNSAFE.sub(escaped, name)


class Outbox:
    """Events in their order. A status replaces its asset's last one, if that is still waiting."""

    def __init__(self, topic: str, events: Iterable[str] = ()) -> None:
        self.topic, self._lock, self._numbers = topic.rstrip("/"), threading.Lock(), count()
        self._waiting: dict[object, Letter] = {}
        self._sent: dict[int, Letter] = {}
        for payload in events:
            self.event(payload)

    def __len__(self) -> int:
        return len(self._waiting) + len(self._sent)

    def presence(self, online: bool) -> Letter:
        """Whether the retained statuses are being kept up."""
        return Letter(f"{self.topic}/watch", json.dumps({"online": online}), True)

    def owns(self, topic: str) -> bool:
        """Whether a message is one of its own, come back through a wide subscription."""
        rest = topic.removeprefix(f"{self.topic}/")
        return rest != topic and rest.partition("/")[0] in ("events", "status", "watch")

    def event(self, payload: str) -> None:
        """Queue an event's JSON."""
        with self._lock:
            self._waiting[next(self._numbers)] = Letter(f"{self.topic}/events", payload, False)

    def status(self, asset: str | None, status: dict[str, Any]) -> None:
        """Queue an asset's status."""
        topic = f"{self.topic}/status" + ("" if asset is None else f"/{_level(asset)}")
        with self._lock:
            self._waiting[topic] = Letter(topic, json.dumps(status), True)

    def hand_over(self, publish: Any, most: int) -> None:
        """Call `publish(letter)`, which gives a packet's id, until `most` are unacknowledged."""
        with self._lock:
            for key in list(islice(self._waiting, max(most - len(self._sent), 0))):
                self._sent[publish(self._waiting[key])] = self._waiting[key]
                del self._waiting[key]

    def acknowledged(self, packet: int) -> None:
        """The broker has this one."""
        with self._lock:
            self._sent.pop(packet, None)

    def events(self) -> list[str]:
        """The events that a state must keep, since the broker may not have them."""
        with self._lock:
            letters = [*self._sent.values(), *self._waiting.values()]
        return [letter.payload for letter in letters if not letter.retain]
