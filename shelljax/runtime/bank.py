"""The fitted models of some assets, stacked on the devices, with their names and units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from shelljax.errors import InputError, suggestion
from shelljax.model import monitor
from shelljax.runtime import scaling
from shelljax.runtime.inputs import Batch, Columns, Stack
from shelljax.runtime.placement import Placement, over_assets
from shelljax.runtime.scaling import Scale


class Fitted(NamedTuple):
    """Models and the units of their conditions and responses, stacked on the host."""

    model: monitor.Model
    conditions: Scale
    responses: Scale


def take(tree: PyTree, index: Any) -> PyTree:
    """Some assets of a stack."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(stacks: Sequence[PyTree]) -> PyTree:
    """Stacks end to end. Models with fewer clusters get empty ones, which are all zeros."""

    def one(*leaves: np.ndarray) -> np.ndarray:
        shape = np.max([leaf.shape for leaf in leaves], axis=0)[1:].tolist()
        joined = np.zeros((sum(map(len, leaves)), *shape), leaves[0].dtype)
        start = 0
        for leaf in leaves:
            joined[start : start + len(leaf), *map(slice, leaf.shape[1:])] = leaf
            start += len(leaf)
        return joined

    return jax.tree.map(one, *stacks)


def put_back(stack: PyTree, index: np.ndarray, parts: PyTree) -> PyTree:
    """A copy of a stack with some assets replaced."""
    count = len(jax.tree.leaves(stack)[0])
    order = np.arange(count)
    order[index] = count + np.arange(len(index))
    return take(join([stack, parts]), order)


def _digest(model: monitor.Model) -> tuple[Any, ...]:
    reference = model.reference
    noise = jnp.where(reference.manifold.share[:, None] > 0, reference.noise, jnp.inf).min(axis=0)
    unexplained = jnp.sqrt(
        (noise + reference.floor**2) / jnp.maximum(model.calibration.metric.precision, 1)
    )
    return (
        *monitor.limits(model),
        jnp.maximum(unexplained, 2 * reference.floor),
        reference.span,
        model.slack,
        model.summary.ok,
    )


class Digest(NamedTuple):
    """What the host needs of each model. `grid`, `span` and `slack` are in users' units."""

    limit: np.ndarray
    trend_limit: np.ndarray
    grid: np.ndarray
    span: np.ndarray
    slack: np.ndarray
    ok: np.ndarray


@dataclass(frozen=True, eq=False)
class Bank:
    """Never changed in place, so that a result can keep the bank that it came from."""

    placement: Placement
    memory: float
    assets: tuple[str, ...]
    columns: tuple[Columns, Columns]
    conditions: Scale
    responses: Scale
    model: monitor.Model

    def holding(self, fitted: Fitted, **changes: Any) -> "Bank":
        """This bank with other models."""
        model = self.placement.put(fitted.model)
        return replace(self, model=model, conditions=fitted[1], responses=fitted[2], **changes)

    def fetch(self, tree: PyTree) -> PyTree:
        """A per-asset tree on the host, without the devices' padding."""
        return take(self.placement.fetch(tree), slice(len(self.assets)))

    def fitted(self) -> Fitted:
        """Everything, on the host."""
        return Fitted(self.fetch(self.model), self.conditions, self.responses)

    def start(self) -> monitor.State:
        """Every asset's state at the start of a stream."""
        return self.placement.compiled(over_assets(monitor.init))(self.model)

    @cached_property
    def digest(self) -> Digest:
        """Limits and rounding grids."""
        limit, trend, noise, span, slack, ok = self.fetch(
            self.placement.compiled(over_assets(_digest))(self.model)
        )
        spread = self.responses.spread
        grid = scaling.finest_that_matters(noise * spread, self.responses)
        return Digest(limit, trend, grid, span * spread, slack * spread, ok)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.assets)}

    def locate(self, names: Sequence[str] | None, count: int) -> np.ndarray:
        """The positions of `count` assets: those named, or else all."""
        if count != len(self.assets if names is None else names):
            remedy = (
                f"the fleet has {len(self.assets)}. Say whose with assets="
                if names is None
                else f"assets= names {len(names)}. Give one asset's table as [table]"
            )
            raise InputError(f"There are rows for {count} assets, but {remedy}.")
        if names is None:
            return np.arange(count)
        try:
            return np.array([self._positions[name] for name in names], int)
        except KeyError as error:
            name = error.args[0]
            raise InputError(
                f"There is no asset {name!r}.{suggestion(name, self.assets)}"
            ) from None

    def tile(
        self, batch: Batch, which: np.ndarray, members: np.ndarray, start: int, rows: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Conditions, responses and the running mask as the device takes them, padded with NaN.

        Slot i holds the batch's asset `members[i]`, or nothing if that is -1; `which` maps the
        batch's assets to the bank's.
        """
        slots = np.flatnonzero(members >= 0)
        chosen, window = members[slots], slice(start, start + rows)
        running = np.ones((len(members), rows), bool)
        if batch.running is not None:
            for slot, _, part in _pieces(batch.running, slots, chosen, window):
                running[slot, : part.shape[1]] = part

        def scaled(stack: Stack, scale: Scale) -> np.ndarray:
            out = np.empty((len(members), rows, scale.centre.shape[1]), np.float32)
            out[members < 0] = np.nan
            for slot, member, part in _pieces(stack, slots, chosen, window):
                asset: Any = which[member]
                if (np.diff(asset) == 1).all():
                    asset = slice(asset[0], asset[-1] + 1)  # A view, where an index would copy.
                scaling.to_device(
                    part,
                    scale.centre[asset, None],
                    scale.spread[asset, None],
                    out[slot, : part.shape[1]],
                )
                out[slot, part.shape[1] :] = np.nan
            return out

        return (
            scaled(batch.conditions, self.conditions),
            scaled(batch.responses, self.responses),
            running,
        )


def _pieces(
    stack: Stack, slots: np.ndarray, members: np.ndarray, window: slice
) -> list[tuple[slice, slice, np.ndarray]]:
    """Views of the members' rows, in runs as long as both slots and members are consecutive."""
    breaks = np.arange(1, len(slots))
    if isinstance(stack, np.ndarray):
        breaks = breaks[(np.diff(slots) != 1) | (np.diff(members) != 1)]
    pieces = []
    for first, stop in zip([0, *breaks], [*breaks, len(slots)], strict=True):
        run = slice(members[first], members[first] + stop - first)
        part = stack[run] if isinstance(stack, np.ndarray) else stack[run.start][None]
        pieces.append((slice(slots[first], slots[first] + stop - first), run, part[:, window]))
    return pieces
