"""Messages on disk, from their arrival until a saved state holds them.

One thread appends and another reads, so the journal is also their queue. A file is a run of bursts,
each its length and CRC-32, its times, and its messages. A torn burst was never acknowledged.
"""

import os
import shutil
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from shelljax import _atomic

_FRAME, _TIMES, _MESSAGE = struct.Struct("<II"), struct.Struct("<qd"), struct.Struct("<HBHI")
_FILE_BYTES, _LONGEST = 2**22, 2**24
# Past this much, messages are left with the broker.
_MOST_BYTES = 2**30
# What a state can gain by its digests of messages, and by its events and waiting rows.
_DIGEST_BYTES, _SPARE_BYTES = 2**21, 2**19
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


def _intact(data: bytes, at: int) -> int | None:
    """Where the burst that begins at this offset ends, if it is whole."""
    if at + _FRAME.size + _TIMES.size <= len(data):
        (size, checksum), start = _FRAME.unpack_from(data, at), at + _FRAME.size
        fits = _TIMES.size <= size <= len(data) - start
        if fits and zlib.crc32(memoryview(data)[start : start + size]) == checksum:
            return start + size
    return None


def _salvaged(data: bytes) -> tuple[bytes | None, int, bool]:
    """From a broken burst on: its content, where the next begins, and whether messages are lost.

    There is content if only its length is wrong. A burst that is torn at the end loses nothing.
    """
    words = np.lib.stride_tricks.sliding_window_view(np.frombuffer(data.ljust(4), np.uint8), 4)
    sizes = words.copy().view("<u4")[:, 0]
    starts = np.flatnonzero((sizes >= _TIMES.size) & (sizes <= len(data) - np.arange(len(sizes))))
    stop = next((at for at in starts.tolist() if at and _intact(data, at)), len(data))
    if stop < _FRAME.size + _TIMES.size:
        return None, stop, stop < len(data)
    (size, checksum), content = _FRAME.unpack_from(data), data[_FRAME.size : stop]
    if zlib.crc32(content) == checksum:
        return content, stop, False
    return None, stop, stop < len(data) or 0 < size <= len(content)


class Journal:
    """Numbered files in a folder. A `position` is a file's number and an offset in it.

    The journal leaves room on its disk for the `state` to be saved, without which it could never be
    trimmed. Without a state it need not outlast a crash. `damaged` counts the places with a loss.
    """

    def __init__(self, folder: Path, position: Sequence[int], state: Path | None) -> None:
        self._folder, self._state = folder, state
        self.position, self.damaged = (position[0], position[1]), 0
        # Whether it has lost what a state expects of it.
        self.missing = not (self._path(position[0]) if position[1] else folder).exists()
        with _atomic.blaming(folder):
            folder.mkdir(exist_ok=True)
        self._file: BinaryIO | None = None
        self._sizes = {number: self._path(number).stat().st_size for number in self._numbers()}
        self._end = max([position[0], *self._sizes]) + 1, 0

    def _numbers(self) -> list[int]:
        return [int(path.stem) for path in self._folder.glob("*.log") if path.stem.isdecimal()]

    def _path(self, number: int) -> Path:
        return self._folder / f"{number:012}.log"

    @property
    def size(self) -> int:
        """The bytes in its files."""
        return sum(self._sizes.copy().values())

    def _has_room(self, more: int) -> bool:
        if not (held := self.size):
            return True
        if held > _MOST_BYTES or not self._state:
            return held <= _MOST_BYTES
        # A save writes a whole new state beside the old. That grows by a digest for each message.
        size = self._state.stat().st_size if self._state.exists() else 0
        needed = size + size // 4 + min(held // 3, _DIGEST_BYTES) + _SPARE_BYTES
        return shutil.disk_usage(self._folder).free - more > needed

    def append(self, burst: Burst) -> None:
        """Return once the burst would survive a crash, or raise OSError."""
        parts = [_TIMES.pack(*burst[:2])]
        for packet, flags, topic, payload in burst.messages:
            parts += _MESSAGE.pack(packet, flags, len(topic), len(payload)), topic, payload
        content = b"".join(parts)
        framed = _FRAME.pack(len(content), zlib.crc32(content)) + content
        number, offset = self._end
        try:
            if not self._has_room(len(framed)):
                raise OSError("it is full")
            self._write(framed)
        except OSError:
            # Only a file that is finished can be trimmed.
            if offset:
                self._finish()
            raise
        self._sizes[number] = offset + len(framed)
        self._end = number, self._sizes[number]
        if self._sizes[number] >= _FILE_BYTES:
            self._finish()

    def _write(self, framed: bytes) -> None:
        number, offset = self._end
        if self._file is None:
            self._file = self._path(number).open("wb", buffering=0)
            _atomic.sync_folder(self._folder)
            _atomic.sync_folder(self._folder.parent)
        self._file.seek(offset)
        try:
            if self._file.write(framed) != len(framed):
                raise OSError("the disk is full")
            if self._state:
                _atomic.sync(self._file.fileno(), getattr(os, "fdatasync", None))
        except OSError:
            self._file.truncate(offset)
            raise

    def _finish(self) -> None:
        self.close()
        self._end = self._end[0] + 1, 0

    def bursts(self) -> Iterator[Burst]:
        """What has been appended past `position`, which moves past each as it is given."""
        end = self._end
        while self.position < end:
            number, offset = self.position
            with suppress(FileNotFoundError), self._path(number).open("rb") as file:
                while self.position < end and (content := self._next(file, offset)) is not None:
                    self.position = number, (offset := file.tell())
                    if content:
                        time, clock = _TIMES.unpack_from(content)
                        yield Burst(time, clock, list(_messages(content)))
            later = (one for one in self._sizes.copy() if one > number)
            self.position = min((min(later, default=end[0] + 1), 0), end)

    def _next(self, file: BinaryIO, offset: int) -> bytes | None:
        """The content of the burst at this offset: empty if that is broken, and None at the end."""
        file.seek(offset)
        if not (data := file.read(_FRAME.size)):
            return None
        data += file.read(min(int.from_bytes(data[:4], "little"), _LONGEST))
        if _intact(data, 0):
            return data[_FRAME.size :]
        content, stop, lost = _salvaged(data + file.read(_LONGEST))
        self.damaged += lost
        file.seek(offset + stop)
        return content or b""

    def last_clock(self) -> float:
        """The feed's clock at the last burst that is still to be read, or 0."""
        before = self.position, self.damaged
        try:
            return max((burst.clock for burst in self.bursts()), default=0.0)
        finally:
            self.position, self.damaged = before

    def trim(self) -> None:
        """Delete the files before `position`, once a saved state holds that."""
        for number in self._numbers():
            if number < self.position[0]:
                with suppress(OSError):
                    self._path(number).unlink()
                    self._sizes.pop(number, None)

    def close(self) -> None:
        """Let go of the file that is being written."""
        if self._file:
            self._file.close()
        self._file = None
