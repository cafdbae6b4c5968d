"""What the step says of a tile's rows: packed on the device, and gathered on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from shelljax.engine import preprocessing
from shelljax.engine.fitted import Fitted
from shelljax.engine.tiles import Tile
from shelljax.model import _step, monitor
from shelljax.model.diagnosis import channels, faults
from shelljax.values.batch import Batch
from shelljax.values.stacks import join, pick, take, take_rows
from shelljax.values.state import ADVISORY, CRITICAL, Details, Verdicts

# The status takes the low three bits of a row's code. The next are these: the row is over its own
# limit; two for its priority; an event may need its channels; the preprocessing found something.
_STATUS, _SUDDEN, _PRIORITY, _DIAGNOSED, _NOTED = 7, 8, 16, 64, 128
# A cell's code is its chart, these flags, and in the highest bits the sizes that it has passed.
_CHART, _SHOWS, _LASTS, _STUCK, _RISING, _PASSED = 31, 32, 64, 128, 256, 512
# The floats that `describe` gives for each cell.
_NUMBERS = 5


class Packed(NamedTuple):
    """Each row's distance, score, trend, severity and code. The rest is fetched only if flagged.

    Attributes:
        rounding: The most that coarse rounding has added to each channel's noise.
        details: What `describe` gives, for the rows with a flag.
    """

    numbers: Any
    rounding: jax.Array
    details: tuple[jax.Array, ...]


def _packed(lowest: jax.Array, *others: tuple[jax.Array, int]) -> jax.Array:
    return lowest.astype(jnp.int16) + sum(part * jnp.int16(bit) for part, bit in others)


def summarize(
    model: monitor.Model, scored: _step.Scored, diagnosed: jax.Array
) -> tuple[Packed, jax.Array]:
    """The verdicts, with what `describe` takes in place of the details; and the flagged rows."""
    rows, charted = scored.rows, channels.charted(model, scored)
    strange, sensors = rows.strange & rows.running[:, None], rows.sensors
    assert sensors is not None
    noted = strange.any(axis=1) | sensors.noted
    flags = (scored.severities["hotelling"] > 1, _SUDDEN), (diagnosed, _DIAGNOSED), (noted, _NOTED)
    code = _packed(_step.status(model, scored), *flags, (scored.priorities.priority, _PRIORITY))
    numbers = *_step.shown(scored), scored.severity, code.astype(scored.severity.dtype)
    plain = strange, scored.expected.cluster, rows.conditions
    cells = rows.responses, rows.readings, scored.expected.mean
    given: Any = charted, (sensors.stuck, *scored.priorities[1:]), cells, (*plain, rows.located)
    return Packed(numbers, sensors.most_rounding, given), diagnosed | noted


def describe(model: monitor.Model, rows: tuple[Any, ...]) -> tuple[jax.Array, ...]:
    """Diagnose the channels of some rows."""
    charted, (stuck, passed, rising, crossed), (used, readings, expected), plain = rows
    adjusted, excess, chart, shows, lasts = channels.for_events(model, charted, readings, crossed)
    flags = (shows, _SHOWS), (lasts, _LASTS), (stuck, _STUCK), (rising, _RISING), (passed, _PASSED)
    cells = jnp.where(chart == channels.HARD_LIMIT, readings, used), expected
    if crossed is not None:
        # Only a hard limit can bring a row without conditions here.
        cells = cells[0], jnp.where(plain[-1][:, None], expected, jnp.nan)
    known = model.faults or faults.none(excess.shape[1], excess.dtype)
    numbers = jnp.stack([*cells, channels.evidence(model, charted), excess, adjusted], axis=1)
    return *plain[:-1], faults.likeness(known, charted.whitened), numbers, _packed(chart, *flags)


def undescribed(model: monitor.Model, rows: tuple[Any, ...], count: int) -> tuple[Any, ...]:
    """Zeros for `count` rows in the shapes that `describe` gives, which is slow to trace."""
    _, _, (readings, *_), plain = rows
    width, known = readings.shape[1], model.faults.scale.shape[0] if model.faults else 0
    kinds = [(part.shape[1:], part.dtype) for part in plain[:-1]]
    kinds += [((known, faults.SUMS), readings.dtype), ((_NUMBERS, width), readings.dtype)]
    return tuple(jnp.zeros((count, *shape), dtype) for shape, dtype in (*kinds, ((width,), "i2")))


class Gatherer:
    """Takes a batch's tiles in any order, and from several threads if they have other members."""

    def __init__(self, fitted: Fitted, batch: Batch) -> None:
        self._fitted, self._batch, members = fitted, batch, len(batch.assets)
        self._numbers = np.full((5, members, batch.lengths.max()), np.nan, np.float32)
        self._numbers[4] = monitor.Status.MISSING
        self._details: list[tuple[np.ndarray, ...]] = []
        self._strange, self._stuck = [np.zeros((0, 3), int)], [np.zeros((0, 3), int)]
        self._steps = np.zeros((members, fitted.width), np.float32)

    def take_in_turn(self, tile: Tile, parts: list[tuple[slice, Packed]]) -> None:
        """`take` for the calls of `scoring.in_turn`, each of which has scored some of the slots."""
        for done, packed in parts:
            own = (tile.slots >= done.start) & (tile.slots < done.stop)
            flagged = np.asarray(packed.numbers)[:, 4] >= _DIAGNOSED
            lines = np.cumsum(flagged).reshape(flagged.shape) - 1
            self.take(Tile(tile.slots[own], tile.members[own], tile.start), packed, lines)

    def take(self, tile: Tile, packed: Packed, lines: np.ndarray | None = None) -> None:
        """Fetch what is needed of one tile. `lines` places each row in details that are packed."""
        devices, width = self._fitted.devices, self._fitted.width
        fetch = devices.fetch
        numbers = fetch(packed.numbers)[tile.slots, :, : self._numbers.shape[2] - tile.start]
        self._numbers[:, tile.members, tile.start : tile.start + numbers.shape[2]] = (
            numbers.swapaxes(0, 1)
        )
        if numbers[:, 4].max(initial=0) < _DIAGNOSED:
            return
        given = tile.start + np.arange(numbers.shape[2]) < self._batch.lengths[tile.members, None]
        codes = numbers[:, 4].astype(np.int16) * given
        slot, row = np.nonzero(codes >= _DIAGNOSED)
        at = tile.slots[slot], row
        # One accelerator sends only the flagged rows. A CPU's arrays are on the host already.
        alone = not devices.on_cpu and len(devices.all) == 1
        whole = packed.details if alone else fetch(packed.details)
        strange, *details = take_rows(whole, *at) if lines is None else take(whole, lines[at])
        places, flags = np.stack([tile.members[slot], tile.start + row]), codes[slot, row]
        details[-2:] = (part[..., :width] for part in details[-2:])
        if (flags & _NOTED).any():
            for listed, flagged in ((self._strange, strange), (self._stuck, details[-1] & _STUCK)):
                line, column = np.nonzero(flagged)
                listed.append(np.column_stack([*places[:, line], column]))
            steps = 2 * fetch(packed.rounding)[tile.slots, :width]
            self._steps[tile.members] = np.maximum(self._steps[tile.members], steps)
            needed = flags & _DIAGNOSED > 0
            places, details = places[:, needed], take(details, needed)
        if places.size:
            self._details.append((*places, *details))

    def verdicts(self) -> Verdicts:
        """What all the tiles have said."""
        *numbers, codes = self._numbers
        codes, notes = codes.astype(np.int16), map(np.concatenate, (self._strange, self._stuck))
        flags = codes & _STATUS, codes % _DIAGNOSED // _PRIORITY, codes & _SUDDEN > 0
        return Verdicts(*numbers, *flags, self._in_order(), *notes, self._steps)  # type: ignore[call-arg]

    def _in_order(self) -> Details:
        fitted, batch = self._fitted, self._batch
        if not self._details:
            return Details.none(fitted.columns, len(fitted.faults))
        whole = join(sorted(self._details, key=lambda part: (part[0][0], part[1][0])))
        # A tile of several assets holds only some of each one's rows.
        places = whole[0] * self._numbers.shape[2] + whole[1]
        if (np.diff(places) < 0).any():
            whole = take(whole, np.argsort(places))
        member, row, cluster, x, likeness, stacked, marks = whole
        y, *cells = stacked.swapaxes(0, 1)
        given = (pick(part, member, row) for part in (batch.conditions, batch.responses))
        scales = (
            take(scale, batch.assets[member]) if names.coded else scale
            for names, scale in zip(fitted.columns, fitted.models[1:3], strict=True)
        )
        x, own = map(preprocessing.in_units, fitted.columns, scales, given, (x, y))
        chart, y = (marks & _CHART).astype(np.int8), np.where(np.isnan(y), y, own)
        priority = np.where(chart == channels.HARD_LIMIT, CRITICAL, ADVISORY + marks // _PASSED)
        flags = chart, *(marks & bit > 0 for bit in (_SHOWS, _LASTS, _RISING)), priority
        return Details(member, row, x, y, cluster, *cells, *flags, likeness)  # type: ignore[call-arg]
