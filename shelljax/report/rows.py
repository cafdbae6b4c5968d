"""A result and the data behind it, as flat arrays of rows, asset after asset."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from shelljax.api.result import Result
from shelljax.model.monitor import Status
from shelljax.values.batch import NO_TIME

STATUSES = tuple(status.name.lower() for status in Status)
ALARM = STATUSES.index("alarm")
SHOWN_CONDITIONS = 2


class Rows(NamedTuple):
    """`asset` indexes the report's assets, and `row` counts along the report's own axis."""

    asset: Int[np.ndarray, " rows"]
    row: Int[np.ndarray, " rows"]
    time: np.ndarray
    status: Int[np.ndarray, " rows"]
    distance: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows 2"]
    limits: Float[np.ndarray, "rows 2"]


class Readings(NamedTuple):
    """The responses, the fields of their `ByChannel`, and the first few conditions."""

    actual: Float[np.ndarray, "rows channels"]
    expected: Float[np.ndarray, "rows channels"]
    band: Float[np.ndarray, "rows channels"]
    departure: Float[np.ndarray, "rows channels"]
    departure_band: Float[np.ndarray, "rows channels"]
    conditions: Float[np.ndarray, "rows shown"]

    def at(self, index: np.ndarray | slice | int) -> "Readings":
        """The part that an index of the first axis selects."""
        return Readings(*(part[index] for part in self))


def _codes(column: pl.Series, names: Sequence[str]) -> Int[np.ndarray, " rows"]:
    return column.cast(pl.Enum(names)).to_physical().to_numpy().astype(np.int64)


def flatten(result: Result, which: np.ndarray, first: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The rows of the assets `which`, numbered on from `first`, and how many each asset has."""
    frame = result.to_frame()
    member = (
        np.zeros(len(frame), int)
        if result.assets is None
        else _codes(frame["asset"], result.assets)
    )
    lengths = np.bincount(member, minlength=len(which))
    if result._order is not None:
        given = np.arange(result._order.shape[1]) < lengths[:, None]
        frame = frame[result._order[given] + (np.cumsum(lengths) - lengths)[member]]
    rows = Rows(
        asset=which[member],
        row=np.arange(len(frame)) + (first - np.cumsum(lengths) + lengths)[member],
        time=np.full(len(frame), NO_TIME) if result.time is None else frame["time"].to_numpy(),
        status=_codes(frame["status"], STATUSES),
        distance=frame["distance"].to_numpy(),
        values=frame.select("score", "trend").to_numpy(),
        limits=np.column_stack([result.limit, result.trend_limit])[member],
    )
    return rows, lengths


def readings(result: Result, conditions: Any, responses: Any, lengths: np.ndarray) -> Readings:
    """The responses that gave a result, and what was expected of them, as `flatten` has them."""
    actual, found, inputs = result._again(conditions, responses)
    given = np.arange(result.score.shape[-1]) < lengths[:, None]
    parts = [getattr(found, name)[given] for name in Readings._fields[1:-1]]
    shown = np.concatenate([one[:, :SHOWN_CONDITIONS] for one in inputs], dtype=float)
    return Readings._make([np.concatenate(list(actual), dtype=float), *parts, shown])
