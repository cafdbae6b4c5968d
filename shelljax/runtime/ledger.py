"""From the compiled step's flags to events, and the stream's memory on the host."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from shelljax.runtime.bank import take

NO_TIME = np.datetime64("NaT", "us")
Table = TypeVar("Table", bound=tuple)


class Peaks(NamedTuple):
    """The worst rows of events: where and when, the scores, the readings, and the evidence."""

    row: np.ndarray
    time: np.ndarray
    score: np.ndarray
    trend: np.ndarray
    conditions: np.ndarray
    responses: np.ndarray
    evidence: np.ndarray


class Runs(NamedTuple):
    """Events, or pieces of them. Rows count from the start of each asset's stream."""

    asset: np.ndarray
    start: np.ndarray
    start_time: np.ndarray
    sudden: np.ndarray
    end: np.ndarray
    end_time: np.ndarray
    alarms: np.ndarray


class Log(NamedTuple):
    """Events, each with its peak."""

    runs: Runs
    peaks: Peaks


class Ledger(NamedTuple):
    """Each asset's count of rows and latest time, and the events that are still open."""

    rows: np.ndarray
    last_time: np.ndarray
    open: Log


def blank(assets: int, conditions: int, channels: int) -> Ledger:
    """The start of a stream."""
    rows, times, scores = np.zeros(0, np.int64), np.full(0, NO_TIME), np.zeros(0, np.float32)
    readings = (
        np.zeros((0, conditions)),
        np.zeros((0, channels)),
        np.zeros((0, channels), np.float32),
    )
    log = Log(
        Runs(rows, rows, times, np.zeros(0, bool), rows, times, rows),
        Peaks(rows, times, scores, scores, *readings),
    )
    return Ledger(np.zeros(assets, np.int64), np.full(assets, NO_TIME), log)


def concatenate(first: Table, second: Table) -> Table:
    """Two tables of one kind, end to end."""
    return jax.tree.map(lambda a, b: np.concatenate([a, b.astype(a.dtype)]), first, second)


def select(ledger: Ledger, sources: np.ndarray) -> Ledger:
    """The ledger of other assets: each continues the one `sources` names, or starts at -1."""
    known = sources >= 0
    moved_to = np.full(len(ledger.rows), -1)
    moved_to[sources[known]] = np.flatnonzero(known)
    log = Log(ledger.open.runs._replace(asset=moved_to[ledger.open.runs.asset]), ledger.open.peaks)
    rows, times = (
        np.where(known, ledger.rows[sources], 0),
        np.where(known, ledger.last_time[sources], NO_TIME),
    )
    return Ledger(rows, times, take(log, log.runs.asset >= 0))


def merge(
    carried: Log,
    alarms: Runs,
    opens: np.ndarray,
    peaks: Peaks,
    peaked: np.ndarray,
    closed_at: np.ndarray,
) -> tuple[Log, np.ndarray]:
    """Join the carried events and new alarm rows into events, and say which are still open.

    `alarms` has one run for each alarm row, in each asset's order. `opens` and `peaked` flag them,
    `peaks` describes the latter, and `closed_at` is the last row that closed an event, by asset.
    """
    old = len(carried.runs.asset)
    runs, peaks = concatenate(carried.runs, alarms), concatenate(carried.peaks, peaks)
    has_peak = np.concatenate([np.ones(old, bool), peaked])
    peak = np.where(has_peak, np.cumsum(has_peak) - 1, -1)
    order = np.argsort(runs.asset, kind="stable")
    pieces: Runs = take(runs, order)
    first = np.flatnonzero(np.concatenate([np.ones(old, bool), opens])[order])
    if not len(first):
        return carried, np.zeros(0, bool)
    last = np.append(first[1:], len(order)) - 1
    events = take(pieces, first)._replace(
        end=pieces.end[last],
        end_time=pieces.end_time[last],
        alarms=np.add.reduceat(pieces.alarms, first),
    )
    log = Log(events, take(peaks, np.maximum.reduceat(peak[order], first)))
    return log, closed_at[events.asset] < events.end
