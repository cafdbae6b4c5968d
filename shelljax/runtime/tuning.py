"""Weight learning for each asset, by column name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from jaxtyping import Float

from shelljax.errors import InputError, quoted
from shelljax.model import learning
from shelljax.runtime import fitting
from shelljax.runtime.bank import take
from shelljax.runtime.inputs import Batch, Columns, Stack
from shelljax.runtime.options import Options, require
from shelljax.runtime.placement import Placement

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


def applied(options: Options, found: Learning | None) -> Options:
    """The options with an asset's learned weights, if it has any."""
    if found is None:
        return options
    return replace(options, channel_weights=found.channels, condition_weights=found.conditions)


def check_columns(learned: list[Learning | None], columns: tuple[Columns, Columns]) -> None:
    """Refuse a history that lacks a column which weights were learned for."""
    for found in filter(None, learned):
        pairs = zip((found.conditions, found.channels), columns, strict=True)
        if lacking := [name for named, part in pairs for name in named.keys() - part.names]:
            raise InputError(
                f"Weights were learned for {quoted(sorted(lacking))}, which this history lacks. "
                "For other columns, start a new Monitor or Fleet."
            )


@cache
def _learner(rounds: int, steps: int) -> Callable[..., learning.Learned]:
    return partial(learning.learn, rounds=rounds, steps=steps)


def learn(
    options: dict[str, Options],
    placement: Placement,
    columns: tuple[Columns, Columns],
    batch: Batch,
    faulty: Stack | None,
    *,
    rounds: int,
    steps: int,
    learning_rate: float,
) -> dict[str, Learning]:
    """Learn the weights of the batch's assets, each starting from its own options."""
    require("rounds", rounds, 1, 100, whole=True)
    require("steps", steps, 1, 10**5, whole=True)
    require("learning_rate", learning_rate, 1e-6, 10)
    histories, starts, labels = fitting.histories(batch), list(options.values()), []
    for member, (name, history) in enumerate(zip(options, histories, strict=True)):
        kept = history.kept & np.isfinite(history.conditions).all(axis=1)
        marked = np.zeros(kept.sum(), bool) if faulty is None else faulty[member][kept]
        healthy, faults = (~marked).sum(), marked.sum()
        if healthy < _FEWEST_HEALTHY or (faulty is not None and faults < _FEWEST_FAULTY):
            whose = f" for asset {name!r}" if len(options) > 1 else ""
            raise InputError(
                f"Learning weights needs {_FEWEST_HEALTHY} healthy rows and, with faulty=, "
                f"{_FEWEST_FAULTY} faulty ones. There are {healthy} and {faults}{whose}."
            )
        labels.append(marked)

    def prepared(member: int, rows: int) -> tuple[tuple[Any, ...], None]:
        arguments, _ = fitting.prepare(starts[member], columns, histories[member], rows)
        marks = None if faulty is None else np.pad(labels[member], (0, rows - len(labels[member])))
        return (*arguments, marks, np.float32(learning_rate)), None

    learned, _ = fitting.in_batches(
        starts[0], placement, histories, prepared, _learner(rounds, steps)
    )

    def named(member: int) -> Learning:
        weights, *losses = take(learned, member)
        return Learning(
            dict(zip(columns[1].names, weights.channels.tolist(), strict=True)),
            dict(zip(columns[0].names, weights.conditions.tolist(), strict=True)),
            *losses,
        )

    return {name: named(member) for member, name in enumerate(options)}
