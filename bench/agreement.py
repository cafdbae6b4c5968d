"""Whether two sides give the same answers: a device and the CPU, or this code and a release.

The reference side works in a process of its own, and may run another version of shelljax. So only
public names are used here, and only plain values and model files pass between the sides.
"""

import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import shelljax as sj
from bench import turbines
from tests.rounding import bound

# A fit's decisions and searches magnify rounding, by more than any formula can tell. So the
# reference fits this many times more, with its history off by a rounding, to see what that does.
_NUDGED_FITS = 3
# Our own fit is one more such draw, and may differ by this many times the largest of those.
_MARGIN = 2
# Two fits are compared on this share of the rows. Any two differ far more on a few remote rows.
_MOST = 0.99
# Scores that differ by half of a healthy row's scatter are other answers, whatever the cause.
_WIDEST = 0.5


class Job(NamedTuple):
    """A fleet's options, the arguments of its `fit`, and those of each call of its `score`."""

    options: dict
    history: dict
    streams: list[dict]


class Event(NamedTuple):
    stream: int
    asset: str
    channel: str
    priority: str
    start: int
    end: int
    severity: float


class Answer(NamedTuple):
    """All the streams' rows, end to end, and their events."""

    score: np.ndarray
    trend: np.ndarray
    status: np.ndarray
    events: list[Event]


class Comparison(NamedTuple):
    """How two answers differ. `lone` holds the events that only one side has."""

    gap: float
    tolerance: float
    rows: int
    other_statuses: int
    events: int
    same_rows: int
    lone: list[Event]

    @property
    def agrees(self):
        # Statistics have a density under 1, so a smaller share than this lies so near a limit.
        statuses = self.other_statuses <= self.tolerance * self.rows
        return self.gap <= self.tolerance and statuses and not self.lone

    def __str__(self):
        return (
            f"Scores differ by {self.gap:.2g} ({self.tolerance:.2g} is allowed), and "
            f"{self.other_statuses:,} of {self.rows:,} statuses. Of {self.events:,} events, "
            f"{self.same_rows:,} start and end on the same rows."
        ) + f" Only one side has {self.lone}." * bool(self.lone)


def wind_farm(data):
    """Three wind turbines, fitted on 2016 and scored on 2017."""
    years = {name: tuple(turbines.years(Path(data), name)) for name in turbines.NAMES}
    history, new = (
        {
            part: {name: getattr(both[at], part) for name, both in years.items()}
            for part in ("conditions", "responses", "time")
        }
        for at in range(2)
    )
    history["exclude"] = {name: both[0].near_failure for name, both in years.items()}
    return Job({"false_events_per_year": 12}, history, [new])


def answer(fleet, streams):
    results = [fleet.score(**stream) for stream in streams]
    rows = (
        np.concatenate([getattr(result, name).ravel() for result in results])
        for name in ("score", "trend", "status")
    )
    events = [
        Event(at, e.asset, e.channels[0].channel, e.priority, e.start, e.end, e.severity)
        for at, result in enumerate(results)
        for e in result.events()
    ]
    return Answer(*rows, events)


def rounding(model):
    """How far float32 may move a score under one model, by the formula of docs/method.md."""
    baseline = jax.device_get(model.baseline)
    ratio = baseline.manifold.signal / (baseline.noise.max(axis=-2) + baseline.floor**2 + 1e-30)
    if not baseline.scales.size:
        # Without conditions nothing is kriged, and only the whitening magnifies rounding.
        ratio = np.asarray(model.whitening.metric.precision)
    ratio = ratio[baseline.span > 0].max(initial=1)
    return float(bound(max(baseline.noise.shape[-2], 8), np.max(model.summary.rows), ratio))


def distance(ours, theirs, share):
    """The difference that this share of the scores and trends stay within, relative if over 1."""
    ours, theirs = (np.append(side.score, side.trend) for side in (ours, theirs))
    if not np.array_equal(np.isnan(ours), np.isnan(theirs)):
        return np.inf
    return float(np.nanquantile(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1), share))


def unmatched(events, others, tolerance):
    """The events that none of the others stands for, but for those that barely pass their limit."""

    def alike(one, other):
        same = one._replace(start=other.start, end=other.end, severity=other.severity)
        return one.start <= other.end and other.start <= one.end and same == other

    clear = (one for one in events if not one.severity < 1 + tolerance)
    return [one for one in clear if not any(alike(one, other) for other in others)]


def compare(ours, theirs, tolerance, share=1.0):
    tolerance = min(tolerance, _WIDEST)
    spans = [{one._replace(severity=None) for one in side.events} for side in (ours, theirs)]
    return Comparison(
        gap=distance(ours, theirs, share),
        tolerance=tolerance,
        rows=len(theirs.status),
        other_statuses=int(np.sum(ours.status != theirs.status)),
        events=len(theirs.events),
        same_rows=len(spans[0] & spans[1]),
        lone=unmatched(ours.events, theirs.events, tolerance)
        + unmatched(theirs.events, ours.events, tolerance),
    )


def _nudged(tables, rng):
    """Each value moved by up to a rounding. Equal values stay equal, so that repeats remain."""
    turn = rng.uniform(1e3, 1e4)
    return {asset: rows * (1 + 2.0**-23 * np.sin(turn * rows)) for asset, rows in tables.items()}


def _refer(job, path):
    """Fit and save. Returns the answer, and how far a rounding of the history moves its scores."""
    fleet = sj.Fleet(**job.options).fit(**job.history)
    fleet.save(path)
    found, moved = answer(fleet, job.streams), 0.0
    # The conditions decide the clusters. Nudged responses would also lose their round values.
    role = "conditions" if fleet.conditions else "responses"
    for seed in range(_NUDGED_FITS):
        nudged = {role: _nudged(job.history[role], np.random.default_rng(seed))}
        other = answer(sj.Fleet(**job.options).fit(**job.history | nudged), job.streams)
        moved = max(moved, distance(other, found, _MOST))
    return found, moved


def _prepare_reference():
    jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", sj.DataWarning)


def reference():
    """An executor whose work runs on the CPU, in a process that takes this one's `sys.path`."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare_reference)


def check(job, other_side):
    """Our own fit, and the comparisons under the other side's model and under each side's own."""
    with tempfile.TemporaryDirectory() as folder:
        referred = other_side.submit(_refer, job, path := Path(folder, "model.shell"))
        fleet = sj.Fleet(**job.options).fit(**job.history)
        ours, (theirs, moved) = answer(fleet, job.streams), referred.result()
        loaded = sj.Fleet.load(path)
    tolerance = rounding(fleet.pure().model)
    return fleet, {
        "one model": compare(answer(loaded, job.streams), theirs, tolerance),
        "own fits": compare(ours, theirs, tolerance + _MARGIN * moved, _MOST),
    }
