"""Sparkplug B (ISO/IEC 20237), in which edge nodes put a plant's tags on MQTT.

A birth lists each metric's name, alias and type. After it only changes are sent, perhaps by alias
alone, so a value holds until the next one, or until a death.
"""

from collections.abc import Iterator
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np

from shelljax.errors import quoted, warn
from shelljax.tables.feeds.paths import Names
from shelljax.tables.feeds.readings import Cells, Skip
from shelljax.tables.feeds.records import BadLine

NAMESPACE = "spBv1.0/"
# The fields that are read, by the specification's numbers. A star marks a repeated one.
_MESSAGES = {
    "Payload": "1 timestamp uint64, 2 metrics *Metric, 3 seq uint64, 4 uuid string",
    "Metric": "1 name string, 2 alias uint64, 3 timestamp uint64, 4 datatype uint32, "
    "5 is_historical bool, 7 is_null bool, 9 properties Properties, 10 int_value uint32, "
    "11 long_value uint64, 12 float_value float, 13 double_value double, 14 boolean_value bool, "
    "15 string_value string, 18 template_value Template",
    "Properties": "1 keys *string, 2 values *Property",
    "Property": "3 int_value uint32",
    "Template": "2 metrics *Metric, 5 is_definition bool",
}
# The bits of the types Int8 to Int64, whose values travel unsigned.
_SIGNED, _BOOLEAN, _GOOD = {1: 8, 2: 16, 3: 32, 4: 64}, 11, 192
_TYPED = ("float_value", "double_value", "boolean_value", "string_value")
# Seconds between requests for a rebirth, which double while they do not help.
_PAUSES = 10.0, 3600.0
_MOST_NODES = 100_000


@cache
def payload_type() -> Any:
    """The class of a payload."""
    try:
        from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
    except ImportError:
        raise BadLine("Sparkplug B needs protobuf, which the extra shelljax[live] has") from None
    file, field = descriptor_pb2.FileDescriptorProto(name="b"), descriptor_pb2.FieldDescriptorProto
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for number, key, kind in map(str.split, fields.split(",")):
            label = field.LABEL_REPEATED if kind[0] == "*" else field.LABEL_OPTIONAL
            one = message.field.add(name=key, number=int(number), label=label)
            if (kind := kind.lstrip("*")) in _MESSAGES:
                one.type, one.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                one.type = getattr(field, f"TYPE_{kind.upper()}")
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def _parsed(content: bytes) -> Any:
    kind = payload_type()
    from google.protobuf.message import DecodeError

    try:
        payload = kind.FromString(content)
    except (DecodeError, UnicodeError):
        raise BadLine("not a payload of Sparkplug B") from None
    if payload.uuid == "SPBV1.0_COMPRESSED":
        raise BadLine("its payload is compressed; turn that off at the edge node")
    return payload


def _text(cell: str | bytes) -> str:
    """protobuf gives bytes for a string that is not UTF-8."""
    return cell if isinstance(cell, str) else cell.decode(errors="replace")


def _micros(milliseconds: int) -> int:
    """A time beyond the year 2200 stays there, where it is refused as any from a wrong clock is."""
    return 1000 * min(milliseconds, 7_300_000_000_000)


def _members(metric: Any, name: str) -> Iterator[tuple[str, Any]]:
    """A metric under its name, or each member of a template's instance under its path."""
    if not metric.HasField("template_value"):
        yield name, metric
    elif not metric.template_value.is_definition:
        for member in metric.template_value.metrics:
            yield from _members(member, f"{name}/{_text(member.name)}")


