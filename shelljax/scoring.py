"""The way of a batch of rows: time them, score them, and follow their events."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shelljax.engine import preprocessing, scoring
from shelljax.engine.fitted import Fitted
from shelljax.errors import listing, quoted, warn
from shelljax.events import staleness, stuck, tracking
from shelljax.events.escalating import Rules
from shelljax.model.preprocess.rounding import SURE
from shelljax.prepare import intake, rows
from shelljax.values.batch import Batch, Names
from shelljax.values.stacks import join, take
from shelljax.values.state import Behaviour, Courses, EventTable, Stream, Stuck, Verdicts

_LATE = "Some rows are older than the ones before them. They are scored as they come."


class Outcome(NamedTuple):
    """A batch's verdicts and events.

    Attributes:
        given: The batch without its values, in the order in which it was scored.
        order: Which of the user's rows is at each place, if they were sorted.
        verdicts: The distance, score, trend, status and priority, as (members, rows, 5).
        recent: The behaviour of the events that are open after it.
        courses: The courses of their channels.
    """

    given: Batch
    lengths: np.ndarray
    order: np.ndarray | None
    verdicts: np.ndarray
    events: EventTable
    still_open: np.ndarray
    stuck: Stuck
    still_stuck: np.ndarray
    recent: Behaviour
    courses: Courses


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
    return taken._replace(batch=replace(batch, conditions=x, resident=(None, batch.resident[1])))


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
) -> tuple[Stream, Outcome]:
    """The stream after these rows, and what became of them.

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
    rules = Rules(fitted.options.event_gap, fitted.bounds.ranges, fitted.models, fitted.hard_limits)
    state, verdicts = scoring.score(fitted, before, batch)
    if not quiet:
        _warn_of_findings(fitted, before, given, read_as, verdicts)
    after, *events = tracking.follow(before, state, batch, verdicts, rules)
    pinned, still_stuck = stuck.follow(before, given, verdicts.stuck)

    shown = np.stack([*verdicts[:3], verdicts.status, verdicts.priority], axis=-1)
    last, lengths = latest.verdict.copy(), given.lengths
    if copies.any():
        places = np.where(copies, 0, 1 + np.arange(shown.shape[1]))
        both = np.concatenate([last[given.assets, None], shown], axis=1)
        shown = np.take_along_axis(both, np.maximum.accumulate(places, axis=1)[..., None], axis=1)
    heard = np.flatnonzero(lengths)
    last[given.assets[heard]] = shown[heard, lengths[heard] - 1]
    misfit = staleness.follow(before.misfit, given.assets, verdicts, fitted.history_rows)
    after = after._replace(latest=latest._replace(verdict=last), misfit=misfit)
    if len(pinned.asset):
        others = take(before.stuck, ~np.isin(before.stuck.asset, given.assets))
        after = after._replace(stuck=join([others, take(pinned, still_stuck)]))
    bare = replace(given, conditions=[], responses=[], resident=(None, None))
    found = *events, pinned, still_stuck, after.behaviour, after.courses
    return after, Outcome(bare, lengths, order, shown, *found)  # type: ignore[arg-type]
