"""Live readings gathered into rows, by the rules of a long-form file.

A row is answered once it has all its tags and the rows before it are answered, or once it has
waited long enough. The caller keeps the clock.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from shelljax.tables import long
from shelljax.tables.chunk import Chunk
from shelljax.tables.feeds.readings import Reader, Readings, Skip
from shelljax.tables.filling import NEVER, Filler
from shelljax.tables.options import DEFAULT_FILL_LIMIT

_NONE, _DAY = np.iinfo(np.int64).min, 86_400_000_000
# Rows beyond this many cells, some 20 MB, do not get to wait their time.
MOST_CELLS = 2**21
# A row that comes this many intervals after the last, and an hour, may be from a wrong clock. It is
# believed once as many rows have followed it.
_LEAP = 10


def _tomorrow() -> int:
    """No time zone is further ahead."""
    return int(np.datetime64("now", "us").astype(np.int64)) + _DAY


class _Rows(NamedTuple):
    """Rows that wait, sorted by their `key`: the asset, the place in time, and the copy."""

    key: np.ndarray
    time: np.ndarray
    opened: np.ndarray
    values: np.ndarray
    absent: np.ndarray

    def only(self, index: np.ndarray) -> "_Rows":
        return _Rows(*(part[index] for part in self))


def renumbered(
    marks: Mapping[str, np.ndarray], places: np.ndarray, tags: int
) -> dict[str, np.ndarray]:
    """An assembler's `marks` for other assets: each one's old number, or -1 if it is new."""
    own = {name[5:]: part for name, part in marks.items() if name.startswith("long.")}
    count, own["latest"] = len(own["closed"]), own["latest"].reshape(-1, tags, 3)
    blanks = {"closed": [_NONE, 0], "latest": [_NONE, 0, 0], "answered": _NONE, "leap": 0}
    for name, blank in (blanks | {"last": 0, "age": NEVER}).items():
        whole = np.full((count + 1, *own[name].shape[1:]), blank, own[name].dtype)
        whole[: len(own[name])] = own[name]
        own[name] = whole[places]
    now = np.full(count + 1, -1)
    now[places] = np.arange(len(places))
    rows = _Rows(*(own[name] for name in _Rows._fields))
    rows = rows._replace(key=np.column_stack([now[rows.key[:, 0]], rows.key[:, 1:]]))
    order = np.lexsort(rows.key.T[::-1])
    own |= rows.only(order[rows.key[order, 0] >= 0])._asdict()
    own["latest"] = own["latest"].reshape(-1, 3)
    return {f"long.{name}": part for name, part in own.items()}


class Assembler:
    """Rows need the first `width` of the reader's tags. The others only open rows."""

    def __init__(
        self, reader: Reader, width: int, wait: float, answered: np.ndarray, interval: np.ndarray
    ) -> None:
        """By asset, `answered` is the latest time scored, and `interval` its usual seconds."""
        self._reader, self._width, self._wait = reader, width, wait
        limit, assets = reader.options.fill_limit, len(reader.assets)
        self._filler = Filler(width, DEFAULT_FILL_LIMIT if limit is None else limit)
        cells = np.zeros((0, width))
        self._rows = _Rows(np.zeros((0, 3), int), np.zeros(0, int), np.zeros(0), cells, cells > 0)
        self._answered = answered.view(np.int64).copy()
        # The place and copy of each asset's last row; the time, hour and copy of each tag's last.
        self._closed = np.zeros((assets, 2), np.int64)
        self._closed[:, 0] = np.where(np.isnat(answered), _NONE, long.place(self._answered, False))
        self._far = np.maximum(np.nan_to_num(_LEAP * 1e6 * interval, nan=_DAY), _DAY / 24).astype(
            int
        )
        # Without a history's interval, any step that is long enough is a change of the clocks.
        self._interval = np.nan_to_num(1e6 * interval, nan=_DAY)
        # The time before each asset's last leap, and the rows until that is believed.
        self._leap = np.zeros((assets, 2), np.int64)
        self._latest = np.zeros((assets * len(reader.tags), 3), np.int64)
        self._latest[:, 0] = _NONE
        self._replayed = self._latest[:, 0].copy()
        self.repeats = 0

    def hold_values(self) -> None:
        """Let a reading last until the next, unless the user has set a limit."""
        if self._reader.options.fill_limit is None:
            self._filler.limit = NEVER - 1

    def held(self) -> np.ndarray:
        """The values that rows to come may still take."""
        return np.concatenate([self._rows.values, self._filler.last])

    def marks(self) -> dict[str, np.ndarray]:
        """All that it remembers, as arrays."""
        own: dict[str, np.ndarray] = {"closed": self._closed, "latest": self._latest}
        own |= {"answered": self._answered, "leap": self._leap}
        own |= {"last": self._filler.last, "age": self._filler.age} | self._rows._asdict()
        return {f"long.{name}": part.copy() for name, part in own.items()}

    def resume(self, marks: Mapping[str, np.ndarray], *, replays: bool) -> None:
        """Go on from `marks`. If the feed `replays`, readings are dropped until they are new."""
        if "long.latest" not in marks:
            return
        own = {name[5:]: part.copy() for name, part in marks.items() if name.startswith("long.")}
        # Whole rows may have been scored since.
        current = own["answered"] >= self._answered
        self._closed[current], self._latest = own["closed"][current], own["latest"]
        self._filler.last, self._filler.age, self._leap = own["last"], own["age"], own["leap"]
        self._rows = _Rows(*(own[name] for name in _Rows._fields))
        self._rows = self._rows.only(current[self._rows.key[:, 0]])
        if replays:
            self._replayed = self._latest[:, 0].copy()

    def _new(self, series: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Which readings come after their tag has passed the saved state."""
        passed = np.flatnonzero(time > self._replayed[series])
        if len(passed) == len(time):
            self._replayed[series] = _NONE
            return np.ones(len(time), bool)
        first = np.full(len(self._replayed), len(time))
        np.minimum.at(first, series[passed], passed)
        self._replayed[series[passed]] = _NONE
        new: np.ndarray = np.arange(len(time)) >= first[series]
        self.repeats += int((~new).sum())
        return new

    def _far_ahead(self, asset: np.ndarray, time: np.ndarray) -> np.ndarray:
        """One reading from a broken clock would make all that follow it late."""
        ahead: np.ndarray = time > _tomorrow()
        if ahead.any():
            usual = np.full(len(self._closed), np.iinfo(np.int64).max // 2)
            np.minimum.at(
                usual, np.append(asset, self._rows.key[:, 0]), np.append(time, self._rows.time)
            )
            ahead &= (
                time
                > np.where(self._answered > _NONE, self._answered, usual)[asset]
                + self._far[asset]
                + _DAY
            )
        return ahead

    def _take_back_leaps(self, asset: np.ndarray, time: np.ndarray) -> None:
        """If the feed goes on from before a leap, that was a stray, and makes nothing late."""
        (before, doubts), last = self._leap[asset].T, long.moment(self._closed[asset, 0])
        within = (time > before) & (time + self._far[asset] // 2 < last)
        wrong = np.unique(asset[(doubts > 0) & within])
        self._closed[wrong, 0], self._leap[wrong, 1] = long.place(self._leap[wrong, 0], False), 0

    def _note_leaps(self, rows: _Rows) -> None:
        """`rows` are about to be answered, and are sorted by asset."""
        asset = rows.key[:, 0]
        last = self._closed[asset, 0]
        # With no row before it, only a time in the future is suspect.
        before = np.where(
            last > _NONE, long.moment(last), np.where(rows.time > _tomorrow(), 0, rows.time)
        )
        before = np.where(np.diff(asset, prepend=-1) == 0, np.roll(rows.time, 1), before)
        np.subtract.at(self._leap[:, 1], asset, 1)
        leaps = rows.time - before > self._far[asset]
        self._leap[asset[leaps], 0], self._leap[asset[leaps], 1] = before[leaps], _LEAP

    def _numbered(self, series: np.ndarray, time: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Each reading's time, whether its hour is a repeated one, and its copy."""
        known = np.unique(series)
        known = known[self._latest[known, 0] > _NONE]
        given = np.column_stack([time, 0 * time, 0 * time])
        both = np.concatenate([self._latest[known], given])
        series, local = np.append(known, series), np.append(np.ones(len(known), bool), local)
        interval = self._interval[series // len(self._reader.tags)] * local
        return long.numbered(series, both, interval)[len(known) :]

    def add(self, readings: Readings, now: float, skip: Skip) -> None:
        """Put readings into their rows. Those whose row has been answered are late."""
        source, time, asset, tag, value, local = readings
        time, series = time.view(np.int64), asset * len(self._reader.tags) + tag
        ahead = self._far_ahead(asset, time)
        for where in dict.fromkeys(source[ahead]):
            skip("malformed", where, "its time lies far in the future")
        at = np.flatnonzero(~ahead)
        if not len(at := at[self._new(series[at], time[at])]):
            return
        self._take_back_leaps(asset[at], time[at])
        marks = self._numbered(series[at], time[at], np.broadcast_to(local, len(time))[at])
        key = np.column_stack([asset[at], long.place(marks[:, 0], marks[:, 1]), marks[:, 2]])
        place, copy = self._closed[key[:, 0]].T
        late = (key[:, 1] < place) | (key[:, 1] == place) & (key[:, 2] <= copy)
        for where in dict.fromkeys(source[at[late & (tag[at] < self._width)]]):
            skip("late", where, "its row, or a later one, has been answered; see --wait")
        at, key = at[~late], key[~late]
        self._latest[series[at]] = marks[~late]

        old, keys = self._rows, np.concatenate([self._rows.key, key])
        order = np.lexsort(keys.T[::-1])
        starts = np.diff(keys[order], axis=0, prepend=[[-1, 0, 0]]).any(axis=1)
        row, first = np.empty(len(keys), int), order[starts]
        row[order] = np.cumsum(starts) - 1
        values = np.full((len(first), self._width), np.nan)
        absent, before = np.ones(values.shape, bool), len(old.key)
        values[row[:before]], absent[row[:before]] = old.values, old.absent
        wanted = tag[at] < self._width
        cell = row[before:][wanted], tag[at][wanted]
        values[cell], absent[cell] = value[at][wanted], False
        opened = np.append(old.opened, np.full(len(at), now))[first]
        self._rows = _Rows(
            keys[first], np.append(old.time, time[at])[first], opened, values, absent
        )

    def ready(self, now: float) -> Chunk | None:
        """The rows that can be answered, oldest first. At an infinite `now` that is all."""
        rows = self._rows
        asset, place = rows.key[:, 0], np.arange(len(rows.key))
        due = rows.opened + self._wait <= now
        if (over := len(place) - max(MOST_CELLS // self._width, 2 * len(self._closed))) > 0:
            due[np.lexsort((rows.time, rows.opened))[:over]] = True
        # A row that is due takes the rows before it along.
        last_due = np.full(len(self._closed), -1)
        np.maximum.at(last_due, asset[due], place[due])
        holds = rows.absent.any(axis=1) & (place > last_due[asset])
        first_held = np.full(len(self._closed), len(place))
        np.minimum.at(first_held, asset[holds], place[holds])
        if not (done := place < first_held[asset]).any():
            return None
        rows, self._rows = rows.only(done), rows.only(~done)
        self._note_leaps(rows)
        rows = rows.only(np.lexsort(rows.key.T[[0, 2, 1]]))
        asset = rows.key[:, 0]
        self._closed[asset] = rows.key[:, 1:]
        np.maximum.at(self._answered, asset, rows.time)
        names = np.array(self._reader.assets, object)[asset] if self._reader.options.asset else None
        values = self._filler.fill(asset, rows.values, rows.absent)
        return Chunk(values, rows.time.astype("datetime64[us]"), names, np.arange(len(asset)))
