"""Where each asset stands, and which have gone silent."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shelljax.api import answers
from shelljax.api.events import staleness
from shelljax.engine.fitted import Fitted
from shelljax.model.monitor import Priority, Status
from shelljax.values.state import Stream

# By default an asset is silent after this many of its intervals, and at least this many seconds;
# or after the third number of seconds, if its history had no times.
_INTERVALS, _LEAST, _UNTIMED = 10, 60.0, 3600.0


class Standing(NamedTuple):
    """One moment's arrays by asset. It is replaced whole, so that any thread may read it."""

    score: np.ndarray
    status: np.ndarray
    open_events: np.ndarray
    silent: np.ndarray
    last_time: np.ndarray
    priority: np.ndarray
    stale: np.ndarray


class Board:
    """`names` are the assets', or the one None of a monitor."""

    def __init__(
        self, names: Sequence[str | None], fitted: Fitted, stream: Stream, patience: float | None
    ) -> None:
        self.names, count = names, len(names)
        usual = np.nan_to_num(_INTERVALS * fitted.models.clock.interval, nan=_UNTIMED)
        self.patience = np.maximum(usual, _LEAST) if patience is None else np.full(count, patience)
        self._rows, self._heard = stream.rows, np.full(count, time.monotonic())
        self._fleet_time, self._fleet_time_heard = np.nan, np.full(count, np.nan)
        self._open: dict[str, list[str]] = {}
        self._told: list[object] = [None] * count
        self._told_stale = np.zeros(count, bool)
        self.standing = Standing(*np.zeros((7, count)))._replace(silent=np.zeros(count, bool))
        self.follow(fitted, stream)

    def follow(self, fitted: Fitted, stream: Stream) -> None:
        """Take in the stream as it now is."""
        self._open = defaultdict(list)
        for event, *_ in answers.awaited(fitted, stream):
            shown = event._replace(asset=None) if self.names[0] is None else event
            self._open[str(event.asset)].append(str(shown))
        self._keys = fitted.assets
        seconds = np.where(np.isnat(stream.last_time), np.nan, stream.last_time.view("i8") / 1e6)
        # The fleet's own time is its middle asset's, which one broken clock cannot move.
        if len(known := np.sort(seconds[~np.isnan(seconds)])):
            self._fleet_time = known[len(known) // 2]
        heard, self._rows = stream.rows != self._rows, stream.rows
        self._heard[heard] = time.monotonic()
        self._fleet_time_heard[heard | np.isnan(self._fleet_time_heard)] = self._fleet_time
        counts = np.array([len(self._open.get(name, ())) for name in fitted.assets])
        _, score, _, status, priority = stream.latest.verdict.T
        self._misfit, silent = stream.misfit, self.standing.silent
        stale = staleness.stale(stream.misfit)
        self.standing = Standing(score, status, counts, silent, seconds, priority, stale)

    def gone_stale(self) -> list[tuple[str | None, str]]:
        """The assets that have gone stale since the last call, each with the reason.

        One is told of again only once its misfit has been down to half of what makes it stale.
        """
        new = self.standing.stale & ~self._told_stale
        self._told_stale = new | self._told_stale & staleness.stale(2 * self._misfit)
        found = np.flatnonzero(new).tolist()
        return [(self.names[at], staleness.reason(*self._misfit[at])) for at in found]

    def silences(self) -> tuple[np.ndarray, np.ndarray]:
        """The assets that have gone silent since the last call, and those that are back.

        Either the wall clock tells, or the times of the other assets' rows.
        """
        since = np.fmax(self._fleet_time_heard, self.standing.last_time)
        silent = np.fmax(time.monotonic() - self._heard, self._fleet_time - since) > self.patience
        before, self.standing = self.standing.silent, self.standing._replace(silent=silent)
        return np.flatnonzero(silent & ~before), np.flatnonzero(before & ~silent)

    def changes(self) -> list[tuple[str | None, dict[str, Any]]]:
        """The assets whose status differs from what the last call gave."""
        changed, (score, codes, _, silent, seconds, priorities, _) = [], self.standing
        parts = np.nan_to_num(codes, nan=-1), silent, np.nan_to_num(priorities)
        flags = zip(*(part.tolist() for part in parts), strict=True)
        for at, (code, quiet, priority) in enumerate(flags):
            now = code, quiet, self._open.get(self._keys[at], []), priority
            if now != self._told[at]:
                self._told[at], moment = now, seconds[at]
                last = "waiting" if code < 0 else Status(int(code)).name.lower()
                status = {
                    "asset": self.names[at],
                    "status": "silent" if quiet else last,
                    "alarm": code == Status.ALARM,
                    "open_events": now[2],
                    "time": None if np.isnan(moment) else _iso(moment),
                    "score": float(score[at]) if np.isfinite(score[at]) else None,
                    "priority": Priority(int(priority)).name.lower(),
                }
                changed.append((self.names[at], status))
        return changed


def _iso(seconds: float) -> str:
    return str(np.datetime64(round(seconds * 1e6), "us")).removesuffix(".000000")
