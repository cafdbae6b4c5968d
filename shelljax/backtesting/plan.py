"""Which rows a backtest fits, which it scores, and which lie near a failure."""

import re
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from shelljax.api.events.records import PRIORITIES
from shelljax.backtesting.log import Entry, moment
from shelljax.errors import InputError
from shelljax.tables.cells.times import names_a_day

DAY = np.timedelta64(1, "D")
# A repair and the restart after it take some days, in which the machine is not yet itself.
AFTERMATH = 7 * DAY
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_WORDS = {"sec": "s", "second": "s", "minute": "min", "hour": "h", "day": "d", "week": "w"}
# A century is longer than any plant's record, and keeps the times within their range.
_LONGEST = 36_525 * 86_400


def _duration(lead: Any) -> np.timedelta64:
    seconds = np.nan
    if isinstance(lead, timedelta | np.timedelta64):
        seconds = np.timedelta64(lead) / np.timedelta64(1, "s")
    elif isinstance(lead, str) and (parts := re.fullmatch(r"(\d*\.?\d+) ?([a-z]+)", lead.lower())):
        unit = _WORDS.get(parts[2].removesuffix("s"), parts[2])
        seconds = float(parts[1]) * _SECONDS.get(unit, np.nan)
    if not 0 < seconds <= _LONGEST:
        raise InputError(f"The lead time must be as 60d, 8w, 12h or 30min, not {lead!r}.")
    return np.timedelta64(round(seconds * 1e6), "us")


class Plan(NamedTuple):
    """The log, the last moment of the history, the lead time, and the least priority that finds."""

    entries: list[Entry]
    until: np.datetime64
    lead: np.timedelta64
    priority: str

    @classmethod
    def of(
        cls, entries: list[Entry], until: Any, lead: Any, priority: str, time_format: Any = None
    ) -> "Plan":
        """The plan from what the user gave. A date without a time includes that whole day."""
        if priority not in PRIORITIES[1:]:
            raise InputError(f"priority must be advisory, warning or critical, not {priority!r}.")
        end = moment(until, "fit_until", time_format)
        if names_a_day(str(until), end):
            end += DAY - np.timedelta64(1, "us")
        return cls(entries, end, _duration(lead), priority)

    def spans(self, asset: str | None) -> list[tuple[np.datetime64, np.datetime64]]:
        """The periods in which an asset is not taken to be healthy."""
        return [
            (one.since, one.time) if one.expected else (one.since - self.lead, one.time + AFTERMATH)
            for one in self.entries
            if one.asset in (None, asset)
        ]

    def near_failure(
        self, asset: str | None, time: Shaped[np.ndarray, " rows"]
    ) -> Bool[np.ndarray, " rows"]:
        """Which of an asset's times lie in those."""
        near = np.zeros(len(time), bool)
        for start, end in self.spans(asset):
            near |= (time >= start) & (time <= end)
        return near

    def require_rows(self, fitted: int, scored: int) -> None:
        """Refuse a date that leaves one side without a row."""
        if not fitted or not scored:
            side = "after" if fitted else "up to"
            raise InputError(
                f"No row lies {side} {self.until.astype('datetime64[m]')}. "
                "Give fit_until (--fit-until) a time within the data."
            )
