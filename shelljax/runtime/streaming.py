"""Score a batch of rows: on the devices, then into the ledger."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shelljax.errors import listing
from shelljax.model import monitor
from shelljax.runtime import inputs, ledger, scaling, summary, tiling
from shelljax.runtime.bank import Bank, put_back, take
from shelljax.runtime.inputs import Batch
from shelljax.runtime.ledger import Ledger, Log, Peaks, Runs
from shelljax.runtime.placement import over_assets

# The status takes the low three bits of a row's code, and these flags the next ones.
STATUS_BITS = 7
_OPENS, _PEAKS, _CLOSES, _SUDDEN = 8, 16, 32, 64


class Stream(NamedTuple):
    """Everything that `update` changes."""

    bank: Bank
    state: monitor.State
    ledger: Ledger


class Scored(NamedTuple):
    """Distance, score and trend as (assets, rows, 3), the status codes, and the events."""

    values: np.ndarray
    status: np.ndarray
    log: Log
    still_open: np.ndarray


def step(model: monitor.Model, state: monitor.State, *rows: jax.Array) -> tuple[monitor.State, Any]:
    """`monitor.scan`, with its verdicts packed so that the host has little to fetch."""
    state, info = monitor.scan(model, state, *rows)
    flags = zip(
        (info.opens, info.peaks, info.closes, info.sudden),
        (_OPENS, _PEAKS, _CLOSES, _SUDDEN),
        strict=True,
    )
    code = info.status + sum(flag.astype(jnp.int8) * jnp.int8(bit) for flag, bit in flags)
    return state, (jnp.stack([info.distance, info.score, info.trend], axis=-1), code, info.evidence)


def notice_rounding(bank: Bank, batch: Batch, which: np.ndarray) -> Bank:
    """Allow for channels that now come with fewer decimals than in the history, and name them."""
    members = np.flatnonzero(batch.lengths >= scaling.ROUND_READINGS)
    if not len(members):
        return bank
    digest, assets = bank.digest, which[members]
    first = np.stack([batch.responses[member][:4] for member in members])
    slack = digest.slack.copy()
    for index, channel in np.argwhere(
        scaling.suspects(first, digest.grid[assets]) | (slack[assets] > 0)
    ):
        cell = assets[index], channel
        readings = batch.responses[members[index]][:, channel]
        if slack[cell] == 0:
            slack[cell] = (
                scaling.rounding(
                    readings, digest.grid[cell], bank.responses.centre[cell], digest.span[cell]
                )
                / 2
            )
        elif not scaling.suspects(readings[None, :, None], digest.grid[cell][None, None]).all():
            slack[cell] = 0
    if np.array_equal(slack, digest.slack):
        return bank
    if (fresh := (slack > 0) & (digest.slack == 0)).any():
        names = bank.columns[1].names
        found = [
            f"{names[c]!r} (to {2 * slack[:, c].max():g})"
            for c in np.flatnonzero(fresh.any(axis=0))
        ]
        summary.warn_caller(
            f"Rounded more coarsely than in the history: {listing(found)}. "
            "The rounding is now treated as noise."
        )
    scaled = (slack / bank.responses.spread).astype(np.float32)
    return replace(bank, model=bank.model._replace(slack=bank.placement.put(scaled)))


def _is_tick(bank: Bank, batch: Batch) -> bool:
    """Whether one row for much of the fleet should run as one call on the models where they lie."""
    _, clusters, channels = bank.model.reference.noise.shape
    need = bank.placement.per_device(len(bank.assets)) * tiling.bytes_per_row(channels, clusters)
    lengths = batch.lengths
    return lengths.max() == 1 and 4 * len(lengths) >= len(bank.assets) and need <= bank.memory


def advance(
    stream: Stream, batch: Batch, which: np.ndarray, *, donate: bool
) -> tuple[Stream, Scored]:
    """Judge the batch. With `donate`, the old stream's state may be overwritten."""
    bank = notice_rounding(stream.bank, batch, which)
    placement, lengths = bank.placement, batch.lengths
    values = np.full((len(which), lengths.max(), 3), np.nan, np.float32)
    codes = np.full(values.shape[:2], monitor.Status.MISSING, np.int8)
    evidence: list[tuple[np.ndarray, np.ndarray]] = []

    def collect(tile: tiling.Tile, output: tuple[jax.Array, ...]) -> None:
        numbers, code = placement.fetch(output[:2])
        tile.store(values, numbers)
        tile.store(codes, code)
        slot, row = np.nonzero(code[tile.slots] & _PEAKS)
        if len(slot):
            place = tile.members[slot] * values.shape[1] + tile.start + row
            evidence.append((place, placement.fetch(output[2])[tile.slots[slot], row]))

    if _is_tick(bank, batch):
        members = np.full(len(bank.model.slack), -1)
        members[which] = np.arange(len(which))
        call = placement.compiled(over_assets(step), 1 if donate else None)
        state, output = call(
            bank.model, stream.state, *placement.feed(bank.tile(batch, which, members, 0, 1))
        )
        collect(tiling.Tile(which, np.arange(len(which)), 0), output)
    else:
        before = bank.fetch(stream.state)
        after = tiling.sweep(bank, step, batch, which, take(before, which), collect)
        state = placement.put(put_back(before, which, after))

    books, log, still_open = _record(stream.ledger, batch, which, values, codes, evidence)
    return Stream(bank, state, books), Scored(values, codes & STATUS_BITS, log, still_open)


def _record(
    books: Ledger,
    batch: Batch,
    which: np.ndarray,
    values: np.ndarray,
    codes: np.ndarray,
    evidence: list,
) -> tuple[Ledger, Log, np.ndarray]:
    """The new ledger, the events of the batch's assets, and which of those are still open."""

    def times(members: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (
            np.full(len(rows), ledger.NO_TIME)
            if batch.time is None
            else inputs.pick(batch.time, members, rows)
        )

    member, row = np.nonzero(codes & STATUS_BITS == monitor.Status.ALARM)
    flags, asset, time = codes[member, row], which[member], times(member, row)
    position = books.rows[asset] + row
    alarms = Runs(
        asset, position, time, flags & _SUDDEN > 0, position, time, np.ones_like(position)
    )

    peaked = flags & _PEAKS > 0
    at = member[peaked], row[peaked]
    vectors = books.open.peaks.evidence[:0]
    if evidence:
        places, vectors = (np.concatenate(part) for part in zip(*evidence, strict=True))
        vectors = vectors[np.argsort(places)]
    readings = (inputs.pick(part, *at) for part in (batch.conditions, batch.responses))
    peaks = Peaks(
        position[peaked], time[peaked], values[*at, 1], values[*at, 2], *readings, vectors
    )  # type: ignore[call-arg]

    closed_at = np.full(len(books.rows), -1)
    member, row = np.nonzero(codes & _CLOSES)
    np.maximum.at(closed_at, which[member], books.rows[which[member]] + row)
    log, still_open = ledger.merge(books.open, alarms, flags & _OPENS > 0, peaks, peaked, closed_at)

    rows, last_time = books.rows.copy(), books.last_time.copy()
    rows[which] += batch.lengths
    if batch.time is not None:
        latest = (
            [np.fmax.reduce(one, initial=ledger.NO_TIME) for one in batch.time]
            if isinstance(batch.time, list)
            else np.fmax.reduce(batch.time, axis=1, initial=ledger.NO_TIME)
        )
        last_time[which] = np.fmax(last_time[which], np.array(latest))
    own = np.isin(log.runs.asset, which)
    return Ledger(rows, last_time, take(log, still_open)), take(log, own), still_open[own]
