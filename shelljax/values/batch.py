"""Rows of some assets, as arrays in the users' units."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

NO_TIME = np.datetime64("NaT", "us")
# One array for each asset: stacked if they were given so, or else a list, of any lengths.
# Rows to score that were stacked on the fleet's accelerator stay there, as a JAX array.
Stack = np.ndarray | list[np.ndarray]


class Names(NamedTuple):
    """The names of the conditions or of the responses; made up if they were not `given`.

    `modes` pairs each column of modes with its labels, whose positions are their codes.
    """

    names: tuple[str, ...]
    given: bool
    modes: tuple[tuple[str, tuple[str, ...]], ...] = ()
    angles: tuple[str, ...] = ()
    counters: tuple[str, ...] = ()

    @property
    def sources(self) -> np.ndarray:
        """The condition behind each of the model's own: an angle takes two, and a mode one each."""
        widths = dict.fromkeys(self.angles, 2) | {name: len(own) for name, own in self.modes}
        return np.repeat(np.arange(len(self.names)), [widths.get(n, 1) for n in self.names] or 0)

    @property
    def coded(self) -> list[str]:
        """The columns that the model does not take as they are."""
        return [*self.angles, *self.counters, *dict(self.modes)]

    def positions(self, names: Iterable[str]) -> list[int]:
        """Where these columns are."""
        return [self.names.index(name) for name in names]


class Columns(NamedTuple):
    """The columns of a model."""

    conditions: Names
    responses: Names


class History(NamedTuple):
    """One asset's rows. Those that are not `kept` are left out of a fit.

    `row` is each one's place among all that were given, and `time` is NaT where it does not count.
    """

    conditions: np.ndarray
    responses: np.ndarray
    kept: np.ndarray
    time: np.ndarray
    row: np.ndarray


@dataclass(frozen=True)
class Batch:
    """The rows of some members of a fleet. `assets` gives each member's position in the fleet.

    Where times tell, `elapsed` counts the model's whole intervals since the row before, and `pace`
    the exact ones.
    """

    assets: np.ndarray
    conditions: Stack
    responses: Stack
    running: Stack | None = None
    time: Stack | None = None
    elapsed: np.ndarray | None = None
    pace: np.ndarray | None = None

    @cached_property
    def lengths(self) -> np.ndarray:
        """Each member's number of rows."""
        return lengths(self.responses)

    def of(self, assets: np.ndarray) -> "Batch":
        """The same rows, as those of the assets at these positions."""
        return replace(self, assets=assets)

    def on_host(self) -> "Batch":
        """The batch with its values in NumPy arrays, for work that changes them."""
        x, y = (
            stack if isinstance(stack, list) else np.asarray(stack)
            for stack in (self.conditions, self.responses)
        )
        return replace(self, conditions=x, responses=y)

    def without_values(self) -> "Batch":
        """The batch with as many rows, but no columns."""
        empty: Stack = (
            [np.empty((length, 0)) for length in self.lengths]
            if isinstance(self.responses, list)
            else np.empty((*self.responses.shape[:2], 0))
        )
        return replace(self, conditions=empty, responses=empty)

    def padded_time(self) -> np.ndarray:
        """The times as a new array of (members, rows). The batch must have some."""
        assert self.time is not None
        return padded(self.time, self.lengths)

    def histories(self) -> list[History]:
        """The batch, member by member."""
        return [
            History(
                x,
                y,
                np.ones(len(y), bool) if self.running is None else self.running[member],
                np.full(len(y), NO_TIME) if self.time is None else self.time[member],
                np.arange(len(y)),
            )
            for member, (x, y) in enumerate(zip(self.conditions, self.responses, strict=True))
        ]


def lengths(stack: Stack) -> np.ndarray:
    """Each asset's number of rows."""
    if not isinstance(stack, list):
        return np.full(len(stack), stack.shape[1])
    return np.array([len(rows) for rows in stack], int)


def padded(time: Stack, lengths: np.ndarray) -> np.ndarray:
    """Times as a new array of (assets, rows)."""
    if not isinstance(time, list):
        return np.array(time)
    whole = np.full((len(time), lengths.max()), NO_TIME)
    whole[np.arange(whole.shape[1]) < lengths[:, None]] = np.concatenate(time)
    return whole
