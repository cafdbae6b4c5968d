"""Tell the rows that a restarted watch has already scored from new ones.

Times alone cannot: rows may share one, and an hour repeats when the clocks go back. So each asset
keeps checksums of its last rows, and only for the rows before those, their latest time.
"""

import json
import zlib
from collections import Counter, deque
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from shelljax.store.migrations import as_array
from shelljax.tables import Chunk

_RECENT_ROWS, _HOUR = 256, 3_600_000_000
_NO_TIME = np.iinfo(np.int64).min


class _Trail:
    """One asset's last rows, as (microseconds, checksum), and the latest time before them."""

    def __init__(self, floor: int = _NO_TIME, recent: Any = ()) -> None:
        self.floor = floor
        self.recent = deque((time, checksum) for time, checksum in recent)
        self.strays: deque[tuple[int, int]] = deque(maxlen=_RECENT_ROWS)
        # What a replay may hold. It is emptied once the stream has passed the saved state.
        self._awaited = Counter(self.recent)
        self._old_floor = floor
        self._last = self.recent[-1] if self.recent else None
        self._latest = max([floor, *(time for time, _ in self.recent)])

    def admit(self, time: int, checksum: int) -> bool:
        if self._awaited and self._was_seen((time, checksum)):
            return False
        self.recent.append((time, checksum))
        while len(self.recent) > _RECENT_ROWS or self.recent[0][0] < time - _HOUR:
            oldest = self.recent.popleft()
            # A row from a broken clock must not pass all that follow it for seen.
            if oldest[0] > time + _HOUR:
                self.strays.append(oldest)
            else:
                self.floor = max(self.floor, oldest[0])
        return True

    def _was_seen(self, row: tuple[int, int]) -> bool:
        if self._awaited[row] > 0:
            self._awaited[row] -= 1
            if row == self._last and not self._awaited[row] and row[0] != _NO_TIME:
                self._awaited.clear()
            return True
        if row[0] > self._latest:
            self._awaited.clear()
        return row[0] <= self._old_floor


class Replay:
    """The trails of some assets, continued from the arrays that `marks` gave."""

    def __init__(self, marks: Mapping[str, np.ndarray], assets: Container[str]) -> None:
        self._trails: dict[str, _Trail] = {}
        self._assets = assets
        if "seen.assets" in marks:
            names, floors = (
                json.loads(marks["seen.assets"].tobytes()),
                marks["seen.floors"].tolist(),
            )
            recent = np.split(marks["seen.recent"], np.cumsum(marks["seen.counts"]))
            self._trails = {n: _Trail(floors[i], recent[i].tolist()) for i, n in enumerate(names)}

    def fresh(self, chunk: Chunk) -> Bool[np.ndarray, " rows"]:
        """Which rows are new. They count as seen from now on. Without times, all are new."""
        new = np.ones(len(chunk.row), bool)
        if chunk.time is None:
            return new
        values = np.where(np.isnan(chunk.values), np.inf, chunk.values).astype("<f8")
        for at, time in enumerate(chunk.time.astype("datetime64[us]").view(np.int64).tolist()):
            name = "" if chunk.asset is None else chunk.asset[at]
            if name in self._assets:
                if name not in self._trails:
                    self._trails[name] = _Trail()
                new[at] = self._trails[name].admit(time, zlib.crc32(values[at].tobytes()))
        return new

    def marks(self) -> dict[str, np.ndarray]:
        """The trails, as arrays to attach to the state file."""
        trails = self._trails.values()
        recent = [row for trail in trails for row in (*trail.strays, *trail.recent)]
        return {
            "seen.assets": as_array(list(self._trails)),
            "seen.floors": np.array([trail.floor for trail in trails], np.int64),
            "seen.counts": np.array(
                [len(one.strays) + len(one.recent) for one in trails], np.int64
            ),
            "seen.recent": np.array(recent, np.int64).reshape(-1, 2),
        }
