"""What a fleet keeps: its models, and its stream. Arrays have a first axis over the assets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from shelljax.model import monitor
from shelljax.values.scale import Scale


class Models(NamedTuple):
    """The pure models, and the units of their conditions and responses."""

    model: monitor.Model
    conditions: Scale
    responses: Scale


class Bounds(NamedTuple):
    """What the host reads of each model. From `centre` on they are by channel, in its units.

    `grid` is the finest decimal grid that would add to the noise, and `rounding` the error
    noticed so far.
    """

    fitted: np.ndarray
    limit: np.ndarray
    trend_limit: np.ndarray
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
    """The worst rows of events: where and when, the scores, the readings, and the evidence."""

    row: np.ndarray
    time: np.ndarray
    score: np.ndarray
    trend: np.ndarray
    conditions: np.ndarray
    responses: np.ndarray
    evidence: np.ndarray


class Spans(NamedTuple):
    """Events, or pieces of them. Rows count from the start of each asset's stream."""

    asset: np.ndarray
    start: np.ndarray
    start_time: np.ndarray
    sudden: np.ndarray
    end: np.ndarray
    end_time: np.ndarray
    alarms: np.ndarray


class EventTable(NamedTuple):
    """Events, each with its peak. The first axis runs over the events."""

    spans: Spans
    peaks: Peaks


class Stream(NamedTuple):
    """Everything that `update` changes: the pure state, the rows seen, and the open events."""

    state: monitor.State
    rows: np.ndarray
    last_time: np.ndarray
    open: EventTable


class Verdicts(NamedTuple):
    """What the model made of a batch, as (members, rows).

    `evidence` has a line for each row that `peaks`, in the batch's order.
    """

    distance: np.ndarray
    score: np.ndarray
    trend: np.ndarray
    status: np.ndarray
    opens: np.ndarray
    peaks: np.ndarray
    closes: np.ndarray
    sudden: np.ndarray
    evidence: np.ndarray
