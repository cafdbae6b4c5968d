"""What a fleet keeps: its models, and its stream. Arrays have a first axis over the assets."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from shelljax._signatures import without_private_fields
from shelljax.model import monitor
from shelljax.model.diagnosis.faults import SUMS
from shelljax.values.batch import NO_TIME, Columns
from shelljax.values.clock import Clock
from shelljax.values.scale import Scale

ADVISORY, CRITICAL = np.int8(monitor.Priority.ADVISORY), np.int8(monitor.Priority.CRITICAL)


class Spells(NamedTuple):
    """Spells of a history that were left out, as (assets, spells). Padding has no `rows`."""

    start: np.ndarray
    rows: np.ndarray
    start_time: np.ndarray
    end_time: np.ndarray
    channel: np.ndarray
    stuck: np.ndarray


class Trial(NamedTuple):
    """How the last 40 % of a history was predicted from the rest. Without a trial it has no rows.

    Attributes:
        outside: The share of its rows that lay further off than all but 1 % of the earlier ones.
        errors: Each channel's root mean square error on the earlier rows, and on those.
        drives: The share of the other channels' residuals that each channel's would explain.
    """

    rows: np.ndarray
    outside: np.ndarray
    errors: np.ndarray
    drives: np.ndarray

    @classmethod
    def none(cls, channels: int, *assets: int) -> "Trial":
        """No trial."""
        cells = np.zeros((*assets, channels))
        return cls(np.zeros(assets, np.int64), np.zeros(assets), np.stack([cells] * 2, -1), cells)


class Profile(NamedTuple):
    """What a history says of its columns. The arrays from `heading` to `extent` are by channel.

    Attributes:
        modes: Which of the model's own conditions stand for a mode that the asset has been in.
        heading: The direction about which an angle is unwrapped.
        follows: The first of the two conditions of the angle that it turns with, or -1.
        usual_repeats: How often a reading has repeated in a row. Further repeats are not scored.
        most_repeats: Beyond this many the sensor is stuck.
        rests: Two readings, or NaN, at which it may stay for any time.
        extent: Its least and its greatest reading.
        own_rows: If the model was borrowed from sisters, the rows that corrected it, or else 0.
    """

    modes: np.ndarray
    heading: np.ndarray
    follows: np.ndarray
    usual_repeats: np.ndarray
    most_repeats: np.ndarray
    rests: np.ndarray
    extent: np.ndarray
    spells: Spells
    own_rows: np.ndarray
    trial: Trial


class Models(NamedTuple):
    """The pure models, the units of their conditions and responses, their clocks and profiles."""

    model: monitor.Model
    conditions: Scale
    responses: Scale
    clock: Clock
    profile: Profile


class Bounds(NamedTuple):
    """What the host reads of each model. `ranges` are those of its conditions."""

    fitted: np.ndarray
    limit: np.ndarray
    trend_limit: np.ndarray
    ranges: np.ndarray


class View(NamedTuple):
    """One of a `Focus`'s views, with its weights by name."""

    channels: dict[str, float]
    smoothing: float
    lead: float


class Fault(NamedTuple):
    """A known fault's signature, and the standardized residuals that it was learned from."""

    signature: Float[np.ndarray, "axes channels"]
    examples: Float[np.ndarray, "rows channels"]


@without_private_fields
@dataclass(frozen=True)
class Learning:
    """What `learn_weights` found.

    Attributes:
        channels: The weights by name, with a root mean square of 1.
        conditions: Likewise.
        training_loss: The loss at each step of each round.
        held_out_loss: The same on rows kept apart, which chose each round's best step.
        status: "learned" if these are now the general detector's weights. From labelled faults,
            "added" if they stand beside it. If the rows kept apart did not support them, "averaged"
            where a short average was added, or else "no gain". In a fleet, also "too few rows" or
            "too few labels".
    """

    channels: dict[str, float]
    conditions: dict[str, float]
    training_loss: Float[np.ndarray, "rounds steps"]
    held_out_loss: Float[np.ndarray, "rounds steps"]
    status: str = "learned"
    # What a fit takes: any learned weights of channels and conditions, and the views beside them.
    _general: tuple[dict[str, float], dict[str, float]] | None = field(default=None, repr=False)
    _views: tuple[View, ...] = field(default=(), repr=False)


class Peaks(NamedTuple):
    """The worst rows of events: where and when, the scores, the readings, and the evidence.

    `excess` is NaN on channels that belong to other events, and `chart` says which chart it is on.
    `priority` is each channel's own, and 0 on those of other events.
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
    chart: np.ndarray
    priority: np.ndarray


class Spans(NamedTuple):
    """Where events lie. Rows count from the start of each asset's stream.

    `sudden` and `impossible` say what kind of reading opened each.
    """

    asset: np.ndarray
    start: np.ndarray
    start_time: np.ndarray
    sudden: np.ndarray
    end: np.ndarray
    end_time: np.ndarray
    alarms: np.ndarray
    impossible: np.ndarray


class Causes(NamedTuple):
    """What it takes to tell an event from the next. Counts are of scored rows.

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


class Announcements(NamedTuple):
    """Each event's opening and then its escalations, as (events, most). Padding has priority 0."""

    row: np.ndarray
    time: np.ndarray
    priority: np.ndarray
    channel: np.ndarray


