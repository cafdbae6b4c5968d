"""Messages of a broker as readings: JSON of any shape, a bare value, or Sparkplug B."""

import json
import re
from collections.abc import Mapping
from hashlib import blake2b

import numpy as np

from shelljax.store.migrations import as_array
from shelljax.tables.cells.numbers import is_number
from shelljax.tables.feeds.readings import Cells, Reader, Skip
from shelljax.tables.feeds.records import SHORT_TAG, BadLine, json_records
from shelljax.tables.feeds.sparkplug import NAMESPACE, Nodes
from shelljax.values.spelling import words

# A broker sends again what it has not seen acknowledged, and after a crash all since its last save.
REMEMBERED = 2**17
_WORDS = ("true", "false", "nan", "null")
_LONGEST_VALUE = 200


class Decoder:
    """Drops repeated messages, and dates those that have no time."""

    def __init__(self, reader: Reader, wait: float, marks: Mapping[str, np.ndarray]) -> None:
        self._reader, self._wait = reader, wait
        stored = json.loads(marks["messages.nodes"].tobytes()) if "messages.nodes" in marks else {}
        self.nodes = Nodes(reader.names, wait, stored)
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
        nodes = {"messages.nodes": as_array(self.nodes.known)} if self.nodes.known else {}
        return nodes | {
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
            if topic.startswith(NAMESPACE):
                if "DATA/" in topic and self._seen(topic.encode() + b"\0" + payload):
                    raise BadLine("it has come before", "repeated")
                return self.nodes.decode(source, topic, payload, arrival, skip)
            cells = self._cells(source, payload)
        except BadLine as fault:
            skip(fault.reason, source, str(fault))
            return []
        identity, (packet, again, retained) = topic.encode() + b"\0" + payload, delivery
        if dated := all(one[1] for one in cells):
            repeated = self._seen(identity)
        else:
            # Without a time, a reading may well equal the last. A retained one is of unknown age.
            repeated = retained or (self._seen(identity + packet.to_bytes(2)) and again)
        if repeated:
            skip("repeated", source, "it has come before")
            return []
        if dated:
            return cells
        return [one for one in cells if one[1]] + self._dated(
            [c for c in cells if not c[1]], *arrival
        )

    def _cells(self, source: "_Source", payload: bytes) -> list[Cells]:
        reader = self._reader
        try:
            text = payload.decode().strip("\ufeff \t\r\n")
        except UnicodeDecodeError:
            raise BadLine("not UTF-8") from None
        if bare := not text.startswith(("{", "[")):
            cells: list[Cells] = [(source, "", "", "", text.strip('"'), "")]
        else:
            records = json_records(text)
            cells = [c for one in records for c in reader.cells(source, one, reader.keys(one))]
            if not cells:
                raise BadLine("neither a value nor any of the channels is there")
            if any(one[4].startswith(("{", "[")) for one in cells):
                raise BadLine("a value is itself an object or a list")
            if len(records) == 1 and reader.names.meaning(cells[0][3]).tag < 0:
                # An id that is no tag may be the message's own, and then the topic names the tag.
                vague = re.fullmatch(SHORT_TAG, words(reader.keys(records[0]).tag or ""))
                cells = [(*cells[0][:3], "", *cells[0][4:])] if vague else cells
        if all(one[3] and (one[2] or not reader.options.asset) for one in cells):
            return cells
        # Beside readings that name their tags, a value that names none is something else's.
        cells = [one for one in cells if one[3]] or cells
        return [self._with_topic(one, source.topic, bare) for one in cells]

    def _with_topic(self, cells: Cells, topic: str, bare: bool) -> Cells:
        """A reading with the tag and the asset that its topic names, where it has none itself."""
        (source, time, asset, tag, value, quality), names = cells, self._reader.names
        levels = topic.split("/")
        if not tag:
            tag = levels.pop() if names.meaning(levels[-1]).tag >= 0 else topic
            if (at := names.meaning(tag).tag) < 0:
                raise BadLine(f"the model has no tag {levels[-1][:80]!r}", "unknown")
            if bare and not self._is_value(value, at):
                raise BadLine(f"{value[:40]!r} is no number")
        asset = asset or names.meaning(tag).asset or names.asset_among(levels)
        if not asset and self._reader.options.asset and names.meaning(tag).tag >= 0:
            raise BadLine("its topic names none of the model's assets", "unknown")
        return source, time, asset, tag, value, quality

    def _is_value(self, text: str, tag: int) -> bool:
        if not 0 < len(text) <= _LONGEST_VALUE:
            return False
        return tag in self._reader.worded or is_number(text) or text.lower() in _WORDS

    def _dated(self, cells: list[Cells], time: int, clock: float) -> list[Cells]:
        """Readings share the time of their round, which ends when a tag comes again."""
        names = self._reader.names
        asset, tags = names.asset(cells[0][2]), {names.meaning(one[3]).tag for one in cells}
        stamp, began, taken = self._rounds.get(asset, (0, -np.inf, set()))
        if tags & taken or clock - began >= self._wait:
            stamp, began, taken = max(time, stamp + 1), clock, set()
        if asset >= 0 and (tags := tags - {-1}):
            self._rounds[asset] = stamp, began, taken | tags
        text = f"{np.datetime64(stamp, 'us')}Z"
        return [(one[0], text, *one[2:]) for one in cells]


class _Source:
    __slots__ = ("topic",)

    def __init__(self, topic: str) -> None:
        self.topic = topic

    def __str__(self) -> str:
        return f"a message on {self.topic[:120]!r}"
