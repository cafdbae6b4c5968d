"""What the step says of a tile's rows: packed on the device, and gathered on the host."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shelljax.core._screening import on_rows
from shelljax.engine import preprocessing
from shelljax.engine.fitted import Fitted
from shelljax.engine.tiles import Tile
from shelljax.model import _step, monitor
from shelljax.model.diagnosis import channels, faults
from shelljax.values.batch import Batch, pick
from shelljax.values.stacks import join, take
from shelljax.values.state import Details, Verdicts

# The status takes the low three bits of a row's code, and these flags the next ones: the row is
# over its own limit; its channels have been diagnosed; the preprocessing has found something in it.
_STATUS, _SUDDEN, _DIAGNOSED, _NOTED = 7, 8, 16, 32
# A cell's code is its chart, and these flags.
_CHART, _SHOWS, _LASTS = 3, 4, 8


class Packed(NamedTuple):
    """Each row's distance, score, trend, severity and code. The rest is fetched only if flagged."""

    numbers: jax.Array
    details: tuple[jax.Array, ...]
    notes: tuple[jax.Array, ...]


def _diagnose(model: monitor.Model, charted: channels.Charted) -> tuple[jax.Array, ...]:
    _, excess, chart, shows, lasts = channels.attribute(model, charted)
    marks = chart + shows * jnp.int8(_SHOWS) + lasts * jnp.int8(_LASTS)
    known = model.faults or faults.none(excess.shape[1], excess.dtype)
    return (
        faults.likeness(known, charted.whitened),
        channels.evidence(model, charted),
        excess,
        marks,
    )


def pack(model: monitor.Model, scored: _step.Scored, diagnosed: jax.Array) -> Packed:
    """The verdicts, with the channels' details in the rows that are to be `diagnosed`."""
    rows, charted = scored.rows, channels.charted(model, scored)
    zeros, known = jnp.zeros_like(charted.whitened), len(model.faults.scale) if model.faults else 0
    sums = jnp.zeros((len(zeros), known, faults.SUMS), zeros.dtype)
    likeness, *cells = on_rows(
        _diagnose, model, charted, diagnosed, (sums, zeros, zeros, zeros.astype(jnp.int8))
    )
    details = (
        scored.expected.cluster,
        likeness,
        rows.conditions,
        rows.responses,
        scored.expected.mean,
    )

    strange, sensors = rows.strange & rows.running[:, None], rows.sensors
    notes = (strange, sensors.stuck, sensors.rounding) if sensors else (strange,)
    noted = strange.any(axis=1) | (sensors.noted if sensors else False)
    flags = (scored.severities["hotelling"] > 1, _SUDDEN), (diagnosed, _DIAGNOSED), (noted, _NOTED)
    code = _step.status(model, scored) + sum(flag * jnp.int8(bit) for flag, bit in flags)
    numbers = jnp.stack([*_step.shown(scored), scored.severity, code.astype(zeros.dtype)])
    return Packed(numbers, (*details, *cells), notes)


class Gatherer:
    """Takes a batch's tiles in any order, and from several threads if they have other members."""

    def __init__(self, fitted: Fitted, batch: Batch) -> None:
        self._fitted, self._batch, members = fitted, batch, len(batch.assets)
        self._numbers = np.full((5, members, batch.lengths.max()), np.nan, np.float32)
        self._numbers[4] = monitor.Status.MISSING
        self._details: list[tuple[np.ndarray, ...]] = []
        self._strange, self._stuck = [np.zeros((0, 3), int)], [np.zeros((0, 3), int)]
        self._steps = np.zeros((members, fitted.width), np.float32)

    def take(self, tile: Tile, packed: Packed) -> None:
        """Fetch what is needed of one tile."""
        fetch, width = self._fitted.devices.fetch, self._fitted.width
        numbers = fetch(packed.numbers)[tile.slots, :, : self._numbers.shape[2] - tile.start]
        self._numbers[:, tile.members, tile.start : tile.start + numbers.shape[2]] = (
            numbers.swapaxes(0, 1)
        )
        if numbers[:, 4].max(initial=0) < _DIAGNOSED:
            return
        given = tile.start + np.arange(numbers.shape[2]) < self._batch.lengths[tile.members, None]
        codes = numbers[:, 4].astype(np.int8) * given
        slot, row = np.nonzero(codes & _DIAGNOSED)
        if len(slot):
            at = tile.slots[slot], row
            cluster, likeness, x, *cells = (part[at] for part in fetch(packed.details))
            place = tile.members[slot], tile.start + row
            self._details.append(
                (*place, cluster, likeness, x, *(part[:, :width] for part in cells))
            )
        slot, row = np.nonzero(codes & _NOTED)
        if len(slot):
            *flags, errors = take(fetch(packed.notes), (tile.slots[slot], row))
            places = np.stack([tile.members[slot], tile.start + row], axis=1)
            for listed, flagged in zip((self._strange, self._stuck), flags, strict=True):
                line, column = np.nonzero(flagged)
                listed.append(np.column_stack([places[line], column]))
            first = np.flatnonzero(np.diff(slot, prepend=-1))
            members, steps = places[first, 0], 2 * np.maximum.reduceat(errors[:, :width], first)
            self._steps[members] = np.maximum(self._steps[members], steps)

    def verdicts(self) -> Verdicts:
        """What all the tiles have said."""
        *numbers, codes = self._numbers
        codes, notes = codes.astype(np.int8), map(np.concatenate, (self._strange, self._stuck))
        flags = codes & _STATUS, codes & _SUDDEN > 0
        return Verdicts(*numbers, *flags, self._in_order(), *notes, self._steps)  # type: ignore[call-arg]

    def _in_order(self) -> Details:
        fitted, batch = self._fitted, self._batch
        if not self._details:
            return Details.none(fitted.columns, len(fitted.faults))
        parts = sorted(self._details, key=lambda part: (part[0][0], part[1][0]))
        whole = join(parts)
        if ((order := np.lexsort(whole[1::-1])) != np.arange(len(order))).any():
            whole = take(whole, order)
        member, row, cluster, likeness, x, y, *cells, marks = whole
        given = (pick(part, member, row) for part in (batch.conditions, batch.responses))
        scales = (
            take(scale, batch.assets[member]) if names[2:] != ((), (), ()) else scale
            for names, scale in zip(fitted.columns, fitted.models[1:3], strict=True)
        )
        x, own = map(preprocessing.in_units, fitted.columns, scales, given, (x, y))
        flags, y = (
            (marks & _CHART, marks & _SHOWS > 0, marks & _LASTS > 0),
            np.where(np.isnan(y), y, own),
        )
        return Details(member, row, x, y, cluster, *cells, *flags, likeness)  # type: ignore[call-arg]
