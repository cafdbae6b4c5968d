"""Counts along rows that start again now and then, for many series at once."""

import numpy as np
from jaxtyping import Bool, Int, Shaped


def since(
    restarts: Bool[np.ndarray, "series rows"],
    amounts: Shaped[np.ndarray, "series rows"],
    carried: Shaped[np.ndarray, " series"],
) -> Shaped[np.ndarray, "series rows"]:
    """The sum of the amounts, none negative, from the last restart to each row, both included."""
    total = np.cumsum(amounts, axis=1) + carried[:, None]
    return total - np.maximum.accumulate(np.where(restarts, total - amounts, 0), axis=1)


def spans(flags: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, "spans 2"]:
    """The start and the stop of each run of true flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
