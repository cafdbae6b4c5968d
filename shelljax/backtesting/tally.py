"""Compare what a monitor announced with what the log says happened, and with chance."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from shelljax.api.events.records import PRIORITIES, Event
from shelljax.api.fleet import Fleet
from shelljax.api.monitor import Monitor
from shelljax.api.result import Result
from shelljax.backtesting.log import Entry
from shelljax.backtesting.outcome import FAILURES, TOTALS, Backtest, announcements
from shelljax.backtesting.plan import DAY, Plan
from shelljax.errors import quoted, suggestion, warn
from shelljax.model.monitor import Status
from shelljax.options.consequences import matching
from shelljax.values.batch import NO_TIME

_LEVELS = PRIORITIES[1:]
_UNSCORED = Status.MISSING, Status.OFF, Status.WARMING_UP


class _Told(NamedTuple):
    """An announcement: an event's opening, or one of its escalations."""

    time: np.datetime64
    level: int
    channel: str
    event: Event


def covered(spans: Iterable[Sequence[Any]], start: Any, end: Any) -> float:
    """The days from `start` to `end` that lie in any of the spans."""
    total, reached = end - end, start
    for low, high in sorted(map(tuple, spans)):
        if (low := max(low, reached)) < (high := min(high, end)):
            total, reached = total + (high - low), high
    return float(total / DAY)


def by_chance(times: Sequence[Any], length: Any, start: Any, end: Any) -> float:
    """The probability that a window of this length, placed at random, holds one of the times."""
    if end - start <= length:
        return float(bool(times))
    ends = [(time, time + length) for time in times]
    return covered(ends, start + length, end) / float((end - start - length) / DAY)


def at_least(found: int, chances: Iterable[float]) -> float:
    """The probability that independent trials with these chances succeed so often, or more."""
    return min(
        float(reduce(np.convolve, ([1 - p, p] for p in chances), np.ones(1))[found:].sum()), 1
    )


def _named(entry: Entry, channels: Sequence[str]) -> set[str]:
    """The channels that an entry is about, which are all if it names none."""
    found: set[str] = set()
    for text in entry.channels:
        parts = [text] if text in channels else re.split(r" *[,;|] *", text)
        for part in filter(None, parts):
            names = matching(part, channels) or [
                n for w in part.split() for n in matching(w, channels)
            ]
            if not names:
                warn(f"The log names {part!r}, which is not monitored.{suggestion(part, channels)}")
            found |= set(names)
    return found if entry.channels else set(channels)


