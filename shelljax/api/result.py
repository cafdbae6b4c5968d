"""What `score` and `update` return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from shelljax._signatures import without_private_fields
from shelljax.api import scoring
from shelljax.api.events import behaviour, naming, prognosis, siblings
from shelljax.api.events.describing import Context, describe, describe_stuck
from shelljax.api.events.records import PRIORITIES, Event
from shelljax.api.prepare import coding, rows
from shelljax.api.prepare.assets import by_asset
from shelljax.api.prepare.frames import Tables
from shelljax.api.scoring import Outcome
from shelljax.engine import preprocessing, queries
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError
from shelljax.model.charts.added import charts_of
from shelljax.model.monitor import ByChannel, Status
from shelljax.values.batch import Stack, padded
from shelljax.values.scale import Scale
from shelljax.values.stacks import join, put_back, take
from shelljax.values.state import EventTable, Stream

if TYPE_CHECKING:
    import polars as pl

_STATUS_NAMES = np.array([status.name.lower() for status in Status])


@without_private_fields
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The verdict on each row: arrays of (rows,) from a `Monitor`, (assets, rows) from a `Fleet`.

    Attributes:
        distance: The Mahalanobis distance from the baseline. NaN on rows that are missing or off.
        score: How far that lies outside the shell, in standard deviations of a healthy distance.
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
    _priorities: Int[np.ndarray, "*assets rows"]
    _lengths: Int[np.ndarray, "*assets"]
    assets: tuple[str, ...] | None = field(metadata={"shared": True})
    _order: np.ndarray | None = field(metadata={"shared": True})
    _describe: Callable[[bool], list[Event]] = field(metadata={"shared": True})
    _replay: Callable[..., tuple[Stack, ByChannel, Stack]] = field(metadata={"shared": True})

    @cached_property
    def status(self) -> np.ndarray:
        """One of ok, alarm, too_quiet, unfamiliar, missing, off and warming_up, for each row."""
        return _STATUS_NAMES[self._codes]

    @cached_property
    def priority(self) -> np.ndarray:
        """One of none, advisory, warning and critical, for each row."""
        return np.array(PRIORITIES)[self._priorities]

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
        view = ByChannel(
            *(_as_given(p, self._order) for p in self._again(conditions, responses)[1])
        )
        return take(view, 0) if self.assets is None else view

    def _again(self, x: Any, y: Any) -> tuple[Stack, ByChannel, Stack]:
        if self.assets is None:
            return self._replay(None, None if x is None else [x], [y])
        return self._replay(self.assets, x, y)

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
        columns["status"] = pl.Series(_STATUS_NAMES.tolist()).gather(self._codes[given])
        columns["priority"] = pl.Series(PRIORITIES).gather(self._priorities[given])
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


def _as_given(values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """An array of (assets, rows, ...) in the order in which the rows were given."""
    if order is None:
        return values
    return values[np.arange(len(order))[:, None], np.argsort(order, axis=1)]


def sibling_rule(fitted: Fitted) -> siblings.Rule:
    """What makes events shared in this fleet."""
    intervals = fitted.models.clock.interval
    interval = np.median(intervals[intervals > 0]) if (intervals > 0).any() else np.nan
    return siblings.Rule(fitted.assets, fitted.options.event_gap, float(interval))


def _figures(fitted: Fitted, table: EventTable) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's figures of a `Blame`, at the events' peaks and in their quoted rows."""
    count, apart = len(table.peaks.row), np.flatnonzero(table.quoted.row != table.peaks.row)
    assets = np.append(table.spans.asset, table.spans.asset[apart])
    rows = join([table.peaks, take(table.quoted, apart)])
    shares, expected, *sizes = queries.diagnose(fitted, assets, rows)
    turns = coding.turns(fitted.models.profile.follows[assets], rows.conditions)
    figures = np.stack([shares, expected + turns, rows.responses + turns, *sizes], axis=-1)
    return figures[:count], put_back(figures[:count], apart, figures[count:])


