"""Machines that were run to failure: what is flagged and when, and how large a warning is."""

from dataclasses import replace

import jax
import numpy as np

import shelljax as sj
from bench import public_sets, turbines
from bench.harness import header, line
from shelljax.model import priorities
from shelljax.report import ranking

COLUMNS = ("Healthy rows flagged", "Failures reached", "With none before", "Median lead, hours")
_SIZES = (5, 7, 10, 15, 20, 30, 40)
# The most healthy rows flagged and the least failures reached; and the most warnings a year.
_AIMS, _MOST_WARNINGS = {"Wells": (0.15, 0.9), "Bearings": (0.02, 1.0)}, 8
_TILE = 1024


def read(data):
    return {"Wells": list(public_sets.wells(data)), "Bearings": list(public_sets.bearings(data))}


def complete(task):
    """The task as peers need it: without dead columns, and with the history's mean in gaps."""
    history, (stream,) = task.responses, task.streams
    alive = (np.abs(history) < 1e30).mean(axis=0) > 0.5
    mean = np.nanmean(history[:, alive], axis=0)
    history, rows = (
        np.where(np.isnan(y[:, alive]), mean, y[:, alive]) for y in (history, stream.responses)
    )
    return replace(task, responses=history, streams=[replace(stream, responses=rows)])


def measures(tasks, flags):
    """The `COLUMNS`. A lead runs from the first flag after the healthy rows to the run's end."""
    false, reached, leads = [], [], []
    for task, flagged in zip(tasks, flags, strict=True):
        stream = task.streams[0]
        false.append(flagged[stream.healthy].mean())
        reached.append(flagged[stream.faulty].any())
        later = flagged[np.flatnonzero(stream.healthy)[-1] + 1 :]
        leads += [(len(later) - later.argmax()) * task.hours_a_row] * int(reached[-1])
    clean = np.mean(np.array(reached) & (np.array(false) == 0))
    return np.mean(false), np.mean(reached), clean, np.median(leads or np.nan)


def cells(tasks, flags):
    false, reached, clean, lead = measures(tasks, flags)
    return f"{false:.1%}", f"{reached:.2f}", f"{clean:.2f}", f"{lead:.1f}"


def remarks(tasks, events):
    """What each run's most urgent event names, where the failed part is known; and stuck events."""
    for task, own in zip(tasks, events, strict=True):
        if task.parts:
            worst = ranking.worst_first(own)[0]
            channel = task.channels[int(worst.channels[0].channel[1:])]
            yield f"Failed: {', '.join(task.parts)}. Most urgent: {worst.priority} on {channel}."
    stuck = [sum(event.kind == "stuck" for event in own) for own in events]
    yield f"Stuck events in a run: median {np.median(stuck):g}, most {max(stuck)}."


_follow = jax.jit(priorities.follow, static_argnames="sizes")


def _warned(monitor, x, y, **more):
    """For each of the sizes, the rows that would be warnings. The bands are the monitor's own."""
    result = monitor.score(x, y, **more)
    (readings,), view, _ = result._again(x, y)
    bands, calm = np.abs(readings - view.expected[0]) / view.band[0], result.priority == "none"
    bands[calm] = bands[:, monitor._fleet._live.fitted.constant[0]] = np.nan
    padding = (0, -len(y) % _TILE), (0, -y.shape[1] % 32)
    bands, calm = np.pad(np.float32(bands), padding), np.pad(calm, padding[0])
    for size in _SIZES:
        state, parts = (np.zeros(32, "f4"), np.zeros(32, "i1")), []
        for at in range(0, len(bands), _TILE):
            tile = slice(at, at + _TILE)
            *state, most, _, _ = _follow(*state, bands[tile], calm[tile], (size, 2 * size))
            parts.append(most)
        yield np.concatenate(parts)[: len(y)] > 0


def warning_size(data):
    """Choose the least size that meets the aims of two sets, and report on the third."""
    shown, meets = {}, {}
    for name, tasks in read(data).items():
        monitors = (sj.Monitor(false_alarm_rate=0.01).fit(None, task.responses) for task in tasks)
        flags = [
            list(_warned(m, None, t.streams[0].responses))
            for m, t in zip(monitors, tasks, strict=True)
        ]
        found = [measures(tasks, own)[:2] for own in zip(*flags, strict=True)]
        shown[name] = [f"{false:.1%}; {reached:.2f}" for false, reached in found]
        meets[name] = [a <= _AIMS[name][0] and b >= _AIMS[name][1] for a, b in found]
    counts = []
    for history, year in (turbines.years(data, name) for name in turbines.NAMES):
        monitor = turbines.fitted(history, false_events_per_year=12)
        flags = _warned(monitor, year.conditions, year.responses, time=year.time)
        counts.append([(np.diff(own.astype(int), prepend=0) > 0).sum() for own in flags])
    shown["Turbines"] = [f"{count:.1f}" for count in np.mean(counts, axis=0)]
    meets["Turbines"] = np.mean(counts, axis=0) <= _MOST_WARNINGS
    header("Bands for a warning", *map(str, _SIZES), "Chosen on the other two")
    for name, own in shown.items():
        others = np.all([meets[other] for other in meets if other != name], axis=0)
        line(name, *own, _SIZES[others.argmax()] if others.any() else "none")
