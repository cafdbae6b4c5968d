"""Events of stuck sensors, from the readings that the monitor found stuck."""

import numpy as np

from shelljax.values.batch import NO_TIME, Batch
from shelljax.values.stacks import join, pick, take
from shelljax.values.state import Stream, Stuck


def follow(stream: Stream, batch: Batch, cells: np.ndarray) -> tuple[Stuck, np.ndarray]:
    """The events of the batch's assets, the carried ones too, and which of them are still open.

    `cells` lists the member, the row and the channel of each stuck reading.
    """
    if not len(cells) and not len(stream.stuck.asset):
        return stream.stuck, np.zeros(0, bool)
    carried = take(stream.stuck, np.isin(stream.stuck.asset, batch.assets))
    silent = np.isin(carried.asset, batch.assets[batch.lengths == 0])
    if not len(cells):
        return carried, silent
    member, row, channel = cells[np.lexsort(cells.T[[1, 2, 0]])].T
    breaks = (np.diff(member) != 0) | (np.diff(channel) != 0) | (np.diff(row) != 1)
    first, last = np.flatnonzero(np.append(True, breaks)), np.flatnonzero(np.append(breaks, True))
    member, channel, start, end = member[first], channel[first], row[first], row[last]
    asset, reading = batch.assets[member], pick(batch.responses, member, start)

    def place(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        time = np.full(len(rows), NO_TIME) if batch.time is None else pick(batch.time, member, rows)
        return stream.rows[asset] + rows, time

    reading = reading[np.arange(len(first)), channel].astype(float)
    found = Stuck(asset, channel, *place(start), *place(end), reading)
    # An event that was open goes on if its sensor is still stuck in the first row.
    same = (carried.asset[:, None] == asset) & (carried.channel[:, None] == channel) & (start == 0)
    old, new = np.nonzero(same)
    for name in ("start", "start_time", "reading"):
        getattr(found, name)[new] = getattr(carried, name)[old]
    ended = ~same.any(axis=1)
    return join([found, take(carried, ended)]), np.append(
        end == batch.lengths[member] - 1, silent[ended]
    )
