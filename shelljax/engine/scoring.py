"""Judge a batch of rows on the devices."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from shelljax.engine import queries, tiles, widths
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import SMALL_JOB, Program, over_assets
from shelljax.model import _scoring, monitor
from shelljax.values.batch import Batch
from shelljax.values.stacks import put_back, take
from shelljax.values.state import Details, Verdicts

# The status takes the low three bits of a row's code, and these flags the next ones: the row is
# over its own limit; it lies in a spell of alarms; an average of one of its channels is over.
_STATUS, _SUDDEN, _IN_SPELL, _LASTING = 7, 8, 16, 32
# A cell's code is its view, and these flags.
_VIEW, _SHOWS, _LASTS = 3, 4, 8


def start(fitted: Fitted) -> monitor.State:
    """Every asset's state at the start of a stream."""
    return Program(fitted.devices, over_assets(monitor.init), "least")(fitted.model)


def step(model: monitor.Model, state: monitor.State, *rows: jax.Array) -> tuple[monitor.State, Any]:
    """`monitor.scan`, with its verdicts packed so that the host has little to fetch."""
    model, rows = tiles.rounded(model, rows)
    after, info, workings = _scoring.judge(model, state, *rows)
    severity, signs, cluster, by_channel, likeness = workings
    opened = jnp.cumsum(info.opens.astype(jnp.int32) - info.closes.astype(jnp.int32))
    in_spell = info.closes | (opened + (state.alarm.peak > 0) > 0)
    flags = ((info.sudden, _SUDDEN), (in_spell, _IN_SPELL), (signs.averaged > 1, _LASTING))
    code = info.status + sum(flag * jnp.int8(bit) for flag, bit in flags)
    numbers = jnp.stack([info.distance, info.score, info.trend, severity], axis=-1)
    marks = signs.view + signs.shows * jnp.int8(_SHOWS) + signs.lasts * jnp.int8(_LASTS)
    cells = by_channel.expected, info.evidence, signs.excess, marks
    return after, (numbers, code, cluster, likeness, *cells)


def _is_tick(fitted: Fitted, batch: Batch) -> bool:
    """Whether one row for much of the fleet should run as one call on the models where they lie."""
    (_, clusters, channels), count = fitted.model.reference.noise.shape, len(fitted.assets)
    need = fitted.devices.per_device(count) * tiles.bytes_per_row(channels, clusters)
    budget = fitted.devices.budget(fitted.options.memory) * fitted.devices.workers
    much = 4 * len(batch.assets) >= count
    return batch.lengths.max() == 1 and much and need <= budget


def judge(
    fitted: Fitted, state: monitor.State, batch: Batch, followed: np.ndarray
) -> tuple[monitor.State, Verdicts]:
    """The fleet's state after the batch, and the verdicts.

    Details are fetched for spells of alarms, and for all rows of the `followed` assets and of
    those in which something lasting has shown.
    """
    devices, assets = fitted.devices, batch.assets
    numbers = np.full((len(assets), batch.lengths.max(), 4), np.nan, np.float32)
    codes = np.full(numbers.shape[:2], monitor.Status.MISSING, np.int8)
    following = np.isin(assets, followed)
    found: list[tuple[np.ndarray, ...]] = []

    def collect(tile: tiles.Tile, output: tuple[jax.Array, ...]) -> None:
        number, code = devices.fetch(output[:2])
        tile.store(numbers, number)
        tile.store(codes, code)
        code = code[tile.slots]
        since = (
            np.logical_or.accumulate(code & _LASTING > 0, axis=1) | following[tile.members, None]
        )
        following[tile.members] = since[:, -1]
        slot, row = np.nonzero(
            (since | (code & _IN_SPELL > 0)) & ~np.isnan(number[tile.slots, :, 3])
        )
        if len(slot) or not found:
            cluster, likeness, *cells = take(devices.fetch(output[2:]), (tile.slots[slot], row))
            cells = [part[:, : fitted.width] for part in cells]
            found.append((tile.members[slot], tile.start + row, cluster, likeness, *cells))

    if _is_tick(fitted, batch):
        members = np.full(len(fitted.model.rounding), -1)
        members[assets] = np.arange(len(assets))
        rows = devices.feed(tiles.cut(fitted, batch, members, 0, 1))
        large = len(members) * fitted.width > SMALL_JOB
        state, output = Program(devices, over_assets(step), "full" if large else "usual")(
            fitted.model, state, *rows
        )
        collect(tiles.Tile(assets, np.arange(len(assets)), 0), output)
    else:
        before, added = fitted.fetch(state), fitted.widened.width - fitted.width
        carried = widths.resized(take(before, assets), added)
        after = tiles.sweep(
            fitted.widened,
            step,
            batch,
            carried,
            collect,
            meanwhile=partial(queries.prepare_blame, fitted),
        )
        state = devices.put(put_back(before, assets, widths.resized(after, -added)))

    whole = [np.concatenate(part) for part in zip(*found, strict=True)]
    whole = take(whole, np.lexsort(whole[1::-1]))
    member, row, cluster, likeness, expected, evidence, excess, marks = whole
    details = Details(
        member,
        row,
        cluster,
        expected,
        evidence,
        excess,
        marks & _VIEW,
        marks & _SHOWS > 0,
        marks & _LASTS > 0,
        likeness,
    )
    distance, score, trend, severity = np.moveaxis(numbers, -1, 0)
    status, sudden = codes & _STATUS, codes & _SUDDEN > 0
    return state, Verdicts(distance, score, trend, severity, status, sudden, details)
