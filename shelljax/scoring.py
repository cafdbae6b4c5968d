"""The way of a batch of rows: read them, score them, and follow their events."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shelljax.engine import scoring
from shelljax.engine.fitted import Fitted
from shelljax.errors import warn
from shelljax.events import tracking
from shelljax.model.monitor import Status
from shelljax.prepare import coding, intake, rows
from shelljax.values.batch import Batch, Names, Stack
from shelljax.values.stacks import join, take
from shelljax.values.state import Behaviour, EventTable, Stream, Stuck

_LATE = "Some rows are older than the ones before them. They are judged as they come."


class Outcome(NamedTuple):
    """A batch's verdicts and events.

    Attributes:
        given: The batch without its values, in the order in which it was scored.
        order: Which of the user's rows is at each place, if they were sorted.
        verdicts: The distance, score, trend and status, as (members, rows, 4).
        recent: The behaviour of the events that are open after it.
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


def take_in(fitted: Fitted, stream: Stream, batch: Batch, read_as: Names) -> intake.Intake:
    """The rows as the model takes them, if they continue this stream."""
    muted = np.array(fitted.options.by_column("mute", fitted.columns.responses.names, 0), bool)
    setting = intake.Setting(fitted.columns, fitted.models, fitted.bounds, ~muted)
    return intake.take_in(setting, batch, read_as, stream)


def apart(fitted: Fitted, batch: Batch, read_as: Names, *, quiet: bool = False) -> Batch:
    """The same for rows that have no past, and in which no sensor is taken for stuck."""
    stream = tracking.start(None, len(fitted.assets), fitted.columns)  # type: ignore[arg-type]
    nothing = np.zeros(len(fitted.columns.responses.names), bool)
    setting = intake.Setting(fitted.columns, fitted.models, fitted.bounds, nothing)
    taken = intake.take_in(setting, batch, read_as, stream)
    for warning in () if quiet else taken.warnings:
        warn(warning)
    return taken.batch


def afresh(fitted: Fitted, batch: Batch, read_as: Names) -> Batch:
    """The same for rows that start a stream of their own."""
    stream = tracking.start(None, len(fitted.assets), fitted.columns)  # type: ignore[arg-type]
    return take_in(fitted, stream, rows.sort(batch, rows.in_time_order(batch)), read_as).batch


def at_points(fitted: Fitted, assets: np.ndarray, points: Stack, read_as: Names) -> Stack:
    """Conditions alone, as these assets' models take them. A counter is given by its rate."""
    names, coded = fitted.columns.conditions, []
    if not names.modes and not names.angles:
        return points
    for asset, x in zip(assets, points, strict=True):
        habits = take(fitted.models.habits, np.array([asset]))
        own, _, warnings = intake.coded(names, read_as, x[None], habits)
        coded.append(own[0])
        for warning in warnings:
            warn(warning)
    return coded


def turn(fitted: Fitted, assets: np.ndarray, conditions: Stack, responses: Stack) -> None:
    """Add to the model's responses, in place, any direction that they turn with."""
    if fitted.columns.responses.angles:
        for asset, x, y in zip(assets, conditions, responses, strict=True):
            habits = take(fitted.models.habits, np.array([asset]))
            y[None, : len(x)] += coding.turned(fitted.columns, x[None], habits)


def score(
    fitted: Fitted, before: Stream, given: Batch, read_as: Names, as_they_come: bool
) -> tuple[Stream, Outcome]:
    """The stream after these rows, and what became of them."""
    order = rows.in_time_order(given)
    if order is not None:
        warn(_LATE if as_they_come else rows.SORTED)
        order = None if as_they_come else order
    given = rows.sort(given, order)
    taken = take_in(fitted, before, given, read_as)
    for warning in taken.warnings:
        warn(warning)
    state, verdicts = scoring.score(fitted, before.state, taken.batch, before.open.spans.asset)
    rules = tracking.Rules(fitted.options.event_gap, fitted.bounds.ranges, fitted.models)
    after, *events = tracking.follow(before, state, taken.batch, verdicts, rules)

    strange = taken.strange & (verdicts.status == Status.MISSING)
    status = np.where(strange, np.int8(Status.UNFAMILIAR), verdicts.status)
    shown = np.stack([*verdicts[:3], status], axis=-1)
    last, lengths = taken.latest.verdict.copy(), given.lengths
    if taken.copies.any():
        places = np.where(taken.copies, 0, 1 + np.arange(shown.shape[1]))
        both = np.concatenate([last[given.assets, None], shown], axis=1)
        shown = np.take_along_axis(both, np.maximum.accumulate(places, axis=1)[..., None], axis=1)
    heard = np.flatnonzero(lengths)
    last[given.assets[heard]] = shown[heard, lengths[heard] - 1]
    others = take(before.stuck, ~np.isin(before.stuck.asset, given.assets))
    stuck = join([others, take(taken.stuck, taken.still_stuck)])
    after = after._replace(latest=taken.latest._replace(verdict=last), stuck=stuck)
    bare = replace(given, conditions=[], responses=[], resident=(None, None))
    found = *events, taken.stuck, taken.still_stuck, after.behaviour
    return after, Outcome(bare, lengths, order, shown, *found)  # type: ignore[arg-type]
