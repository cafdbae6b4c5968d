"""Judge a batch of rows on the devices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from shelljax.engine import tiles
from shelljax.engine.devices import over_assets
from shelljax.engine.fitted import Fitted
from shelljax.model import monitor
from shelljax.values.batch import Batch
from shelljax.values.stacks import put_back, take
from shelljax.values.state import Verdicts

# The status takes the low three bits of a row's code, and these flags the next ones.
_STATUS, _FLAGS = 7, {"opens": 8, "peaks": 16, "closes": 32, "sudden": 64}


def start(fitted: Fitted) -> monitor.State:
    """Every asset's state at the start of a stream."""
    return fitted.devices.compiled(over_assets(monitor.init))(fitted.model)


def step(model: monitor.Model, state: monitor.State, *rows: jax.Array) -> tuple[monitor.State, Any]:
    """`monitor.scan`, with its verdicts packed so that the host has little to fetch."""
    state, info = monitor.scan(model, state, *rows)
    code = info.status + sum(getattr(info, flag) * jnp.int8(bit) for flag, bit in _FLAGS.items())
    return state, (jnp.stack([info.distance, info.score, info.trend], axis=-1), code, info.evidence)


def _is_tick(fitted: Fitted, batch: Batch) -> bool:
    """Whether one row for much of the fleet should run as one call on the models where they lie."""
    (_, clusters, channels), count = fitted.model.reference.noise.shape, len(fitted.assets)
    need = fitted.devices.per_device(count) * tiles.bytes_per_row(channels, clusters)
    much = 4 * len(batch.assets) >= count
    return batch.lengths.max() == 1 and much and need <= fitted.options.memory


def judge(fitted: Fitted, state: monitor.State, batch: Batch) -> tuple[monitor.State, Verdicts]:
    """The fleet's state after the batch, and the verdicts."""
    devices, assets = fitted.devices, batch.assets
    numbers = np.full((len(assets), batch.lengths.max(), 3), np.nan, np.float32)
    codes = np.full(numbers.shape[:2], monitor.Status.MISSING, np.int8)
    peaks = [(np.zeros(0, int), np.zeros((0, len(fitted.columns.responses.names)), np.float32))]

    def collect(tile: tiles.Tile, output: tuple[jax.Array, ...]) -> None:
        number, code = devices.fetch(output[:2])
        tile.store(numbers, number)
        tile.store(codes, code)
        slot, row = np.nonzero(code[tile.slots] & _FLAGS["peaks"])
        if len(slot):
            place = tile.members[slot] * codes.shape[1] + tile.start + row
            peaks.append((place, devices.fetch(output[2])[tile.slots[slot], row]))

    if _is_tick(fitted, batch):
        members = np.full(len(fitted.model.rounding), -1)
        members[assets] = np.arange(len(assets))
        rows = devices.feed(tiles.cut(fitted, batch, members, 0, 1))
        state, output = devices.compiled(over_assets(step))(fitted.model, state, *rows)
        collect(tiles.Tile(assets, np.arange(len(assets)), 0), output)
    else:
        before = fitted.fetch(state)
        after = tiles.sweep(fitted, step, batch, take(before, assets), collect)
        state = devices.put(put_back(before, assets, after))

    places, evidence = (np.concatenate(part) for part in zip(*peaks, strict=True))
    flags = {flag: codes & bit > 0 for flag, bit in _FLAGS.items()}
    distance, score, trend = np.moveaxis(numbers, -1, 0)
    return state, Verdicts(
        distance, score, trend, codes & _STATUS, evidence=evidence[np.argsort(places)], **flags
    )