class EventTable(NamedTuple):
    """Events, each with its peak and its cause. The first axis runs over the events.

    `likeness` holds what their alarms have shown of each known fault. `quoted` is the peak, unless
    the first channel is not at fault there. Then it is the worst row in which that is. Past
    advisory, it is the row with the highest score.
    """

    spans: Spans
    peaks: Peaks
    causes: Causes
    likeness: Float[np.ndarray, "events faults sums"]
    announcements: Announcements
    quoted: Peaks


MARKS = 5


class Traces(NamedTuple):
    """What is remembered of events, for their assets' siblings and for the user's verdicts.

    `marks` are the channels that stand out, counted from 1 and signed, and padded with 0.
    """

    asset: np.ndarray
    start: np.ndarray
    end: np.ndarray
    start_time: np.ndarray
    end_time: np.ndarray
    marks: np.ndarray

    @classmethod
    def none(cls) -> "Traces":
        """No event."""
        rows, times = np.zeros(0, np.int64), np.full(0, NO_TIME)
        return cls(rows, rows, rows, times, times, np.zeros((0, MARKS), np.int32))


class Behaviour(NamedTuple):
    """The latest residuals near each cluster, for the open events that can be accepted.

    `asset` and `start` name the event. `sums` is (events, clusters, channels), in model units.
    """

    asset: np.ndarray
    start: np.ndarray
    counts: np.ndarray
    sums: np.ndarray


class Courses(NamedTuple):
    """How each channel has gone in an open event, which `asset` and `start` name.

    `averages` is the memory of `events/steps.py`, and `periods` that of `events/prognosis.py`.
    """

    asset: np.ndarray
    start: np.ndarray
    channel: np.ndarray
    averages: np.ndarray
    periods: np.ndarray

    @classmethod
    def none(cls) -> "Courses":
        """No channel."""
        rows = np.zeros(0, np.int64)
        return cls(rows, rows, rows, np.zeros((0, 10)), np.zeros((0, 0, 5)))


class Stuck(NamedTuple):
    """Events of sensors that repeat one `reading`. The first axis runs over the events."""

    asset: np.ndarray
    channel: np.ndarray
    start: np.ndarray
    start_time: np.ndarray
    end: np.ndarray
    end_time: np.ndarray
    reading: np.ndarray

    @classmethod
    def none(cls) -> "Stuck":
        """No event."""
        rows, times = np.zeros(0, np.int64), np.full(0, NO_TIME)
        return cls(rows, rows, rows, times, rows, times, np.zeros(0))


class Latest(NamedTuple):
    """What it takes of each asset's past to time its next row.

    Attributes:
        row: The last conditions and responses, as they were given.
        time: Their time.
        verdict: Their distance, score, trend, status and priority. A copy of the row gets them too.
        odd_steps: How many rows have come too late, or if negative too soon, one after another.
    """

    row: np.ndarray
    time: np.ndarray
    verdict: np.ndarray
    odd_steps: np.ndarray

    @classmethod
    def blank(cls, assets: int, columns: Columns) -> "Latest":
        """Nothing has been read."""
        row = np.full((assets, sum(len(part.names) for part in columns)), np.nan)
        verdict = np.full((assets, 5), np.nan, np.float32)
        return cls(row, np.full(assets, NO_TIME), verdict, np.zeros(assets, np.int64))


class Stream(NamedTuple):
    """Everything that `update` changes: the pure state, the rows seen, and the open events.

    `misfit` has the shares of each asset's recent rows that were unfamiliar, and advisory alarms.
    """

    state: monitor.State
    rows: np.ndarray
    last_time: np.ndarray
    open: EventTable
    behaviour: Behaviour
    latest: Latest
    stuck: Stuck
    closed: Traces
    courses: Courses
    misfit: np.ndarray


class Details(NamedTuple):
    """The channels of the scored rows that an event may need, in the batch's order.

    `conditions` and `responses` are the model's own, in the users' units. `priority` is each
    channel's own, and `rising` is as in `model/priorities.py`. The rest is from the diagnosis.
    """

    member: np.ndarray
    row: np.ndarray
    conditions: np.ndarray
    responses: np.ndarray
    cluster: np.ndarray
    expected: np.ndarray
    evidence: np.ndarray
    excess: np.ndarray
    adjusted: np.ndarray
    chart: np.ndarray
    shows: np.ndarray
    lasts: np.ndarray
    rising: np.ndarray
    priority: np.ndarray
    likeness: np.ndarray

    @classmethod
    def none(cls, columns: Columns, faults: int) -> "Details":
        """No row."""
        rows, y = np.zeros(0, int), np.zeros((0, len(columns.responses.names)), np.float32)
        x, flags = np.zeros((0, len(columns.conditions.sources))), y > 0
        codes, sums = y.astype(np.int8), np.zeros((0, faults, SUMS))
        return cls(rows, rows, x, y, rows, y, y, y, y, codes, flags, flags, flags, codes, sums)


class Verdicts(NamedTuple):
    """What the model made of a batch, as (members, rows). `severity` is NaN where not scored.

    Attributes:
        strange: The member, row and condition wherever the history has never been.
        stuck: The member, row and channel of each stuck reading.
        steps: For each member and channel, the step of any coarse rounding, in the model's units.
    """

    distance: np.ndarray
    score: np.ndarray
    trend: np.ndarray
    severity: np.ndarray
    status: np.ndarray
    priority: np.ndarray
    sudden: np.ndarray
    details: Details
    strange: np.ndarray
    stuck: np.ndarray
    steps: np.ndarray
