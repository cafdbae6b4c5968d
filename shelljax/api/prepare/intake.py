"""What the rows' times say, given each asset's latest row: pauses, copies and a change of pace."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shelljax.api.prepare import rows
from shelljax.api.prepare.runs import since
from shelljax.values import clock
from shelljax.values.batch import NO_TIME, Batch, Stack
from shelljax.values.state import Latest, Stream

# So many rows in a row at another interval are a change of pace, and no run of gaps.
_ODD_STEPS = 16


class Intake(NamedTuple):
    """The batch with its `elapsed` and `pace`, and what was found on the way.

    Attributes:
        copies: Which of (members, rows) repeat the row before, time and all. They are blanked.
        latest: What the whole fleet needs to read on, but for the verdicts.
    """

    batch: Batch
    copies: np.ndarray
    latest: Latest
    warnings: list[str]


def _groups(batch: Batch) -> Iterator[tuple[np.ndarray, int]]:
    """The members that have equally many rows, and that number."""
    for length in np.unique(batch.lengths[batch.lengths > 0]).tolist():
        yield np.flatnonzero(batch.lengths == length), length


def _part(stack: Stack, members: np.ndarray) -> np.ndarray:
    if not isinstance(stack, list):
        return stack
    return stack[members[0]][None] if len(members) == 1 else np.stack([stack[m] for m in members])


def _odd_steps(pace: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Latest.odd_steps` after these rows, and the (member, row) at which a pace has changed."""
    late, soon = pace > clock.STEADY, (pace > 0) & (pace < 1 / clock.STEADY)
    if not (late.any() or soon.any() or before.any()):
        return before, np.zeros((0, 2), int)
    slower = since((pace > 0) & ~late, late, np.maximum(before, 0))
    faster = since((pace > 0) & ~soon, soon, np.maximum(-before, 0))
    return slower[:, -1] - faster[:, -1], np.argwhere(
        (slower + faster == _ODD_STEPS) & (late | soon)
    )


def take_in(batch: Batch, intervals: np.ndarray, stream: Stream) -> Intake:
    """Time a batch that continues the stream. `intervals` are the fleet's usual seconds."""
    copies, before = np.zeros((len(batch.assets), batch.lengths.max()), bool), stream.latest
    warnings: list[str] = []
    time = before.time.copy()
    if batch.time is None:
        time[batch.assets[batch.lengths > 0]] = NO_TIME
        return Intake(batch, copies, before._replace(time=time), warnings)

    last, odd = before.row.copy(), before.odd_steps.copy()
    elapsed, pace = np.zeros(copies.shape, np.float32), np.ones(copies.shape)
    for members, length in _groups(batch):
        assets, place = batch.assets[members], (members, slice(length))
        x, y, when = (
            _part(part, members) for part in (batch.conditions, batch.responses, batch.time)
        )
        seconds, interval = (
            clock.seconds_since(when, stream.last_time[assets]),
            intervals[assets, None],
        )
        copies[place] = rows.copies(x, y, when, (time[assets], last[assets]))
        elapsed[place], pace[place] = clock.intervals(seconds, interval), seconds / interval
        odd[assets], changes = _odd_steps(pace[place], odd[assets])
        for member, row in changes[:1]:
            warnings.append(
                f"Rows now come every {seconds[member, row]:g} s, and in the history every "
                f"{interval[member, 0]:g} s. The averages, the warm-up and a budget count "
                "rows, so their meaning has changed. Resample the rows, or fit again."
            )
        last[assets], time[assets] = np.hstack([x[:, -1], y[:, -1]]), when[:, -1]
    batch = replace(batch, elapsed=np.where(copies, np.float32(0), elapsed), pace=pace)
    if copies.any():
        batch = batch.on_host()
        xs, ys = (
            [
                np.where(copy[: len(one), None], np.nan, one)
                for copy, one in zip(copies, part, strict=True)
            ]
            for part in (batch.conditions, batch.responses)
        )
        batch, warnings = (
            replace(batch, conditions=xs, responses=ys),
            [rows.COPIES, *warnings],
        )
    latest = before._replace(row=last, time=time, odd_steps=odd)
    return Intake(batch, copies, latest, list(dict.fromkeys(warnings)))
