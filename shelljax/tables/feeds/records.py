"""From a line or a message to flat records of text, whatever its shape."""

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from shelljax.tables.cells.names import is_time_name
from shelljax.tables.layouts import VALUE
from shelljax.values.spelling import words

Record = dict[str, str]
# This begins the names that a record has from the objects around it, which are not its channels.
ABOVE = "\0."
# Gateways save bytes with these keys, which in a file could be any channel's name.
SHORT_TAG, SHORT_VALUE, SHORT_QUALITY = r"id|n|key|displayname|propertyalias", r"v", r"q"
SHORT_TIME = r"t|source ?timestamp"
# Numbers stay text, so that they pass through the same rules as in a file.
JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
# Each level repeats what lies above it, so these bound the work that one message can make.
_DEEPEST, _MOST_CELLS = 12, 2**20


class BadLine(Exception):
    """One line or message cannot be used. The stream goes on."""

    def __init__(self, fault: str, reason: str = "malformed") -> None:
        super().__init__(fault)
        self.reason = reason


def leaf(path: str) -> str:
    """The last part of a path."""
    return path.rpartition(".")[2] or path


@lru_cache(4096)
def _role(key: str) -> str | None:
    plain = words(key)
    if re.fullmatch(f"{VALUE}|{SHORT_VALUE}", plain):
        return "value"
    return "time" if is_time_name(key) else None


def _text(value: Any) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot hold."""
    text = "" if value is None else str(value).strip()
    return text if text.isascii() else text.encode(errors="replace").decode()


def _flatten(members: dict[str, Any], path: str, own: Record, inner: list[Any], depth: int) -> None:
    """Put an object's leaves into `own`, and into `inner` the objects that are records too."""
    if depth > _DEEPEST:
        raise BadLine("nested too deeply")
    for key, value in members.items():
        name = path + _text(key)
        if isinstance(value, dict):
            reading, role = any(_role(one[:50]) == "value" for one in value), _role(key[:50])
            if role in ("value", "time") and not reading and value and len(value) <= 2:
                # A wrapper that names its content's type, or parts the seconds from their fraction.
                first = next(iter(value))
                if re.search(r"(?i)value$|seconds$", first):
                    own[name] = _text(value[first])
                    continue
            if reading and role != "value":
                inner.append((f"{name}.", value))
            else:
                _flatten(value, path if reading else f"{name}.", own, inner, depth + 1)
        elif isinstance(value, list) and value and all(isinstance(one, dict) for one in value):
            inner += [(f"{name}.", one) for one in value]
        else:
            own[name] = _text(value)


def _records(members: dict[str, Any], path: str, above: Record, depth: int) -> Iterator[Record]:
    own: Record = {}
    inner: list[Any] = []
    _flatten(members, path, own, inner, depth)
    # The nearest time or asset comes first, and is the one that is found.
    yield own | above
    for below, one in inner:
        yield from _records(
            one, below, {ABOVE + name: own[name] for name in own} | above, depth + 1
        )


def json_records(text: str) -> list[Record]:
    """An object's leaves by their dotted paths. Then each listed object's, and each reading's.

    Those later records also hold what lies `ABOVE` them, such as a time that they all share.
    """
    try:
        found = JSON.decode(text)
    except RecursionError:
        raise BadLine("nested too deeply") from None
    except ValueError:
        raise BadLine("not valid JSON") from None
    objects = found if isinstance(found, list) and found else [found]
    if not all(isinstance(one, dict) for one in objects):
        raise BadLine("not a JSON object")
    if isinstance(found, dict) and "\\u" not in text and {*map(type, found.values())} == {str}:
        return [{key: value.strip() for key, value in found.items()}]
    records, cells = [], 0
    try:
        for record in (record for one in objects for record in _records(one, "", {}, 0)):
            if (cells := cells + len(record)) > _MOST_CELLS:
                raise BadLine("it holds too many values")
            records.append(record)
    except RecursionError:
        raise BadLine("nested too deeply") from None
    return records
