"""Weight learning for each asset, by column name."""

from functools import partial
from typing import Any

import numpy as np

from shelljax.engine import fitting
from shelljax.engine.devices import Devices
from shelljax.errors import InputError
from shelljax.model import learning
from shelljax.model._stages import Stages
from shelljax.options import Options, require
from shelljax.values.batch import Columns, History, Stack
from shelljax.values.stacks import take
from shelljax.values.state import Learning

_FEWEST_HEALTHY, _FEWEST_FAULTY = 100, 10


def _learn(*given: Any, rounds: int, steps: int) -> learning.Learned:
    return learning.learn(*given[:-1], rounds, steps, given[-1])


def learn(
    options: dict[str, Options],
    devices: Devices,
    columns: Columns,
    histories: list[History],
    faulty: Stack | None,
    rounds: int,
    steps: int,
    learning_rate: float,
) -> dict[str, Learning]:
    """Learn the weights of these assets, each starting from its own options."""
    require("rounds", rounds, 1, 100, whole=True)
    require("steps", steps, 1, 10**5, whole=True)
    require("learning_rate", learning_rate, 1e-6, 10)
    starts, labels = list(options.values()), []
    for member, (name, history) in enumerate(zip(options, histories, strict=True)):
        kept = history.kept & np.isfinite(history.conditions).all(axis=1)
        marked = np.zeros_like(kept) if faulty is None else faulty[member] & kept
        healthy, faults = (kept & ~marked).sum(), marked.sum()
        if healthy < _FEWEST_HEALTHY or (faulty is not None and faults < _FEWEST_FAULTY):
            whose = f" for asset {name!r}" if len(options) > 1 else ""
            raise InputError(
                f"Learning weights needs {_FEWEST_HEALTHY} healthy rows and, with faulty=, "
                f"{_FEWEST_FAULTY} faulty ones. There are {healthy} and {faults}{whose}."
            )
        labels.append(marked)

    unbudgeted = [start.adjusted({"false_events_per_year": None}) for start in starts]

    def prepared(member: int, rows: int) -> tuple[tuple[Any, ...], None]:
        (*arguments, elapsed), _ = fitting.arguments(
            unbudgeted[member], columns, histories[member], rows
        )
        marks = None if faulty is None else np.pad(labels[member], (0, rows - len(labels[member])))
        return (*arguments, marks, np.float32(learning_rate), elapsed), None

    def in_one_stage(stages: Stages, *given: Any) -> learning.Learned:
        return stages.light(partial(_learn, rounds=rounds, steps=steps), *given)

    learned, _ = fitting.in_batches(starts[0], devices, histories, prepared, in_one_stage)

    def named(member: int) -> Learning:
        weights, *losses = take(learned, member)
        sources = columns.conditions.sources
        conditions = np.sqrt(np.bincount(sources, weights.conditions**2) / np.bincount(sources))
        return Learning(
            dict(zip(columns.responses.names, weights.channels.tolist(), strict=True)),
            dict(zip(columns.conditions.names, conditions.tolist(), strict=True)),
            *losses,
        )

    return {name: named(member) for member, name in enumerate(options)}