def _value(metric: Any, datatype: int) -> str | None:
    """A metric's value as text, blank if it is null or bad, or None if that takes its type."""
    marks = dict(zip(metric.properties.keys, metric.properties.values, strict=False))
    if metric.is_null or ("Quality" in marks and marks["Quality"].int_value != _GOOD):
        return ""
    for field in (field for field in _TYPED if metric.HasField(field)):
        value = getattr(metric, field)
        if field == "float_value":
            return str(np.float32(value))
        return _text(value) if field == "string_value" else repr(float(value))
    if not metric.HasField("int_value") and not metric.HasField("long_value"):
        return ""
    whole = metric.long_value if metric.HasField("long_value") else metric.int_value
    if bits := _SIGNED.get(datatype):
        whole = (whole + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
    return str(whole) if datatype else None


class Nodes:
    """What births have told of each edge node, which `known` holds in a form that suits JSON.

    `requests` gathers the topics and payloads that ask for a rebirth.
    """

    def __init__(self, names: Names, wait: float, known: dict[str, Any]) -> None:
        self._names, self._wait, self.known = names, wait, known
        self.requests: list[tuple[str, bytes]] = []
        self._asked: dict[str, tuple[float, float]] = {}
        self._waiting = {name for name, node in known.items() if node["born"]}
        self._latest: dict[str, int] = {}

    def _ask(self, name: str, time: int, clock: float) -> None:
        then, pause = self._asked.get(name, (-np.inf, _PAUSES[0] / 2))
        if clock - then >= pause:
            calm = clock - then > 2 * _PAUSES[1]
            self._asked[name] = clock, _PAUSES[0] if calm else min(2 * pause, _PAUSES[1])
            metric = {"name": "Node Control/Rebirth", "datatype": _BOOLEAN, "boolean_value": True}
            request = payload_type()(timestamp=time // 1000, metrics=[metric])
            group, node = name.split("/")
            self.requests.append((f"{NAMESPACE}{group}/NCMD/{node}", request.SerializeToString()))

    def _birth(self, place: str, payload: Any) -> dict[str, Any]:
        """The aliases of a birth's metrics, and the types of those that the model has."""
        named = [(f"{place}/{_text(one.name)}", one) for one in payload.metrics]
        types = {path: m.datatype for name, one in named for path, m in _members(one, name)}
        chosen, ties = self._names.best(types)
        if ties:
            warn(f"These could each be meant, so none is read: {quoted(ties)}. Rename one.")
        aliases = {str(one.alias): name for name, one in named if one.HasField("alias")}
        return {"aliases": aliases, "types": {path: types[path] for path in chosen}}

    def _cells(self, source: object, micros: int, path: str, value: str) -> Cells:
        asset = self._names.meaning(path).asset
        self._latest[asset] = max(self._latest.get(asset, 0), micros)
        return source, f"{np.datetime64(micros, 'us')}Z", asset, path, value, ""

    def _dead(self, source: object, devices: list[dict[str, Any]], time: int) -> list[Cells]:
        """A missing value for each of their tags, just after the last that their asset had."""
        paths = [path for device in devices for path in device["types"]]
        ends = {p: self._latest.get(self._names.meaning(p).asset, time) + 1 for p in paths}
        return [self._cells(source, end, path, "") for path, end in ends.items()]

    def _born(self, name: str) -> list[Cells]:
        """A birth's values. They wait for any stored ones that follow it, which are older."""
        cells, self.known[name]["born"] = self.known[name]["born"], []
        self._waiting.discard(name)
        return [self._cells(f"a birth of {name[:120]!r}", *one) for one in cells]

    def due(self, clock: float) -> list[Cells]:
        """The values of the births that have waited long enough."""
        names = [n for n in sorted(self._waiting) if clock >= self.known[n]["heard"] + self._wait]
        return [cells for name in names for cells in self._born(name)]

    def decode(
        self, source: object, topic: str, content: bytes, arrival: tuple[int, float], skip: Skip
    ) -> list[Cells]:
        """A message's readings. `arrival` is its time in microseconds, and the feed's clock."""
        _, group, kind, edge, device, *more = *topic.split("/"), "", "", ""
        if group == "STATE" or kind in ("NCMD", "DCMD"):
            return []
        if kind[1:] not in ("BIRTH", "DATA", "DEATH") or kind[0] != "ND"[bool(device)] or any(more):
            raise BadLine("its topic is none of Sparkplug's")
        payload, name = _parsed(content), f"{group}/{edge}"
        if name not in self.known and len(self.known) >= _MOST_NODES:
            raise BadLine("too many edge nodes have been heard", "unknown")
        blank: dict[str, Any] = {"devices": {}, "seq": None, "session": None, "born": []}
        node = self.known.setdefault(name, blank)
        node["heard"], devices = arrival[1], node["devices"]
        session = next(
            (m.long_value or m.int_value for m in payload.metrics if m.name == "bdSeq"), None
        )
        if kind == "NDEATH":
            # The will of an earlier connection can come after the birth of the next.
            if None not in (session, node["session"]) and session != node["session"]:
                return []
            node["devices"], node["seq"] = {}, None
            return self._born(name) + self._dead(source, [*devices.values()], arrival[0])
        last, node["seq"] = node["seq"], payload.seq if payload.HasField("seq") else None
        if kind != "NBIRTH" and None not in (last, node["seq"]) and payload.seq != (last + 1) % 256:
            warn(f"Messages of the edge node {name[:120]!r} were lost. It is asked for a rebirth.")
            self._ask(name, *arrival)
        if kind == "DDEATH":
            gone = [devices.pop(device)] if device in devices else []
            return self._born(name) + self._dead(source, gone, arrival[0])
        place = "/".join(filter(None, (name, device)))
        if born := kind.endswith("BIRTH"):
            node["session"] = session if kind == "NBIRTH" else node["session"]
            devices[device] = self._birth(place, payload)
        values, understood = self._values(payload, place, devices.get(device), arrival[0])
        if not understood:
            skip("unknown", source, "no birth has told what its metrics are; one is asked for")
            self._ask(name, *arrival)
        if born:
            # All of a birth's values hold at its own time, however long ago each last changed.
            now = _micros(payload.timestamp) or max((one[0] for one in values), default=0)
            node["born"] += [(now, *one[1:]) for one in values]
            self._waiting.add(name)
            return []
        live = any(not metric.is_historical for metric in payload.metrics)
        return (self._born(name) if live else []) + [self._cells(source, *one) for one in values]

    def _values(
        self, payload: Any, place: str, birth: dict[str, Any] | None, time: int
    ) -> tuple[list[tuple[int, str, str]], bool]:
        """The time, path and value of each metric of the model's, and whether all were known."""
        values, understood = [], birth is not None
        for metric in payload.metrics:
            name = f"{place}/{_text(metric.name)}" if metric.name else None
            if name is None and birth and metric.HasField("alias"):
                name = birth["aliases"].get(str(metric.alias))
            understood &= name is not None
            micros = _micros(metric.timestamp or payload.timestamp) or time
            for path, member in _members(metric, name) if name else ():
                if path in birth["types"] if birth else self._names.meaning(path).tag >= 0:
                    value = _value(member, birth["types"][path] if birth else member.datatype)
                    understood &= value is not None
                    values += [] if value is None else [(micros, path, value)]
        return sorted(values, key=itemgetter(0)), understood
