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
        self._sent: dict[int, tuple[object, Letter]] = {}
        self._statuses: dict[object, Letter] = {}
        # What the broker has refused, and all events behind a refused one, until they are retried.
        self._refused: dict[object, Letter] = {}
        self._blocked = False
        for payload in events:
            self.event(payload)

    def __len__(self) -> int:
        return len(self._waiting) + len(self._sent) + len(self._refused)

    @property
    def busy(self) -> bool:
        """Whether anything waits that the broker has not refused."""
        return bool(self._waiting or self._sent)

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
            queue = self._refused if self._blocked else self._waiting
            queue[next(self._numbers)] = Letter(f"{self.topic}/events", payload, False)

    def status(self, asset: str | None, status: dict[str, Any]) -> None:
        """Queue an asset's status."""
        topic = f"{self.topic}/status" + ("" if asset is None else f"/{_level(asset)}")
        with self._lock:
            self._waiting[topic] = self._statuses[topic] = Letter(topic, json.dumps(status), True)
            self._refused.pop(topic, None)

    def connected(self) -> None:
        """Queue all that is retained again, since a broker that has restarted may have lost it."""
        with self._lock:
            online = self.presence(True)
            again = {online.topic: online} | self._waiting | self._statuses
            # Some brokers hang up on a refusal, so what was refused waits for its retry.
            self._waiting = {key: one for key, one in again.items() if key not in self._refused}

    def hand_over(self, publish: Any, most: int) -> None:
        """Call `publish(letter)`, which gives a packet's id, until `most` are unacknowledged."""
        with self._lock:
            for key in list(islice(self._waiting, max(most - len(self._sent), 0))):
                self._sent[publish(self._waiting[key])] = key, self._waiting[key]
                del self._waiting[key]

    def acknowledged(self, packet: int) -> None:
        """The broker has this one."""
        with self._lock:
            self._sent.pop(packet, None)

    def refused(self, packet: int) -> str | None:
        """The broker would not take this one. It is kept, and its topic is returned."""
        with self._lock:
            if (sent := self._sent.pop(packet, None)) is None:
                return None
            key, letter = sent
            if self._statuses.get(key, letter) == letter:
                self._refused[key] = letter
            if not letter.retain and not self._blocked:
                self._blocked, later = True, [k for k in self._waiting if isinstance(k, int)]
                self._refused |= {key: self._waiting.pop(key) for key in later}
            return letter.topic

    def retry(self) -> None:
        """Queue what was refused, with the events in their order."""
        with self._lock:
            both = self._refused | self._waiting
            order = sorted(both, key=lambda key: key if isinstance(key, int) else -1)
            self._waiting, self._refused, self._blocked = {k: both[k] for k in order}, {}, False

    def events(self) -> list[str]:
        """The events that a state must keep, since the broker may not have them."""
        with self._lock:
            letters = dict(self._sent.values()) | self._waiting | self._refused
        return [letters[key].payload for key in sorted(k for k in letters if isinstance(k, int))]
