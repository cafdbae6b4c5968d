"""Frames parked on disk, so that a long table can be reordered in bounded memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl


class Spool:
    """A sequence of frames in a temporary folder, which `close` removes."""

    def __init__(self, parent: Path | None = None) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix=".shelljax-", dir=parent)
        self.parts: list[Path] = []

    def append(self, frame: pl.DataFrame, at: int | None = None) -> None:
        """Store a frame at the end of the sequence, or before part number `at`."""
        part = Path(self._folder.name, f"{len(self.parts)}.parquet")
        frame.write_parquet(part, compression="lz4")
        self.parts.insert(len(self.parts) if at is None else at, part)

    def frames(self) -> Iterator[pl.DataFrame]:
        """The frames, one at a time."""
        return (pl.read_parquet(part, glob=False) for part in self.parts)

    def scan(self) -> pl.LazyFrame:
        """All the frames as one lazy frame."""
        return pl.scan_parquet(self.parts, glob=False, hive_partitioning=False)

    def close(self) -> None:
        """Delete everything stored."""
        self._folder.cleanup()
