"""From histories to a fitted fleet: how their columns are taken, and what in them is left out."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from shelljax.api.prepare import coding, kinds, spells, sticking, trial
from shelljax.engine import fitting, preprocessing
from shelljax.engine.devices import Devices
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError, quoted
from shelljax.model._fit import FEWEST_ROWS, Errors
from shelljax.options import Options
from shelljax.values import clock, scale
from shelljax.values.batch import NO_TIME, Columns, History
from shelljax.values.stacks import join, put_back, take
from shelljax.values.state import Learning, Models, Profile, Spells, Trial

# Each is a start, a stop and a channel.
Found = list[tuple[int, int, int]]


def settle(
    options: Options, read_as: Columns, known: Columns | None, histories: list[History]
) -> tuple[Columns, list[str]]:
    """The columns' kinds, and warnings about them. A fleet that is fitted keeps those it has."""
    if known is None:
        return kinds.settle(options, read_as, histories)
    for (name, labels), (_, old) in zip(read_as[0].modes, known[0].modes, strict=True):
        if new := labels[len(old) :]:
            raise InputError(f"The fleet has no mode {quoted(new)} in {name!r}. Fit it anew.")
    return known, []


def _listed(history: History, found: Found, stuck: bool) -> Spells:
    start, stop, channel = np.array(sorted(found), np.int64).reshape(-1, 3).T
    first, last = history.row[start], history.row[stop - 1]
    times = history.time[start], history.time[stop - 1]
    return Spells(first, last - first + 1, *times, channel, np.full(len(start), stuck))


def code(options: Options, columns: Columns, history: History) -> tuple[History, Profile]:
    """One asset's history as the model takes it, and its profile, with an asset axis."""
    (x, y, kept, *_), channels, gaps = (
        history,
        columns.responses,
        np.diff(history.row, prepend=0) > 1,
    )
    counts = np.zeros((1, y.shape[1]), int)
    if (y[1:] == y[:-1]).any():
        counts = preprocessing.repeats(y, kept, gaps)
    watched = ~np.isin(channels.names, channels.counters) & (options.method != "paper")
    usual, most, rests, stuck = sticking.learn(history, watched, counts)
    stuck = stuck if options.spells == "set-aside" else []
    y = y.copy() if stuck else y
    for start, stop, channel in stuck:
        y[start:stop, channel] = np.nan
    read = kept[:, None] & np.isfinite(y)
    ends = y.min(0, where=read, initial=np.inf), y.max(0, where=read, initial=-np.inf)
    modes, extent = np.zeros(len(columns.conditions.sources), bool), np.stack(ends, 1).astype(float)
    unturned = np.zeros(y.shape[1]), np.full(y.shape[1], -1)
    untried = np.zeros((), np.int64), Trial.none(y.shape[1])
    profile = Profile(
        modes, *unturned, usual, most, rests, extent, _listed(history, stuck, True), *untried
    )

    pace = np.ones(len(y))
    if any(part.counters for part in columns):
        seconds = clock.seconds_since(history.time[None], np.full(1, NO_TIME))[0]
        pace = np.where(gaps, np.inf, seconds / clock.measure(history)[0].interval)
    coded = preprocessing.code(columns, take(profile, None), x, y, pace)
    if channels.angles:
        # Where the angles point can only be seen from the coded conditions.
        heading, follows = coding.headings(columns, y[kept], coded[0][kept])
        profile = profile._replace(heading=heading, follows=follows)
        coded = preprocessing.code(columns, take(profile, None), x, y, pace)
    if columns.conditions.modes:
        profile = profile._replace(modes=(coded[0][kept] == 1).any(axis=0))
    return history._replace(conditions=coded[0], responses=coded[1]), take(profile, None)


def _check_weights(columns: Columns, learned: Mapping[str, Learning]) -> None:
    for found in learned.values():
        pairs = zip((found.conditions, found.channels), columns, strict=True)
        if lacking := [name for weights, part in pairs for name in weights.keys() - part.names]:
            raise InputError(
                f"Weights were learned for {quoted(sorted(lacking))}, which this history lacks. "
                "For other columns, start a new Monitor or Fleet."
            )


def _in_order(held_out: Errors) -> list[np.ndarray]:
    """The held-out rows' places in the history, their residuals and their clusters."""
    order = np.argsort(held_out.row, axis=None)[(held_out.row < 0).sum() :]
    return [np.reshape(part, (held_out.row.size, *part.shape[2:]))[order] for part in held_out[:3]]


def _second_case(
    case: fitting.Case,
    columns: Columns,
    row: np.ndarray,
    residuals: np.ndarray,
    cluster: np.ndarray,
) -> tuple[fitting.Case, Found] | None:
    """The case as it should be fitted again, and its faulty spells, unless the fit can stand."""
    history, options = case.history, case.options
    if len(row) < FEWEST_ROWS:
        return None
    readings, found, kept = history.responses[row], [], history.kept.copy()
    if options.spells == "set-aside":
        step = scale.measure(readings[:: -(-len(row) // 256)]).resolution
        declared = options.by_column("noise_floor", columns.responses.names, 0)
        found = spells.faulty(row, residuals, cluster, np.maximum(step / 2, declared))
    for start, stop, _ in found:
        kept[start:stop] = False
    floor = spells.rare_readings(readings[kept[row]], residuals[kept[row]])
    if not found and not floor.any():
        return None
    return case._replace(history=history._replace(kept=kept), floor=floor), found


def fit(
    devices: Devices,
    options: Options,
    columns: Columns,
    samples: Mapping[str, History],
    learned: Mapping[str, Learning],
) -> Fitted:
    """Fit each asset with the weights that it has learned, and again if its history needs that."""
    learned = {name: learned[name] for name in samples if name in learned}
    _check_weights(columns, learned)
    # Bad patterns are refused before the work, and not after it.
    options.ways(columns.responses.names)
    options.ends(columns.responses.names, columns.responses.angles)
    cases, profiles = [], []
    for name, sample in samples.items():
        history, own = code(options, columns, sample)
        cases.append(fitting.case(history, options, learned.get(name)))
        profiles.append(own)
    again: dict[int, tuple[fitting.Case, Found]] = {}

    def inspect(members: list[int] | None, at: int, held_out: Errors, step: np.ndarray) -> None:
        """`members` are those of the second fit, after which there is no third."""
        member, rows = members[at] if members else at, _in_order(held_out)
        found = trial.measure(
            rows[0], rows[1], np.asarray(held_out.later), np.asarray(held_out.forward), step
        )
        profiles[member] = profiles[member]._replace(trial=take(found, None))
        first = not members and options.method != "paper"
        if first and (second := _second_case(cases[member], columns, *rows)):
            again[member] = second

    parts = fitting.fit(devices, columns, cases, partial(inspect, None))
    if not parts[0].summary.ok.any():
        raise InputError(
            f"A fit needs at least {FEWEST_ROWS} rows that have all their "
            f"conditions and a response, and there are {parts[0].summary.rows.max()}. "
            "Give more history, or leave out a condition with gaps."
        )
    if members := sorted(again):
        cases_again = [again[member][0] for member in members]
        refitted = fitting.fit(devices, columns, cases_again, partial(inspect, members))
        parts = put_back(parts, np.array(members), refitted)
    for member, (case, found) in again.items():
        both = join([take(profiles[member].spells, 0), _listed(case.history, found, False)])
        profiles[member] = profiles[member]._replace(spells=take(both, None))
    models = Models(*parts, join(profiles))
    return Fitted(devices, options, tuple(samples), columns, learned, models).holding(models)
