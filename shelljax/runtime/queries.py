"""Questions that need no stream: what is expected at some conditions, and who is to blame."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from shelljax.model import monitor
from shelljax.runtime import scaling, tiling
from shelljax.runtime.bank import Bank
from shelljax.runtime.inputs import Batch, Stack


def _predict(
    model: monitor.Model, _: None, conditions: jax.Array, *__: jax.Array
) -> tuple[None, Any]:
    return None, monitor.predict(model, conditions)


def _explain(model: monitor.Model, _: None, *rows: jax.Array) -> tuple[None, Any]:
    return None, (monitor.explain(model, *rows[:2]),)


def _blame(model: monitor.Model, conditions: jax.Array, evidence: jax.Array) -> tuple[Any, ...]:
    expected, _, band = monitor.predict(model, conditions[None])
    return monitor.blame(model, evidence[None])[0], expected[0], band[0]


def _gather(
    bank: Bank, function: Callable[..., Any], batch: Batch, which: np.ndarray, outputs: int
) -> list[np.ndarray]:
    shape = (len(which), batch.lengths.max(), len(bank.columns[1].names))
    wholes = [np.full(shape, np.nan) for _ in range(outputs)]

    def collect(tile: tiling.Tile, output: tuple[jax.Array, ...]) -> None:
        for whole, part in zip(wholes, bank.placement.fetch(output), strict=True):
            tile.store(whole, part)

    tiling.sweep(bank, function, batch, which, None, collect)
    return wholes


def without_responses(bank: Bank, conditions: Stack) -> Batch:
    """A batch of conditions alone."""
    channels = len(bank.columns[1].names)
    return Batch(
        conditions, [np.broadcast_to(0.0, (len(x), channels)) for x in conditions], None, None
    )


def predict(bank: Bank, conditions: Stack, which: np.ndarray) -> list[np.ndarray]:
    """The manifold, its error and a healthy row's band, each (assets, rows, channels), in units."""
    batch = without_responses(bank, conditions)
    parts = _gather(bank, _predict, batch, which, 3)
    for part in parts:
        part *= bank.responses.spread[which, None]
        part[np.arange(part.shape[1])[None] >= batch.lengths[:, None]] = np.nan
    parts[0] += bank.responses.centre[which, None]
    return parts


def explain(bank: Bank, batch: Batch, which: np.ndarray) -> np.ndarray:
    """Each channel's signed share of each row's squared distance."""
    return _gather(bank, _explain, batch, which, 1)[0]


def blame(
    bank: Bank, which: np.ndarray, conditions: np.ndarray, evidence: np.ndarray
) -> list[np.ndarray]:
    """Shares, expected values and bands, for one row of each of these assets; they may repeat."""
    placement = bank.placement
    scaled = np.empty(conditions.shape, np.float32)
    scale = bank.conditions
    scaling.to_device(conditions, scale.centre[which], scale.spread[which], scaled)
    shares, expected, band = wholes = [np.empty(evidence.shape) for _ in range(3)]
    call = placement.compiled(tiling.picking(_blame))
    for members in tiling.groups(bank, which, 8):
        index = (which[members] % placement.per_device(len(bank.assets))).astype(np.int32)
        parts = call(bank.model, *placement.feed((index, scaled[members], evidence[members])))
        for whole, part in zip(wholes, placement.fetch(parts), strict=True):
            whole[members[members >= 0]] = part[members >= 0]
    spread = bank.responses.spread[which]
    return [shares, expected * spread + bank.responses.centre[which], band * spread]
