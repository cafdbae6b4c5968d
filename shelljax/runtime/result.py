"""What `score` and `update` return."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from shelljax.model.monitor import Status
from shelljax.runtime import queries
from shelljax.runtime.bank import Bank
from shelljax.runtime.inputs import Batch
from shelljax.runtime.ledger import NO_TIME
from shelljax.runtime.streaming import Scored

if TYPE_CHECKING:
    import polars as pl

_STATUS_NAMES = np.array([status.name.lower() for status in Status])
_MOST_BLAMED, _LEAST_SHARE = 5, 0.1


@dataclass(frozen=True)
class Blame:
    """One channel's part in an event, at the event's peak and in the channel's units.

    Attributes:
        channel: Its name.
        share: Its part of the squared distance, positive above the manifold.
        expected: What a healthy machine gives.
        actual: What this one gave.
        band: The standard deviation of healthy rows about `expected`.
    """

    channel: str
    share: float
    expected: float
    actual: float
    band: float


@dataclass(frozen=True)
class Event:
    """A spell of alarms. Rows count from 0 at the start of the asset's stream.

    Attributes:
        asset: The asset's name, or None for a `Monitor`.
        start: The first row in alarm.
        end: The last row in alarm so far.
        peak: The row that was furthest over a limit.
        start_time: The time of `start`, if times were given. So are `end_time` and `peak_time`.
        alarms: The number of rows in alarm.
        score: The score at the peak.
        trend: The trend at the peak.
        kind: "sudden" if its first row was over the score's limit, "slow" if only the trend was.
        open: Whether later rows can still prolong it.
        channels: The channels to blame, worst first.
    """

    asset: str | None
    start: int
    end: int
    peak: int
    start_time: datetime | None
    end_time: datetime | None
    peak_time: datetime | None
    alarms: int
    score: float
    trend: float
    kind: str
    open: bool
    channels: tuple[Blame, ...]

    @property
    def id(self) -> str:
        """The same in every result that holds this event, and when its rows are replayed."""
        return str(self.start) if self.asset is None else f"{self.asset}:{self.start}"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The verdict on each row: arrays of (rows,) from a `Monitor`, (assets, rows) from a `Fleet`.

    Attributes:
        distance: From the reference, in the learned metric. NaN on rows that are missing or off.
        score: This row against the reference, in half-thicknesses from the shell.
        trend: The recent average against the initial history, likewise.
        alarm: Whether the status is "alarm".
        limit: The score above which a row is over the limit; in a fleet, one for each asset.
        trend_limit: The same for the trend.
        first_row: Where in the stream these rows begin.
        time: The times that were given, or None.
        assets: A fleet's assets, in the order of the first axis. None for a `Monitor`.
    """

    distance: Float[np.ndarray, "*assets rows"]
    score: Float[np.ndarray, "*assets rows"]
    trend: Float[np.ndarray, "*assets rows"]
    alarm: Bool[np.ndarray, "*assets rows"]
    limit: Float[np.ndarray, "*assets"]
    trend_limit: Float[np.ndarray, "*assets"]
    first_row: Int[np.ndarray, "*assets"]
    time: np.ndarray | None
    _codes: Int[np.ndarray, "*assets rows"]
    _lengths: Int[np.ndarray, "*assets"]
    assets: tuple[str, ...] | None = field(metadata={"shared": True})
    _describe: Callable[[], list[Event]] = field(metadata={"shared": True})

    @cached_property
    def status(self) -> np.ndarray:
        """One of ok, alarm, too_quiet, unfamiliar, missing, off and warming_up, for each row."""
        return _STATUS_NAMES[self._codes]

    def events(self) -> list[Event]:
        """The events that were open during these rows, by asset and start.

        An event that spans several calls is in each of their results, with the same `id`.
        """
        events = self._describe()
        return [replace(event, asset=None) for event in events] if self.assets is None else events

    def to_frame(self) -> "pl.DataFrame":
        """A polars frame with one line for each row given, asset after asset."""
        import polars as pl

        given = np.arange(self.score.shape[-1]) < self._lengths[..., None]
        columns: dict[str, Any] = {}
        if self.assets is not None:
            columns["asset"] = pl.Series(self.assets).gather(np.nonzero(given)[0])
        if self.time is not None:
            columns["time"] = self.time[given]
        columns |= {
            name: getattr(self, name)[given] for name in ("distance", "score", "trend", "alarm")
        }
        columns["status"] = pl.Series(_STATUS_NAMES).gather(self._codes[given])
        return pl.DataFrame(columns, nan_to_null=True)

    def __repr__(self) -> str:
        counts = np.bincount(self._codes.ravel(), minlength=len(Status))
        counts[Status.MISSING] -= self._codes.size - self._lengths.sum()
        tally = ", ".join(f"{n} {name}" for name, n in zip(_STATUS_NAMES, counts, strict=True) if n)
        return f"Result({self._lengths.sum()} rows: {tally})"


def alone(result: Result) -> Result:
    """The result of a fleet of one, without the asset axis."""
    arrays = {f.name: getattr(result, f.name) for f in fields(result) if not f.metadata}
    own: dict[str, Any] = {name: a[0] for name, a in arrays.items() if a is not None}
    return replace(result, assets=None, **own)


def _events(bank: Bank, scored: Scored) -> list[Event]:
    runs, peaks = scored.log
    if not len(runs.asset):
        return []
    shares, expected, band = queries.blame(bank, runs.asset, peaks.conditions, peaks.evidence)
    sizes = np.where(np.isfinite(peaks.responses), np.abs(shares), 0)
    names = bank.columns[1].names

    def blamed(event: int) -> tuple[Blame, ...]:
        worst = np.argsort(-sizes[event], kind="stable")[:_MOST_BLAMED]
        worst = worst[sizes[event, worst] >= _LEAST_SHARE * sizes[event].max() + 1e-12]
        parts = (shares, expected, peaks.responses, band)
        return tuple(Blame(names[c], *(float(part[event, c]) for part in parts)) for c in worst)

    plain = (
        runs.start,
        runs.end,
        peaks.row,
        runs.start_time,
        runs.end_time,
        peaks.time,
        runs.alarms,
        peaks.score,
        peaks.trend,
    )
    columns = [
        part.tolist()
        for part in (*plain, np.where(runs.sudden, "sudden", "slow"), scored.still_open)
    ]
    return [
        Event(bank.assets[asset], *values, channels=blamed(event))  # type: ignore[misc]
        for event, (asset, *values) in enumerate(zip(runs.asset, *columns, strict=True))
    ]


def assemble(
    bank: Bank,
    batch: Batch,
    which: np.ndarray,
    assets: tuple[str, ...],
    first_row: np.ndarray,
    scored: Scored,
) -> Result:
    """A fleet's result. Assets with fewer rows than others are padded with missing ones."""
    time = None
    if batch.time is not None:
        time = np.full(scored.status.shape, NO_TIME)
        if isinstance(batch.time, np.ndarray):
            time[:] = batch.time
        else:
            for line, given in zip(time, batch.time, strict=True):
                line[: len(given)] = given
    return Result(
        distance=scored.values[..., 0],
        score=scored.values[..., 1],
        trend=scored.values[..., 2],
        alarm=scored.status == Status.ALARM,
        limit=bank.digest.limit[which],
        trend_limit=bank.digest.trend_limit[which],
        first_row=first_row,
        time=time,
        _codes=scored.status,
        _lengths=batch.lengths,
        assets=assets,
        _describe=lambda: _events(bank, scored),
    )
