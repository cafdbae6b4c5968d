"""A tag with no reading in a row keeps its last one, for some rows."""

import numpy as np
from jaxtyping import Bool, Float64, Int

NEVER = 2**40


class Filler:
    """Each numbered asset's last readings, and how many of its rows have passed since."""

    def __init__(self, width: int, limit: int) -> None:
        self.last, self.age = np.zeros((0, width)), np.zeros((0, width), np.int64)
        self.limit = min(limit, NEVER - 1)
        self.filled = self.unfilled = 0

    def fill(
        self,
        asset: Int[np.ndarray, " rows"],
        values: Float64[np.ndarray, "rows tags"],
        absent: Bool[np.ndarray, "rows tags"],
    ) -> Float64[np.ndarray, "rows tags"]:
        """The next rows, with absent readings filled or NaN. A bad reading, NaN, is carried too."""
        if (more := asset.max(initial=-1) + 1 - len(self.last)) > 0:
            self.last = np.pad(self.last, ((0, more), (0, 0)))
            self.age = np.pad(self.age, ((0, more), (0, 0)), constant_values=NEVER)
        order = np.argsort(asset, kind="stable")
        asset, place = asset[order], np.arange(len(asset))[:, None]
        first = np.searchsorted(asset, asset)[:, None]
        read_at = np.maximum.accumulate(np.where(absent[order], -1, place), axis=0)
        here = read_at >= first
        age = np.where(here, place - read_at, self.age[asset] + place - first + 1)
        latest = np.where(here, np.take_along_axis(values[order], read_at, 0), self.last[asset])
        ends = np.flatnonzero(np.diff(asset, append=-1))
        self.last[asset[ends]], self.age[asset[ends]] = latest[ends], age[ends]

        stale, filled = age > self.limit, np.empty_like(values)
        filled[order] = np.where(stale, np.nan, latest)
        self.unfilled += int(stale.sum())
        self.filled += int(absent.sum() - stale.sum())
        return filled
