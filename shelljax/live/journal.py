"""Messages on disk, from their arrival until a saved state holds them.

One thread appends and another reads, so the journal is also their queue. A file is a run of bursts,
each its length and CRC-32, its times, and its messages. A torn burst was never acknowledged.
"""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from shelljax import _atomic

_FRAME, _TIMES, _MESSAGE = struct.Struct("<II"), struct.Struct("<qd"), struct.Struct("<HBHI")
_FILE_BYTES = 2**22
AGAIN, RETAINED, OVERSIZED = 1, 2, 4


class Message(NamedTuple):
    """The packet's id, its flags, and what it held."""

    packet: int
    flags: int
    topic: bytes
    payload: bytes


class Burst(NamedTuple):
    """Messages that came together: when, in microseconds since 1970 and on the feed's clock."""

    time: int
    clock: float
    messages: list[Message]


def _messages(content: bytes) -> Iterator[Message]:
    at = _TIMES.size
    while at < len(content):
        packet, flags, topic, payload = _MESSAGE.unpack_from(content, at)
        start = at + _MESSAGE.size
        at = start + topic + payload
        yield Message(packet, flags, content[start : start + topic], content[start + topic : at])


class Journal:
    """Numbered files in a folder. A `position` is a file's number and an offset in it."""

    def __init__(self, folder: Path, position: Sequence[int], *, durable: bool) -> None:
        self._folder, self._durable = folder, durable
        with _atomic.blaming(folder):
            folder.mkdir(exist_ok=True)
        self.position, self.damaged = (position[0], position[1]), 0
        self._file: BinaryIO | None = None
        self._end = max([position[0], *self._numbers()]) + 1, 0
        self._oldest = position[0]

    def _numbers(self) -> list[int]:
        return [int(path.stem) for path in self._folder.glob("*.log") if path.stem.isdecimal()]

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:012}.log"

    @property
    def size(self) -> int:
        """About how many bytes no saved state holds yet."""
        return (self._end[0] - self._oldest) * _FILE_BYTES

    def append(self, burst: Burst) -> None:
        """Return once the burst would survive a crash, or raise OSError."""
        parts = [_TIMES.pack(*burst[:2])]
        for packet, flags, topic, payload in burst.messages:
            parts += _MESSAGE.pack(packet, flags, len(topic), len(payload)), topic, payload
        content = b"".join(parts)
        framed = _FRAME.pack(len(content), zlib.crc32(content)) + content
        number, offset = self._end
        if self._file is None:
            self._file = self._path(number).open("wb", buffering=0)
            _atomic.sync_folder(self._folder)
            _atomic.sync_folder(self._folder.parent)
        # After a failure, the next try writes over whatever part got through.
        self._file.seek(offset)
        if self._file.write(framed) != len(framed):
            raise OSError("the disk is full")
        if self._durable:
            getattr(os, "fdatasync", os.fsync)(self._file.fileno())
        if offset + len(framed) < _FILE_BYTES:
            self._end = number, offset + len(framed)
        else:
            self.close()
            self._end = number + 1, 0

    def bursts(self) -> Iterator[Burst]:
        """What has been appended past `position`, which moves past each as it is given."""
        end = self._end
        while self.position < end:
            number, offset = self.position
            with suppress(FileNotFoundError), self._path(number).open("rb") as file:
                file.seek(offset)
                while self.position < end and len(frame := file.read(_FRAME.size)) == _FRAME.size:
                    size, checksum = _FRAME.unpack(frame)
                    content = file.read(min(size, 4 * _FILE_BYTES))
                    if len(content) < _TIMES.size or zlib.crc32(content) != checksum:
                        self.damaged += bool(file.read(1))
                        break
                    self.position = number, file.tell()
                    time, clock = _TIMES.unpack_from(content)
                    yield Burst(time, clock, list(_messages(content)))
            self.position = min((number + 1, 0), end)

    def last_clock(self) -> float:
        """The feed's clock at the last burst that is still to be read, or 0."""
        position = self.position
        try:
            return max((burst.clock for burst in self.bursts()), default=0.0)
        finally:
            self.position = position

    def trim(self) -> None:
        """Delete the files before `position`, once a saved state holds that."""
        for number in self._numbers():
            if number < self.position[0]:
                with suppress(OSError):
                    self._path(number).unlink()
        self._oldest = self.position[0]

    def close(self) -> None:
        """Let go of the file that is being written."""
        if self._file:
            self._file.close()
        self._file = None
