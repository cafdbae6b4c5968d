"""The way of a batch of rows: time them, score them, and follow their events."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shelljax.api.events import staleness, stuck, tracking
from shelljax.api.events.escalating import Rules
from shelljax.api.prepare import intake, rows
from shelljax.engine import preprocessing, scoring
from shelljax.engine.fitted import Fitted
from shelljax.errors import listing, quoted, warn
from shelljax.model.preprocess.rounding import SURE
from shelljax.values.batch import Batch, Names
from shelljax.values.stacks import join, take
from shelljax.values.state import EventTable, Stream, Stuck, Verdicts

_LATE = "Some rows are older than the ones before them. They are scored as they come."


class Followed(NamedTuple):
    """The stream after a batch, and the events that were open during it."""

    stream: Stream
    events: EventTable
    still_open: np.ndarray
    stuck: Stuck
    still_stuck: np.ndarray


class Outcome:
    """A batch's verdicts. Its alarms are grouped into events only once those are asked for.

    Attributes:
        given: The batch without its values, in the order in which it was scored.
        order: Which of the user's rows is at each place, if they were sorted.
        verdicts: The distance, score, trend, status and priority, as (members, rows, 5).
    """

    def __init__(
        self,
        given: Batch,
        order: np.ndarray | None,
        verdicts: np.ndarray,
        follow: Callable[[], Followed],
    ) -> None:
        self.given, self.order, self.verdicts = given, order, verdicts
        self._followed: Followed | Callable[[], Followed] = follow

    @property
    def followed(self) -> Followed:
        """The events. Finding them lets go of the details of the flagged rows."""
        found = self._followed
        self._followed = found = found() if callable(found) else found
        return found


def take_in(fitted: Fitted, stream: Stream | None, batch: Batch) -> intake.Intake:
    """The rows as the pure model takes them, if they continue this stream or start their own."""
    stream = stream or tracking.start(None, len(fitted.assets), fitted.columns)  # type: ignore[arg-type]
    taken = intake.take_in(batch, fitted.models.clock.interval, stream)
    if not any(part.counters for part in fitted.columns):
        return taken
    batch = taken.batch
    pace = np.ones(taken.copies.shape) if batch.pace is None else batch.pace
    given = zip(batch.conditions, batch.responses, pace, strict=True)
    x = [preprocessing.with_totals(fitted.columns, x, y, own[: len(y)]) for x, y, own in given]
    return taken._replace(batch=replace(batch, conditions=x))


def apart(fitted: Fitted, batch: Batch, read_as: Names, *, quiet: bool = False) -> Batch:
    """The same for rows that have no past, with their warnings given."""
    taken = take_in(fitted, None, batch)
    if not quiet:
        for warning in taken.warnings:
            warn(warning)
        warn_of_new_modes(fitted, batch, read_as)
    return taken.batch


def warn_of_new_modes(fitted: Fitted, batch: Batch, read_as: Names) -> None:
    """Name the modes of the running rows that their asset's history never had."""
    sources, visited = fitted.columns.conditions.sources, fitted.models.profile.modes
    for name, labels in read_as.modes:
        at, codes = read_as.names.index(name), set()
        for member, (asset, x) in enumerate(zip(batch.assets, batch.conditions, strict=True)):
            own = x[:, at] if batch.running is None else x[batch.running[member], at]
            codes |= {
                *own[~np.isin(own, np.flatnonzero(visited[asset, sources == at])) & (own >= 0)]
            }
        if codes:
            new = quoted(labels[int(code)] for code in sorted(codes))
            warn(
                f"The history never had {name!r} at {new}, "
                "so those rows are 'unfamiliar'. To score them, fit again with some."
            )


def _warn_of_findings(
    fitted: Fitted, before: Stream, batch: Batch, read_as: Names, verdicts: Verdicts
) -> None:
    """Put into words what the preprocessing found."""
    inputs, channels = fitted.columns
    if len(verdicts.strange):
        warn_of_new_modes(fitted, batch, read_as)
        moved = {inputs.names[at] for at in inputs.sources[verdicts.strange[:, 2]]} - dict(
            inputs.modes
        ).keys()
        if moved:
            warn(
                f"Constant in the history, and now at another value: {quoted(sorted(moved))}. "
                "Those rows are 'unfamiliar'. To score them, fit again with some."
            )
    if verdicts.steps.any():
        evidence = fitted.fetch(before.state.preprocess.sensors).rounding.evidence[batch.assets]
        member, channel = np.nonzero((verdicts.steps > 0) & (evidence < SURE))
        steps = (
            verdicts.steps[member, channel]
            * fitted.models.responses.spread[batch.assets[member], channel]
        )
        grids = zip(channel, 10.0 ** np.round(np.log10(steps)), strict=True)
        if told := listing({f"{channels.names[at]!r} (to {step:g})": 0 for at, step in grids}):
            warn(
                f"Rounded more coarsely than in the history: {told}. "
                "The rounding is now treated as noise."
            )


def score(
    fitted: Fitted,
    before: Stream,
    given: Batch,
    read_as: Names,
    *,
    sort: bool = True,
    quiet: bool = False,
) -> Outcome:
    """What becomes of these rows, if they continue the stream.

    A live feed is not sorted, since its verdicts must not hang on how its rows are batched.
    """
    order = rows.in_time_order(given)
    if order is not None and not quiet:
        warn(rows.SORTED if sort else _LATE)
    order = order if sort else None
    given = rows.sort(given, order)
    batch, copies, latest, warnings = take_in(fitted, before, given)
    for warning in () if quiet else warnings:
        warn(warning)
    state, verdicts = scoring.score(fitted, before, batch)
    if not quiet:
        _warn_of_findings(fitted, before, given, read_as, verdicts)
    pinned, still_stuck = stuck.follow(before, given, verdicts.stuck)

    shown = np.stack([*verdicts[:3], verdicts.status, verdicts.priority], axis=-1)
    if copies.any():
        places = np.where(copies, 0, 1 + np.arange(shown.shape[1]))
        both = np.concatenate([latest.verdict[given.assets, None], shown], axis=1)
        shown = np.take_along_axis(both, np.maximum.accumulate(places, axis=1)[..., None], axis=1)
    last, heard = latest.verdict.copy(), np.flatnonzero(given.lengths)
    last[given.assets[heard]] = shown[heard, given.lengths[heard] - 1]
    # The caller may change its arrays, or drop them, before the events are asked for.
    batch = batch.without_values()

    def follow() -> Followed:
        gap, ranges = fitted.options.event_gap, fitted.bounds.ranges
        rules = Rules(gap, ranges, fitted.models, fitted.hard_limits)
        after, events, still_open = tracking.follow(before, state, batch, verdicts, rules)
        misfit = staleness.follow(before.misfit, batch.assets, verdicts, fitted.history_rows)
        after = after._replace(latest=latest._replace(verdict=last), misfit=misfit)
        if len(pinned.asset):
            others = take(before.stuck, ~np.isin(before.stuck.asset, batch.assets))
            after = after._replace(stuck=join([others, take(pinned, still_stuck)]))
        return Followed(after, events, still_open, pinned, still_stuck)

    return Outcome(replace(batch, elapsed=None, pace=None), order, shown, follow)
