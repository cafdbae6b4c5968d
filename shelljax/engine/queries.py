"""Questions that need no stream: what is expected at some conditions, and who is to blame."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from shelljax.engine import tiles
from shelljax.engine.fitted import Fitted
from shelljax.model import monitor
from shelljax.values.batch import Batch, Stack
from shelljax.values.scale import to_device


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
    fitted: Fitted, function: Callable[..., Any], batch: Batch, count: int
) -> list[np.ndarray]:
    shape = (len(batch.assets), batch.lengths.max(), len(fitted.columns.responses.names))
    wholes = [np.full(shape, np.nan) for _ in range(count)]

    def collect(tile: tiles.Tile, output: tuple[jax.Array, ...]) -> None:
        for whole, part in zip(wholes, fitted.devices.fetch(output), strict=True):
            tile.store(whole, part)

    tiles.sweep(fitted, function, batch, None, collect)
    return wholes


def predict(fitted: Fitted, assets: np.ndarray, conditions: Stack) -> list[np.ndarray]:
    """The manifold, its error and a healthy row's band, each (assets, rows, channels), in units."""
    scale = fitted.models.responses
    blanks = [np.broadcast_to(0.0, (len(x), scale.centre.shape[1])) for x in conditions]
    batch = Batch(assets, conditions, blanks)
    parts = _gather(fitted, _predict, batch, 3)
    for part in parts:
        part *= scale.spread[assets, None]
        part[np.arange(part.shape[1])[None] >= batch.lengths[:, None]] = np.nan
    parts[0] += scale.centre[assets, None]
    return parts


def explain(fitted: Fitted, batch: Batch) -> np.ndarray:
    """Each channel's signed share of each row's squared distance."""
    return _gather(fitted, _explain, batch, 1)[0]


def blame(
    fitted: Fitted, assets: np.ndarray, conditions: np.ndarray, evidence: np.ndarray
) -> list[np.ndarray]:
    """Shares, expected values and bands, for one row of each of these assets; they may repeat."""
    devices, (model, x_scale, y_scale) = fitted.devices, fitted.models
    scaled = np.empty(conditions.shape, np.float32)
    to_device(conditions, x_scale.centre[assets], x_scale.spread[assets], scaled)
    shares, expected, band = wholes = [np.empty(evidence.shape) for _ in range(3)]
    call = devices.compiled(tiles.picking(_blame))
    for members in tiles.groups(fitted, assets, 8):
        index = (assets[members] % devices.per_device(len(fitted.assets))).astype(np.int32)
        parts = call(model, *devices.feed((index, scaled[members], evidence[members])))
        for whole, part in zip(wholes, devices.fetch(parts), strict=True):
            whole[members[members >= 0]] = part[members >= 0]
    spread = y_scale.spread[assets]
    return [shares, expected * spread + y_scale.centre[assets], band * spread]
