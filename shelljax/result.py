"""What `score` and `update` return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from shelljax.engine import queries
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError
from shelljax.events import behaviour
from shelljax.events.describing import Event, describe
from shelljax.model.monitor import ByChannel, Status
from shelljax.prepare import rows
from shelljax.prepare.assets import by_asset
from shelljax.prepare.frames import Tables
from shelljax.values.batch import Batch
from shelljax.values.stacks import take
from shelljax.values.state import Behaviour, EventTable, Stream, Verdicts

if TYPE_CHECKING:
    import polars as pl

_STATUS_NAMES = np.array([status.name.lower() for status in Status])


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
    _describe: Callable[[bool], list[Event]] = field(metadata={"shared": True})
    _replay: Callable[..., ByChannel] = field(metadata={"shared": True})

    @cached_property
    def status(self) -> np.ndarray:
        """One of ok, alarm, too_quiet, unfamiliar, missing, off and warming_up, for each row."""
        return _STATUS_NAMES[self._codes]

    def events(self) -> list[Event]:
        """The events that were open during these rows, by asset and start.

        An event that spans several calls is in each of their results, with the same `id`.
        """
        return self._describe(self.assets is not None)

    def by_channel(self, conditions: Tables | None, responses: Tables) -> ByChannel:
        """Each channel of each row in its own units: what was expected, and its departure.

        Pass the data that gave this result. A result keeps neither the data nor these arrays, so
        that a fleet pays for them only when asked.
        """
        if self.assets is not None:
            return self._replay(self.assets, conditions, responses)
        return take(
            self._replay(None, None if conditions is None else [conditions], [responses]), 0
        )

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


def assemble(
    fitted: Fitted,
    batch: Batch,
    verdicts: Verdicts,
    before: Stream,
    recent: Behaviour,
    table: EventTable,
    still_open: np.ndarray,
) -> Result:
    """A fleet's result. Assets with fewer rows than others are padded with missing ones."""

    assets, lengths, elapsed, status = batch.assets, batch.lengths, batch.elapsed, verdicts.status

    def events(named: bool) -> list[Event]:
        names = fitted.assets if named else [None]
        blame = queries.blame(fitted, table.spans.asset, table.peaks)
        found = describe(table, still_open, blame, names, fitted.columns.responses.names)
        if len(recent.asset):
            # So that `accept` can take an event that `score` found, which no stream holds.
            records = behaviour.records(take(table, still_open), recent, fitted.cluster_means)
            for event, asset in zip(found, table.spans.asset.tolist(), strict=True):
                object.__setattr__(event, "_record", records.get((asset, event.start)))
        return found

    def replay(names: tuple[str, ...] | None, *given: Any) -> ByChannel:
        keyed = [{str(k): v for k, v in p.items()} if isinstance(p, Mapping) else p for p in given]
        _, (x, y) = by_asset(names, *keyed)
        again, _ = rows.read(x, y, fitted.columns, None)
        if not np.array_equal(again.lengths, lengths):
            raise InputError(
                f"The result is of {lengths.sum()} rows, and these are {again.lengths.sum()}, or "
                "other assets'. Pass the data that gave it."
            )
        running = [row[:length] != Status.OFF for row, length in zip(status, lengths, strict=True)]
        again = replace(again, assets=assets, running=running, elapsed=elapsed)
        return queries.by_channel(fitted, before.state, again)

    whole = len(batch.assets) == len(fitted.assets) and (np.diff(batch.assets) == 1).all()
    return Result(
        distance=verdicts.distance,
        score=verdicts.score,
        trend=verdicts.trend,
        alarm=verdicts.status == Status.ALARM,
        limit=fitted.bounds.limit[batch.assets],
        trend_limit=fitted.bounds.trend_limit[batch.assets],
        first_row=before.rows[batch.assets],
        time=None if batch.time is None else batch.padded_time(),
        _codes=verdicts.status,
        _lengths=batch.lengths,
        assets=fitted.assets if whole else tuple(fitted.assets[asset] for asset in batch.assets),
        _describe=events,
        _replay=replay,
    )