def _events(fitted: Fitted, before: Stream, outcome: Outcome, named: bool) -> list[Event]:
    followed, channels = outcome.followed, fitted.columns.responses.names
    table, still_open, after = followed.events, followed.still_open, followed.stream
    names, assets = fitted.assets if named else [None], table.spans.asset
    figures = _figures(fitted, table)
    alike = naming.resembled(take(fitted.signatures, assets), table.likeness, table.spans.alarms)
    faults = [*fitted.faults, None]
    elsewhere = take(before.open, ~np.isin(before.open.spans.asset, outcome.given.assets))
    shared = siblings.shared_by(table, before.closed, elsewhere, sibling_rule(fitted))
    known = fitted.constant, fitted.options.ways(channels), fitted.hard_limits
    added = [chart.name for chart in charts_of(fitted.model.config)]
    context, seen = Context(names, channels, *known, added), after.rows
    more = {"resembles": [faults[at] for at in alike], "shared_by": shared}
    left = prognosis.time_left(table.spans, after.courses, seen, channels, fitted.hard_limits)
    found = describe(table, still_open, figures, context, time_left=left, **more)  # type: ignore[arg-type]
    if len(after.behaviour.asset):
        # So that `accept` can take an event that `score` found, which no stream holds.
        records = behaviour.records(take(table, still_open), after.behaviour, fitted.cluster_means)
        for event, asset in zip(found, assets.tolist(), strict=True):
            object.__setattr__(event, "_record", records.get((asset, event.start)))
    stuck = followed.stuck
    found += describe_stuck(stuck, followed.still_stuck, names, channels)
    keys = [
        np.append(*pair)
        for pair in (
            (0 * assets - 1, stuck.channel),
            (table.spans.start, stuck.start),
            (assets, stuck.asset),
        )
    ]
    return [found[at] for at in np.lexsort(keys)]


def _replay(
    fitted: Fitted, before: Stream, outcome: Outcome, names: tuple[str, ...] | None, *given: Any
) -> tuple[Stack, ByChannel, Stack]:
    """The readings, their channels' view and the conditions, in the order of scoring."""
    keyed = [{str(k): v for k, v in p.items()} if isinstance(p, Mapping) else p for p in given]
    _, (x, y) = by_asset(names, *keyed)
    again, _ = rows.read(x, y, fitted.columns, None)
    if not np.array_equal(again.lengths, lengths := outcome.given.lengths):
        raise InputError(
            f"These are {again.lengths.sum()} rows, and the result has {lengths.sum()}, or "
            "other assets'. Pass the data that gave it."
        )
    again = rows.sort(again, outcome.order)
    again = replace(outcome.given, conditions=again.conditions, responses=again.responses)
    view, readings = queries.by_channel(
        fitted, before.state, scoring.take_in(fitted, before, again).batch
    )
    channels, one = fitted.columns.responses, Scale(*np.array([0.0, 1.0, 0.0]))
    pairs = zip(again.responses, readings, strict=True)
    shown = [preprocessing.in_units(channels, one, y, coded[: len(y)]) for y, coded in pairs]
    return shown, view, again.conditions


def assemble(fitted: Fitted, before: Stream, outcome: Outcome) -> Result:
    """A fleet's result. Assets with fewer rows than others are padded with missing ones."""
    assets, order = outcome.given.assets, outcome.order
    verdicts = np.moveaxis(_as_given(outcome.verdicts, order), -1, 0)
    distance, score, trend, status, priority = verdicts
    time = None if outcome.given.time is None else padded(outcome.given.time, outcome.given.lengths)
    whole = len(assets) == len(fitted.assets) and (np.diff(assets) == 1).all()
    return Result(
        distance=distance,
        score=score,
        trend=trend,
        alarm=status == Status.ALARM,
        limit=fitted.bounds.limit[assets],
        trend_limit=fitted.bounds.trend_limit[assets],
        first_row=before.rows[assets],
        time=None if time is None else _as_given(time, order),
        _codes=status.astype(np.int8),
        _priorities=priority.astype(np.int8),
        _lengths=outcome.given.lengths,
        assets=fitted.assets if whole else tuple(fitted.assets[asset] for asset in assets),
        _order=order,
        _describe=partial(_events, fitted, before, outcome),
        _replay=partial(_replay, fitted, before, outcome),
    )
