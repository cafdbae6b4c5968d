"""Messages of a broker as readings: a JSON row, a JSON reading, or a bare value."""

import json
from collections.abc import Mapping
from hashlib import blake2b

import numpy as np

from shelljax.store.migrations import as_array
from shelljax.tables.lines import BadLine, json_record
from shelljax.tables.numbers import is_number
from shelljax.tables.readings import Cells, Reader, Skip

# A broker sends again what it has not seen acknowledged, and after a crash all since its last save.
REMEMBERED = 2**17
_WORDS = ("true", "false", "nan", "null")
_LONGEST_VALUE = 200


class Decoder:
    """Drops repeated messages, and dates those that have no time."""

    def __init__(self, reader: Reader, wait: float, marks: Mapping[str, np.ndarray]) -> None:
        self._reader, self._wait = reader, wait
        # The digests of the latest messages, in two generations.
        self._older, self._newer = (
            set(marks[name].tolist()) if name in marks else set()
            for name in ("messages.older", "messages.newer")
        )
        # Each asset's open round of undated readings: its time, when it began, and its tags.
        rounds = (
            json.loads(marks["messages.rounds"].tobytes()) if "messages.rounds" in marks else []
        )
        self._rounds: dict[int, tuple[int, float, set[int]]] = {
            asset: (time, began, set(tags)) for asset, time, began, tags in rounds
        }

    def marks(self) -> dict[str, np.ndarray]:
        """All that it remembers, as arrays."""
        rounds = [(asset, *rest, [*tags]) for asset, (*rest, tags) in self._rounds.items()]
        return {
            "messages.older": np.fromiter(self._older, np.int64),
            "messages.newer": np.fromiter(self._newer, np.int64),
            "messages.rounds": as_array(rounds),
        }

    def _seen(self, identity: bytes) -> bool:
        digest = int.from_bytes(blake2b(identity, digest_size=8).digest(), signed=True)
        if digest in self._newer or digest in self._older:
            return True
        if len(self._newer) >= REMEMBERED:
            self._older, self._newer = self._newer, set()
        self._newer.add(digest)
        return False

    def decode(
        self,
        topic: str,
        payload: bytes,
        delivery: tuple[int, bool, bool],
        arrival: tuple[int, float],
        skip: Skip,
    ) -> list[Cells]:
        """`delivery` is the packet's id and its flags DUP and RETAIN.

        `arrival` is the time in microseconds, and the feed's clock.
        """
        # A new object, by which the readings of one message are told from the next one's.
        source = _Source(topic)
        try:
            cells = self._cells(source, payload)
        except BadLine as fault:
            skip(fault.reason, source, str(fault))
            return []
        identity, (packet, again, retained) = topic.encode() + b"\0" + payload, delivery
        if cells[0][1]:
            repeated = self._seen(identity)
        else:
            # Without a time, a reading may well equal the last. A retained one is of unknown age.
            repeated = retained or (self._seen(identity + packet.to_bytes(2)) and again)
        if repeated:
            skip("repeated", source, "it has come before")
            return []
        return cells if cells[0][1] else self._dated(cells, *arrival)

    def _cells(self, source: "_Source", payload: bytes) -> list[Cells]:
        reader = self._reader
        try:
            text = payload.decode().strip("\ufeff \t\r\n")
        except UnicodeDecodeError:
            raise BadLine("not UTF-8") from None
        if text.startswith(("{", "[")):
            record = json_record(text)
            if not (cells := reader.cells(source, record, reader.keys(record))):
                raise BadLine("neither a value nor any of the channels is there")
            if any(one[4].startswith(("{", "[")) for one in cells):
                raise BadLine("a value is itself an object or a list")
        else:
            text = text.strip('"')
            cells = [(source, "", "", "", text, "")]
        _, _, asset, tag, value, _ = cells[0]
        if tag and (asset or not reader.options.asset):
            return cells
        levels = source.topic.split("/")
        if not tag:
            tag = levels.pop()
            if (at := reader.find_tag(tag)) < 0:
                raise BadLine(f"the model has no tag {tag[:80]!r}", "unknown")
            if value is text and not self._is_value(text, at):
                raise BadLine(f"{text[:40]!r} is no number")
            cells = [(*cells[0][:3], tag, value, cells[0][5])]
        if not asset and reader.options.asset:
            known = (level for level in reversed(levels) if reader.find_asset(level) >= 0)
            if not (asset := next(known, "")):
                raise BadLine("its topic names none of the model's assets", "unknown")
        return [(*one[:2], asset, *one[3:]) for one in cells]

    def _is_value(self, text: str, tag: int) -> bool:
        if not 0 < len(text) <= _LONGEST_VALUE:
            return False
        return tag in self._reader.worded or is_number(text) or text.lower() in _WORDS

    def _dated(self, cells: list[Cells], time: int, clock: float) -> list[Cells]:
        """Readings share the time of their round, which ends when a tag comes again."""
        asset = self._reader.find_asset(cells[0][2])
        tags = {self._reader.find_tag(one[3]) for one in cells}
        stamp, began, taken = self._rounds.get(asset, (0, -np.inf, set()))
        if tags & taken or clock - began >= self._wait:
            stamp, began, taken = max(time, stamp + 1), clock, set()
        if asset >= 0 and -1 not in tags:
            self._rounds[asset] = stamp, began, taken | tags
        text = str(np.datetime64(stamp, "us"))
        return [(one[0], text, *one[2:]) for one in cells]


class _Source:
    __slots__ = ("topic",)

    def __init__(self, topic: str) -> None:
        self.topic = topic

    def __str__(self) -> str:
        return f"a message on {self.topic[:120]!r}"
