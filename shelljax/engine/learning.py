"""Weight learning for each asset, by column name."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shelljax.engine import fitting, widths
from shelljax.engine.devices import Devices
from shelljax.errors import InputError, quoted, warn
from shelljax.model import learning
from shelljax.model._stages import Stages
from shelljax.model.learning import sharpening
from shelljax.options import Options, require
from shelljax.values.batch import Columns, History, Stack
from shelljax.values.stacks import take
from shelljax.values.state import Learning, View

_FEWEST_HEALTHY, _FEWEST_FAULTY = 100, 10


class Plan(NamedTuple):
    """The arguments of `learn_weights` that are not data."""

    rounds: int
    steps: int
    learning_rate: float


def _learn(*given: Any, rounds: int, steps: int) -> learning.Learned:
    config, x, y, elapsed, rate = given
    return learning.learn(config, x, y, None, rate, rounds, steps, elapsed)


def learn(
    options: Options,
    devices: Devices,
    columns: Columns,
    histories: Mapping[str, History],
    faulty: Stack | None,
    before: Mapping[str, Learning],
    plan: Plan,
) -> dict[str, Learning]:
    """Learn the weights of these assets, each from those that it has."""
    require("rounds", plan.rounds, 1, 100, whole=True)
    require("steps", plan.steps, 1, 10**5, whole=True)
    require("learning_rate", plan.learning_rate, 1e-6, 10)
    options, labels, lacking = options.adjusted({"false_events_per_year": None}), {}, {}
    for member, (name, history) in enumerate(histories.items()):
        kept = history.kept & np.isfinite(history.conditions).all(axis=1)
        marked = np.zeros_like(kept) if faulty is None else faulty[member] & kept
        healthy, faults = (kept & ~marked).sum(), marked.sum()
        if healthy < _FEWEST_HEALTHY or (faulty is not None and faults < _FEWEST_FAULTY):
            lacking[name] = "too few rows" if healthy < _FEWEST_HEALTHY else "too few labels"
        else:
            labels[name] = marked
    needs = (
        f"Learning weights needs {_FEWEST_HEALTHY} healthy rows and, with faulty=, "
        f"{_FEWEST_FAULTY} faulty ones."
    )
    if not labels:
        whose = f" for asset {name!r}, and no other has enough" if len(histories) > 1 else ""
        raise InputError(f"{needs} There are {healthy} and {faults}{whose}.")
    if lacking:
        warn(f"{needs} Asset {quoted(lacking)} has fewer, and is fitted without new weights.")

    cases = [fitting.case(histories[name], options, before.get(name)) for name in labels]
    starts = [before.get(name) for name in labels]
    if faulty is None:
        found = _general(devices, columns, cases, starts, plan)
    else:
        found = _added(devices, columns, cases, starts, list(labels.values()), plan)
    learned, curves = dict(zip(labels, found, strict=True)), np.full((2, *plan[:2]), np.nan)
    for name, status in lacking.items():
        old = before.get(name)
        weights = _standing(fitting.with_weights(options, old), columns)
        taken = (old._general, old._views) if old else (None, ())
        learned[name] = Learning(*weights, curves[0], curves[1], status, *taken)
    return {name: learned[name] for name in histories}


def _normalized(names: Sequence[str], weights: Any) -> dict[str, float]:
    weights = np.array(weights[: len(names)], float)
    weights /= np.sqrt(np.sum(weights**2) / max(len(names), 1)) or 1
    return dict(zip(names, weights.tolist(), strict=True))


def _standing(options: Options, columns: Columns) -> tuple[dict[str, float], dict[str, float]]:
    x, y = (part.names for part in columns)
    return (
        _normalized(y, options.by_column("channel_weights", y, 1)),
        _normalized(x, options.by_column("condition_weights", x, 1)),
    )


def _each(
    devices: Devices,
    cases: list[fitting.Case],
    prepared: Callable[..., Any],
    run: Callable[..., Any],
) -> list[Any]:
    histories = [case.history for case in cases]
    found, _ = fitting.in_batches(cases[0].options, devices, histories, prepared, run)
    return [take(found, member) for member in range(len(cases))]


def _general(
    devices: Devices,
    columns: Columns,
    cases: list[fitting.Case],
    starts: list[Learning | None],
    plan: Plan,
) -> list[Learning]:
    """Weights for the general detector, by held-out likelihood."""

    def prepared(member: int, rows: int) -> tuple[tuple[Any, ...], None]:
        arguments, _ = fitting.arguments(cases[member]._replace(views=()), columns, rows)
        return (*arguments, np.float32(plan.learning_rate)), None

    def in_one_stage(stages: Stages, *given: Any) -> learning.Learned:
        return stages.light(partial(_learn, rounds=plan.rounds, steps=plan.steps), *given)

    def named(found: learning.Learned, start: Learning | None) -> Learning:
        (channels, conditions), sources = found.weights, columns.conditions.sources
        pooled = np.sqrt(np.bincount(sources, conditions**2) / np.bincount(sources))
        weights = (
            dict(zip(columns.responses.names, channels.tolist(), strict=True)),
            dict(zip(columns.conditions.names, pooled.tolist(), strict=True)),
        )
        views = start._views if start else ()
        return Learning(*weights, *found[1:], _general=weights, _views=views)  # type: ignore[arg-type]

    return list(map(named, _each(devices, cases, prepared, in_one_stage), starts))


def _added(
    devices: Devices,
    columns: Columns,
    cases: list[fitting.Case],
    starts: list[Learning | None],
    labels: list[np.ndarray],
    plan: Plan,
) -> list[Learning]:
    """Views beside the general detector, for the faults that it misses."""
    names = columns.responses.names

    def prepared(member: int, rows: int) -> tuple[tuple[Any, ...], None]:
        arguments, _ = fitting.arguments(cases[member]._replace(views=()), columns, rows)
        marks = np.pad(labels[member], (0, rows - len(labels[member])))
        return (*widths.for_fit(*arguments), marks, np.float32(plan.learning_rate)), None

    def named(found: Any, case: fitting.Case, start: Learning | None) -> Learning:
        views = tuple(
            View(_normalized(names, weights), float(smoothing), float(lead))
            for weights, smoothing, lead in zip(*found.focus, strict=True)
            if weights.any()
        )
        weighted = [view.channels for view in views if view.smoothing == 1]
        return Learning(
            weighted[0] if weighted else _normalized(names, found.weights[0]),
            _standing(case.options, columns)[1],
            found.training_loss,
            found.held_out_loss,
            status="added" if weighted else "averaged" if views else "no gain",
            _general=start._general if start else None,
            _views=views,
        )

    run = partial(sharpening.in_stages, rounds=plan.rounds, steps=plan.steps)
    return list(map(named, _each(devices, cases, prepared, run), cases, starts))
