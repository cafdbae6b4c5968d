"""What a fleet keeps: its models, and its stream. Arrays have a first axis over the assets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from shelljax.model import monitor
from shelljax.values.clock import Clock
from shelljax.values.scale import Scale


class Models(NamedTuple):
    """The pure models, the units of their conditions and responses, and their clocks."""

    model: monitor.Model
    conditions: Scale
    responses: Scale
    clock: Clock


class Bounds(NamedTuple):
    """What the host reads of each model. From `centre` on they are by channel, in its units.

    `ranges` are those of the conditions.
    `grid` is the finest decimal grid that would add to the noise, and `rounding` the error
    noticed so far.
    """

    fitted: np.ndarray
    limit: np.ndarray
    trend_limit: np.ndarray
    ranges: np.ndarray
    centre: np.ndarray
    span: np.ndarray
    grid: np.ndarray
    rounding: np.ndarray


@dataclass(frozen=True)
class Learning:
    """What `learn_weights` found.

    Attributes:
        channels: The weights by name, with a root mean square of 1.
        conditions: Likewise.
        training_loss: The loss at each step of each round.
        held_out_loss: The same on rows kept apart, which chose each round's best step.
    """

    channels: dict[str, float]
    conditions: dict[str, float]
    training_loss: Float[np.ndarray, "rounds steps"]
    held_out_loss: Float[np.ndarray, "rounds steps"]


class Peaks(NamedTuple):
    """The worst rows of events: where and when, the scores, the readings, and the evidence.

    `excess` is NaN on channels that belong to other events, and `view` says which view it is.
    """

    row: np.ndarray
    time: np.ndarray
    score: np.ndarray
    trend: np.ndarray
    severity: np.ndarray
    conditions: np.ndarray
    responses: np.ndarray
    expected: np.ndarray
    evidence: np.ndarray
    excess: np.ndarray
    view: np.ndarray


class Spans(NamedTuple):
    """Where events lie. Rows count from the start of each asset's stream."""

    asset: np.ndarray
    start: np.ndarray
    start_time: np.ndarray
    sudden: np.ndarray
    end: np.ndarray
    end_time: np.ndarray
    alarms: np.ndarray


class Causes(NamedTuple):
    """What it takes to tell an event from the next. Counts are of judged rows.

    Attributes:
        owned: The channels that have been at fault in it.
        beside: Those that were at fault during its alarms, in other events.
        opener: The first that it owns, or -1.
        lasting: Whether an average has been over its limit, and not only single rows.
        age: Rows since it opened.
        idle: Rows since its last alarm.
        quiet: How far it has come towards closing, in `causes.TICKS` to the row.
        excess: Each channel's sum over its alarms.
        shown: The count, sum and sum of squares of the conditions at which it showed.
    """

    owned: np.ndarray
    beside: np.ndarray
    opener: np.ndarray
    lasting: np.ndarray
    age: np.ndarray
    idle: np.ndarray
    quiet: np.ndarray
    excess: np.ndarray
    shown: np.ndarray


class EventTable(NamedTuple):
    """Events, each with its peak and its cause. The first axis runs over the events."""

    spans: Spans
    peaks: Peaks
    causes: Causes


class Behaviour(NamedTuple):
    """The latest residuals near each cluster, for the open events that can be accepted.

    `asset` and `start` name the event. `sums` is (events, clusters, channels), in model units.
    """

    asset: np.ndarray
    start: np.ndarray
    counts: np.ndarray
    sums: np.ndarray


class Stream(NamedTuple):
    """Everything that `update` changes: the pure state, the rows seen, and the open events."""

    state: monitor.State
    rows: np.ndarray
    last_time: np.ndarray
    open: EventTable
    behaviour: Behaviour


class Details(NamedTuple):
    """The channels of the judged rows that an event may need, in the batch's order."""

    member: np.ndarray
    row: np.ndarray
    cluster: np.ndarray
    expected: np.ndarray
    evidence: np.ndarray
    excess: np.ndarray
    view: np.ndarray
    shows: np.ndarray
    lasts: np.ndarray


class Verdicts(NamedTuple):
    """What the model made of a batch, as (members, rows). `severity` is NaN where not judged."""

    distance: np.ndarray
    score: np.ndarray
    trend: np.ndarray
    severity: np.ndarray
    status: np.ndarray
    sudden: np.ndarray
    details: Details
