"""From a table's chunks to a monitor's or a fleet's arguments, and back to the table's order."""

import warnings
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import shelljax as sj
from shelljax.api.result import alone
from shelljax.cli import info
from shelljax.errors import DataWarning, quoted
from shelljax.tables import Chunk, Modes

# A live feed can bring new names for ever.
_MOST_UNKNOWN = 10_000


def by_asset(chunk: Chunk) -> dict[str, np.ndarray]:
    """The positions of each asset's rows. A table of one asset gives it the name ""."""
    if chunk.asset is None:
        return {"": np.arange(len(chunk.row))}
    groups: dict[str, list[int]] = {}
    for at, name in enumerate(chunk.asset.tolist()):
        groups.setdefault(name, []).append(at)
    return {name: np.array(at) for name, at in groups.items()}


def split(chunk: Chunk, groups: dict[str, np.ndarray], part: Any) -> Any:
    """Some columns of a chunk as a model takes them: whole, or for a fleet, by asset."""
    if part is None or chunk.asset is None:
        return part
    return {name: part[at] for name, at in groups.items()}


def select(chunk: Chunk, rows: np.ndarray) -> Chunk:
    """Some of a chunk's rows."""
    return replace(chunk, **{k: part[rows] for k, part in vars(chunk).items() if part is not None})


class Scored(NamedTuple):
    """A chunk's result, the arguments that gave it, and where its rows were in the chunk.

    The result is None if no row belongs to an asset of the fleet.
    """

    chunk: Chunk
    result: sj.Result | None
    conditions: Any
    responses: Any
    positions: dict[str, np.ndarray]

    def first_rows(self) -> dict[str | None, int]:
        """Where in its stream each asset's rows begin. A monitor's one asset is None."""
        if self.result is None:
            return {}
        firsts = np.atleast_1d(self.result.first_row).tolist()
        return dict(zip(self.result.assets or [None], firsts, strict=True))

    def frame(self, numbered: bool = False) -> pl.DataFrame:
        """One line for each row of the chunk. `numbered` adds its row in its asset's stream."""
        parts = []
        if self.result is not None:
            parts.append(self.result.to_frame())
            if numbered:
                spans = zip(self.first_rows().values(), self.positions.values(), strict=True)
                row = np.concatenate([first + np.arange(len(at)) for first, at in spans])
                parts[0].insert_column(0, pl.Series("row", row))
        if self.chunk.asset is None:
            return parts[0]
        known = np.concatenate([np.zeros(0, int), *self.positions.values()])
        unknown = np.delete(np.arange(len(self.chunk.row)), known)
        if len(unknown):
            parts.append(_missing(select(self.chunk, unknown), numbered))
        return pl.concat(parts)[np.argsort(np.concatenate([known, unknown]))]


def _missing(chunk: Chunk, numbered: bool) -> pl.DataFrame:
    assert chunk.asset is not None
    labels = pl.DataFrame({"asset": pl.Series(chunk.asset.tolist(), dtype=pl.String)})
    if chunk.time is not None:
        labels = labels.with_columns(pl.Series("time", chunk.time))
    return labels.select(
        *([pl.lit(None, pl.Int64).alias("row")] if numbered else []),
        pl.all(),
        *(pl.lit(None, pl.Float32).alias(name) for name in ("distance", "score", "trend")),
        alarm=False,
        status=pl.lit("missing"),
        priority=pl.lit("none"),
    )


class Scorer:
    """Feeds chunks of `columns` to a model, and notes unknown assets and unread channels.

    The rows of a `live` feed are scored as they come, and others in time order.
    """

    def __init__(self, model: sj.Monitor | sj.Fleet, *, live: bool = False) -> None:
        self.model, self._live = model, live
        self.columns = [*model.conditions, *model.channels]
        self.assets = set(model.assets if isinstance(model, sj.Fleet) else [""])
        self.modes = Modes(dict(info.as_fleet(model)._live.fitted.columns.conditions.modes))
        self._unknown: dict[str, None] = {}
        self._reported = 0
        self._read = np.zeros(len(model.channels), bool)

    def __call__(self, chunk: Chunk) -> Scored:
        """Continue the stream with a chunk."""
        groups = by_asset(chunk)
        known = {name: at for name, at in groups.items() if name in self.assets}
        if len(self._unknown) > _MOST_UNKNOWN:
            self._unknown, self._reported = {}, 0
        self._unknown.update((name[:80], None) for name in groups if name not in known)
        if not known:
            return Scored(chunk, None, None, None, known)
        width = len(self.model.conditions)
        if not self._read.all():
            self._read |= np.isfinite(chunk.values[:, width:]).any(axis=0)
        cells = self.modes.decode(chunk.values[:, :width], self.model.conditions)
        responses: Any
        parts = cells if width else None, chunk.values[:, width:], chunk.time
        if chunk.asset is not None and len({*map(len, known.values())}) == 1:
            # One array for all the assets spares the fleet a look at each.
            at = np.stack([*known.values()])
            conditions, responses, time = (None if part is None else part[at] for part in parts)
        else:
            conditions, responses, time = (split(chunk, known, part) for part in parts)
        fleet, given = info.as_fleet(self.model), [conditions, responses, None, time]
        if self.model is not fleet:
            given = [None if part is None else [part] for part in given]
        names = None if chunk.asset is None else [*known]
        result = fleet._update(*fleet._given(names, *given), sort=not self._live)
        result = result if self.model is fleet else alone(result)
        return Scored(chunk, result, conditions, responses, known)

    def warn_of_unknown(self) -> None:
        """One warning for the unknown assets met since the last one."""
        if len(self._unknown) > self._reported:
            names = quoted(list(self._unknown)[self._reported :])
            self._reported = len(self._unknown)
            message = f"The model has no asset {names}. Such rows get the status 'missing'."
            warnings.warn(message, DataWarning, stacklevel=2)

    def warn_of_unread(self) -> None:
        """Name the channels that never had a reading, since the others can make a row `ok`."""
        if self._read.any() and not self._read.all():
            names = quoted([*compress(self.model.channels, ~self._read)])
            message = f"No row has a reading of {names}. Only the other channels were monitored."
            warnings.warn(message, DataWarning, stacklevel=2)
