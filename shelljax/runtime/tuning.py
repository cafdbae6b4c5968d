"""Weight learning for one asset, by column name."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from shelljax.errors import InputError
from shelljax.model import learning
from shelljax.runtime import fitting, inputs
from shelljax.runtime.inputs import Columns
from shelljax.runtime.options import require
from shelljax.runtime.roster import Roster

KEY = "shelljax.learning"
_FEWEST_HEALTHY, _FEWEST_FAULTY = 100, 10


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


def from_notes(options: dict[str, Any], notes: list[Any]) -> Learning:
    """The record of a learning, from a monitor's options and the curves in its metadata."""
    return Learning(
        options["channel_weights"],
        options["condition_weights"],
        np.array(notes[0]),
        np.array(notes[1]),
    )


def columns(fleet: Roster) -> tuple[Columns, Columns] | None:
    """The fitted columns, if there has been a fit."""
    return None if fleet._fitted is None else fleet._fitted.bank.columns


def learn(
    fleet: Roster,
    conditions: Any,
    responses: Any,
    faulty: Any,
    rounds: int,
    steps: int,
    rate: float,
) -> tuple[dict[str, Any], list[Any]]:
    """The two weight options for a fleet of one, and the loss curves as lists."""
    require("rounds", rounds, 1, 100, whole=True)
    require("steps", steps, 1, 10**5, whole=True)
    require("learning_rate", rate, 1e-6, 10)
    options = fleet._options
    batch, named = inputs.batch(
        conditions, responses, None, None, columns(fleet), options.off_below
    )
    (history,) = fitting.histories(batch)
    kept = history.kept & np.isfinite(history.conditions).all(axis=1)
    marks = inputs.per_row(faulty, "faulty", batch.lengths, "bool")
    marked = np.zeros(kept.sum(), bool) if marks is None else marks[0][kept]
    if (~marked).sum() < _FEWEST_HEALTHY or (marks is not None and marked.sum() < _FEWEST_FAULTY):
        raise InputError(
            f"Learning weights needs {_FEWEST_HEALTHY} healthy rows and, with faulty=, "
            f"{_FEWEST_FAULTY} faulty ones. There are {(~marked).sum()} and {marked.sum()}."
        )
    rows = fitting.bucket(len(marked))
    config, x, y, *_ = fitting.prepare(options, named, history, rows)
    labels = None if marks is None else np.pad(marked, (0, rows - len(marked)))
    learned = jax.device_get(learning.learn(config, x, y, labels, np.float32(rate), rounds, steps))
    weights = {
        "channel_weights": dict(
            zip(named[1].names, learned.weights.channels.tolist(), strict=True)
        ),
        "condition_weights": dict(
            zip(named[0].names, learned.weights.conditions.tolist(), strict=True)
        ),
    }
    return weights, [learned.training_loss.tolist(), learned.held_out_loss.tolist()]