class Tally:
    """Takes in the results of the rows after the history, in order."""

    def __init__(self, plan: Plan, model: Monitor | Fleet) -> None:
        self._plan, self._model = plan, model
        self._events: dict[str, Event] = {}
        # Each asset's first and last scored time.
        self._ends: dict[str | None, tuple[Any, Any]] = {}
        # The scored rows that are not near a failure: those not in alarm, and then by priority.
        self._rows = np.zeros(len(PRIORITIES), int)

    def add(self, result: Result) -> None:
        """Take in what `update` returned."""
        assert result.time is not None
        self._events |= {event.id: event for event in result.events()}
        parts = np.atleast_2d(result.time, result._codes, result._priorities * result.alarm)
        for asset, time, status, priority in zip(result.assets or [None], *parts, strict=True):
            if (scored := ~np.isin(status, _UNSCORED)).any():
                first, last = self._ends.get(asset, (NO_TIME, NO_TIME))
                own = time[scored]
                self._ends[asset] = np.fmin(first, own.min()), np.fmax(last, own.max())
                healthy = scored & ~self._plan.near_failure(asset, time)
                self._rows += np.bincount(priority[healthy], minlength=len(PRIORITIES))

    def _failure(self, entry: Entry, told: dict[str | None, list[_Told]]) -> tuple[dict, list]:
        """A failure's line; and if it was watched, whether each level finds it, and its chance."""
        line: dict[str, Any] = {"time": entry.time.item(), "found": False}
        line |= {"asset": entry.asset, "note": entry.note}
        ends = [own for asset, own in self._ends.items() if entry.asset in (None, asset)]
        first, last = (np.min(ends), np.max(ends)) if ends else (NO_TIME, NO_TIME)
        start, end = np.maximum(entry.since - self._plan.lead, first), np.minimum(entry.time, last)
        if not start <= end:
            return line | {"watched_days": 0.0}, []
        channels = _named(entry, self._model.channels)
        own = [one for asset in told if entry.asset in (None, asset) for one in told[asset]]
        own = sorted((one for one in own if one.channel in channels), key=lambda one: one.time)
        line["watched_days"], levels = (end - start) / DAY, []
        for level, name in enumerate(_LEVELS, 1):
            counted = [one for one in own if one.level >= level]
            hit = next((one for one in counted if start <= one.time <= end), None)
            chance = by_chance([one.time for one in counted], end - start, first, last)
            levels.append((hit is not None, chance))
            line[f"{name}_lead_days"] = hit and (entry.time - hit.time) / DAY
            if name == self._plan.priority:
                line |= {
                    "found": bool(hit),
                    "lead_days": line[f"{name}_lead_days"],
                    "chance": chance,
                }
                if hit:
                    line |= {"priority": PRIORITIES[hit.level], "channel": hit.channel}
                    line["event"] = hit.event.id
        before = (one.event for one in own if one.time < start)
        line["already_open"] = any(np.datetime64(event.end_time) >= start for event in before)
        return line, levels

    def finish(self) -> Backtest:
        """Everything that the backtest found."""
        told: dict[str | None, list[_Told]] = defaultdict(list)
        plan, needless = self._plan, [0] * len(PRIORITIES)
        events = sorted(self._events.values(), key=lambda event: (event.asset or "", event.start))
        for event in events:
            own = [
                _Told(np.datetime64(one.time), PRIORITIES.index(one.priority), one.channel, event)
                for one in announcements(event)
            ]
            told[event.asset] += own
            near = plan.near_failure(event.asset, np.array([one.time for one in own]))
            # At each level, an event is needless if it first reached that away from any failure.
            for level in range(1, len(PRIORITIES)):
                reached = [at for at, one in enumerate(own) if one.level >= level]
                needless[level] += bool(reached and not near[reached[0]])
        later = [one for one in plan.entries if one.time > plan.until and not one.expected]
        lines, levels = [*zip(*(self._failure(one, told) for one in later), strict=True)] or (
            (),
            (),
        )
        self._warn_of_gaps(sum(not own for own in levels))
        days = sum(
            (last - first) / DAY - covered(plan.spans(asset), first, last)
            for asset, (first, last) in self._ends.items()
        )
        totals = []
        for level, name in enumerate(_LEVELS, 1):
            hits, chances = np.reshape([own[level - 1] for own in levels if own], (-1, 2)).T
            found, count = int(hits.sum()), needless[level]
            rate = count * 365.25 / days if days > 0 else None
            share = self._rows[level:].sum() / self._rows.sum() if self._rows.any() else None
            odds = chances.sum(), at_least(found, chances)
            totals.append((name, len(hits), found, *odds, count, rate, share))
        frames = pl.DataFrame(list(lines), FAILURES), pl.DataFrame(totals, TOTALS, orient="row")
        return Backtest(*frames, tuple(events), self._model, plan, self._ends)

    def _warn_of_gaps(self, unwatched: int) -> None:
        if isinstance(self._model, Fleet):
            named = {entry.asset for entry in self._plan.entries}
            if strangers := named - {None, *self._model.assets}:
                warn(f"The log names assets that were not fitted: {quoted(sorted(strangers))}.")  # type: ignore[arg-type]
            if None in named and len(self._model.assets) > 1:
                warn("Failures for which the log names no asset are taken to be of every asset.")
        if unwatched:
            warn(f"Not in the totals, for want of rows in their lead time: {unwatched} failures.")
