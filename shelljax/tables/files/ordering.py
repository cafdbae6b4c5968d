"""Chunks of a file that is not oldest first, reordered through the disk."""

from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np
import polars as pl

from shelljax.tables.chunk import Chunk
from shelljax.tables.spool import Spool
from shelljax.values import clock

Progress = Callable[[float], object]


def _parked(chunk: Chunk) -> pl.DataFrame:
    columns = {"row": chunk.row, "time": chunk.time}
    if chunk.asset is not None:
        columns["asset"] = chunk.asset
    return pl.DataFrame(columns | {str(at): column for at, column in enumerate(chunk.values.T)})


def _chunk(frame: pl.DataFrame) -> Chunk:
    values = frame.drop("row", "time", "asset", strict=False)
    return Chunk(
        values.to_numpy(writable=True) if values.width else np.empty((frame.height, 0)),
        frame["time"].to_numpy(),
        frame["asset"].to_numpy() if "asset" in frame else None,
        frame["row"].to_numpy(),
    )


def reverse(chunks: Iterator[Chunk], report: Progress) -> Iterator[Chunk]:
    """The rows from the last to the first."""
    with closing(Spool()) as spool:
        for chunk in chunks:
            spool.append(_parked(chunk).reverse(), at=0)
        for done, frame in enumerate(spool.frames(), 1):
            yield _chunk(frame)
            report(0.5 + done / len(spool.parts) / 2)


def by_time(chunks: Iterator[Chunk], report: Progress) -> Iterator[Chunk]:
    """The rows by time. Only their times are ever all in memory."""
    with closing(Spool()) as spool:
        times: list = []
        for chunk in chunks:
            spool.append(_parked(chunk))
            times.append(chunk.time)
        order = clock.order(np.concatenate(times))
        for done, rows in enumerate(np.array_split(order, len(times)), 1):
            part = spool.scan().filter(pl.col("row").is_in(pl.Series(rows).implode())).collect()
            yield _chunk(part.sort("row")[np.argsort(np.argsort(rows))])
            report(0.5 + done / len(times) / 2)
