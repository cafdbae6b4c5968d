"""Sparkplug B's payloads, written byte by byte from the specification's field numbers."""

import struct

INT8, INT16, INT32, INT64, UINT32, FLOAT, DOUBLE, BOOLEAN, STRING = 1, 2, 3, 4, 7, 9, 10, 11, 12


def _varint(number):
    low, rest = number & 127, number >> 7
    return bytes([low | 128]) + _varint(rest) if rest else bytes([low])


def field(number, value):
    if value is None:
        return b""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    value = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(value)) + value


def metric(value, kind=DOUBLE, *, name=None, alias=None, time=None, typed=False, more=b""):
    """Only a birth is `typed`."""
    head = field(1, name) + field(2, alias) + field(3, time) + field(4, kind if typed else None)
    if value is None:
        body = field(7, 1)
    elif kind in (FLOAT, DOUBLE):
        body = (
            b"\x65" + struct.pack("<f", value)
            if kind == FLOAT
            else b"\x69" + struct.pack("<d", value)
        )
    elif kind in (BOOLEAN, STRING):
        body = field(14, int(value)) if kind == BOOLEAN else field(15, value)
    else:
        body = field(11, value % 2**64) if kind == INT64 else field(10, value % 2**32)
    return field(2, head + body + more)


def payload(time, seq, *metrics):
    return field(1, time) + b"".join(metrics) + field(3, seq)


HISTORICAL = field(5, 1)
REBIRTH = metric(True, BOOLEAN, name="Node Control/Rebirth", typed=True)


def quality(code):
    return field(9, field(1, "Quality") + field(2, field(1, INT32) + field(3, code)))
