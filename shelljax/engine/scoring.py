"""Score a batch of rows on the devices."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from shelljax.core._screening import on_rows
from shelljax.engine import preprocessing, queries, tiles, widths
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import SMALL_JOB, Program, over_assets
from shelljax.model import _step, monitor
from shelljax.model.diagnosis import channels, faults
from shelljax.values.batch import Batch, pick
from shelljax.values.stacks import put_back, take
from shelljax.values.state import Details, Verdicts

# The status takes the low three bits of a row's code, and these flags the next ones: the row is
# over its own limit; its channels have been diagnosed; the preprocessing has found something in it.
_STATUS, _SUDDEN, _DIAGNOSED, _NOTED = 7, 8, 16, 32
# A cell's code is its chart, and these flags.
_CHART, _SHOWS, _LASTS = 3, 4, 8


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


def step(
    model: monitor.Model, carry: tuple[monitor.State, jax.Array], *rows: jax.Array, lagged: bool
) -> tuple[tuple[monitor.State, jax.Array], Any]:
    """`monitor.scan`, with its verdicts packed so that the host has little to fetch.

    Channels are diagnosed only in the rows that an event may need: those in a run of alarms, and
    all rows of an asset that is followed. One is followed once an average of a channel alarms.
    """
    state, followed = carry
    if not lagged:
        model = model._replace(baseline=model.baseline._replace(lags=None))
    after, scored = _step.score(model, state, *rows)
    alarms, severities = scored.alarms, scored.severities
    lasting = jnp.zeros_like(alarms.alarm)
    for name in sorted(severities.keys() & {"ewma", "ewma_difference"}):
        lasting |= severities[name] > 1
    changes = jnp.stack([alarms.opens.astype(jnp.int32) - alarms.closes, lasting], axis=1)
    opened, lasted = jnp.cumsum(changes, axis=0).T
    followed |= lasted > 0
    needed = followed | alarms.closes | (opened + (state.alarm.peak > 0) > 0)
    needed &= ~jnp.isnan(scored.severity)

    charted, known = channels.charted(model, scored), len(model.faults.scale) if model.faults else 0
    zeros, sums = jnp.zeros_like(charted.whitened), (len(needed), known, faults.SUMS)
    blanks = jnp.zeros(sums, zeros.dtype), zeros, zeros, zeros.astype(jnp.int8)
    likeness, *cells = on_rows(_diagnose, model, charted, needed, blanks)
    read = scored.rows
    coded = jnp.where(read.located[:, None], read.conditions, jnp.nan), read.responses
    details = scored.expected.cluster, likeness, coded[0], coded[1], scored.expected.mean, *cells
    notes = (
        read.strange & read.running[:, None],
        *((read.sensors.stuck, read.sensors.rounding) if read.sensors else ()),
    )
    noted = notes[0].any(axis=1) | (read.sensors.noted if read.sensors else False)
    flags = (severities["hotelling"] > 1, _SUDDEN), (needed, _DIAGNOSED), (noted, _NOTED)
    code = _step.status(model, scored) + sum(flag * jnp.int8(bit) for flag, bit in flags)
    numbers = jnp.stack([*_step.shown(scored), scored.severity], axis=-1)
    return (after, followed[-1]), (numbers, code, details, notes)


def _is_tick(fitted: Fitted, batch: Batch) -> bool:
    """Whether one row for much of the fleet should run as one call on the models where they lie."""
    (_, clusters, channels), count = fitted.model.baseline.noise.shape, len(fitted.assets)
    need = fitted.devices.per_device(count) * tiles.bytes_per_row(channels, clusters)
    budget = fitted.devices.budget(fitted.options.memory) * fitted.devices.workers
    much = 4 * len(batch.assets) >= count
    return batch.lengths.max() == 1 and much and need <= budget


def score(
    fitted: Fitted, state: monitor.State, batch: Batch, followed: np.ndarray
) -> tuple[monitor.State, Verdicts]:
    """The fleet's state after the batch, and the verdicts. `followed` is as for `step`."""
    devices, assets = fitted.devices, batch.assets
    numbers = np.full((len(assets), batch.lengths.max(), 4), np.nan, np.float32)
    codes = np.full(numbers.shape[:2], monitor.Status.MISSING, np.int8)
    run = partial(step, lagged=fitted.lagged)
    found: list[tuple[np.ndarray, ...]] = []

    strange, stuck = [np.zeros((0, 3), int)], [np.zeros((0, 3), int)]
    steps = np.zeros((len(assets), fitted.width), np.float32)

    def collect(tile: tiles.Tile, output: tuple[Any, ...]) -> None:
        number, code = devices.fetch(output[:2])
        tile.store(numbers, number)
        tile.store(codes, code)
        code = codes[tile.members, tile.start : tile.start + code.shape[1]]
        code = code * (tile.start + np.arange(code.shape[1]) < batch.lengths[tile.members, None])
        slot, row = np.nonzero(code & _DIAGNOSED)
        if len(slot) or not found:
            cluster, likeness, x, *cells = take(devices.fetch(output[2]), (tile.slots[slot], row))
            cells = [part[..., : fitted.width] for part in cells]
            found.append((tile.members[slot], tile.start + row, cluster, likeness, x, *cells))
        slot, row = np.nonzero(code & _NOTED)
        if len(slot):
            *flags, errors = take(devices.fetch(output[3]), (tile.slots[slot], row))
            places = np.stack([tile.members[slot], tile.start + row], axis=1)
            for listed, (line, column) in zip(
                (strange, stuck), map(np.nonzero, flags), strict=True
            ):
                listed.append(np.column_stack([places[line], column]))
            last = np.flatnonzero(np.diff(slot, append=-1))
            largest = np.maximum.reduceat(errors[:, : fitted.width], np.append(0, last[:-1] + 1))
            steps[places[last, 0]] = np.maximum(steps[places[last, 0]], 2 * largest)

    if _is_tick(fitted, batch):
        members = np.full(len(fitted.model.rounding), -1)
        members[assets] = np.arange(len(assets))
        rows = devices.feed(tiles.cut(fitted, batch, members, 0, 1))
        large = len(members) * fitted.width > SMALL_JOB
        following = devices.feed(np.isin(np.arange(len(members)), followed))
        program = Program(devices, over_assets(run), "full" if large else "usual")
        (state, _), output = program(fitted.model, (state, following), *rows)
        collect(tiles.Tile(assets, np.arange(len(assets)), 0), output)
    else:
        before, added = fitted.fetch(state), fitted.widened.width - fitted.width
        carried = widths.resized(take(before, assets), added)
        after, _ = tiles.sweep(
            fitted.widened,
            run,
            batch,
            (carried, np.isin(assets, followed)),
            collect,
            meanwhile=partial(queries.prepare_blame, fitted),
        )
        state = devices.put(put_back(before, assets, widths.resized(after, -added)))

    whole = [np.concatenate(part) for part in zip(*found, strict=True)]
    whole = take(whole, np.lexsort(whole[1::-1]))
    member, row, cluster, likeness, x, y, *cells, marks = whole
    given = (pick(part, member, row) for part in (batch.conditions, batch.responses))
    scales = take(fitted.models[1:3], assets[member])
    x, own = map(preprocessing.in_units, fitted.columns, scales, given, (x, y))
    flags = marks & _CHART, marks & _SHOWS > 0, marks & _LASTS > 0
    readings = x, np.where(np.isnan(y), np.nan, own)
    details = Details(member, row, *readings, cluster, *cells, *flags, likeness)  # type: ignore[call-arg]
    distance, score, trend, severity = np.moveaxis(numbers, -1, 0)
    status, sudden = codes & _STATUS, codes & _SUDDEN > 0
    notes = np.concatenate(strange), np.concatenate(stuck), steps
    return state, Verdicts(distance, score, trend, severity, status, sudden, details, *notes)
