"""Score a batch of rows on the devices."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from shelljax.core._screening import on_rows
from shelljax.engine import queries, tiles, widths
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import SMALL_JOB, Program, over_assets
from shelljax.model import _step, monitor
from shelljax.model.diagnosis import channels, faults
from shelljax.values.batch import Batch
from shelljax.values.stacks import put_back, take
from shelljax.values.state import Details, Verdicts

# The status takes the low three bits of a row's code, and these flags the next ones: the row is
# over its own limit; its channels have been diagnosed.
_STATUS, _SUDDEN, _DIAGNOSED = 7, 8, 16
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
    (state, followed), (model, rows) = carry, tiles.rounded(model, rows)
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
    details = scored.expected.cluster, likeness, scored.expected.mean, *cells
    code = _step.status(model, scored) + (severities["hotelling"] > 1) * jnp.int8(_SUDDEN)
    numbers = jnp.stack([*_step.shown(scored), scored.severity], axis=-1)
    output = numbers, code + needed * jnp.int8(_DIAGNOSED), *details
    return (after, followed[-1]), output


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

    def collect(tile: tiles.Tile, output: tuple[jax.Array, ...]) -> None:
        number, code = devices.fetch(output[:2])
        tile.store(numbers, number)
        tile.store(codes, code)
        slot, row = np.nonzero(code[tile.slots] & _DIAGNOSED)
        if len(slot) or not found:
            cluster, likeness, *cells = take(devices.fetch(output[2:]), (tile.slots[slot], row))
            cells = [part[..., : fitted.width] for part in cells]
            found.append((tile.members[slot], tile.start + row, cluster, likeness, *cells))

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
    member, row, cluster, likeness, *cells, marks = whole
    flags = marks & _CHART, marks & _SHOWS > 0, marks & _LASTS > 0
    details = Details(member, row, cluster, *cells, *flags, likeness)  # type: ignore[call-arg]
    distance, score, trend, severity = np.moveaxis(numbers, -1, 0)
    status, sudden = codes & _STATUS, codes & _SUDDEN > 0
    return state, Verdicts(distance, score, trend, severity, status, sudden, details)
