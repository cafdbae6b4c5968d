"""Score a batch of rows on the devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from shelljax.core._screening import in_blocks, on_rows
from shelljax.engine import queries, tiles, verdicts, widths
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import LARGE_JOB, SMALL_JOB, Effort, Program, over_assets
from shelljax.model import _step, monitor
from shelljax.values.batch import Batch
from shelljax.values.stacks import put_back, take
from shelljax.values.state import Stream, Verdicts

Carry = tuple[monitor.State, jax.Array]
# What the first half of the step gives, and whether the asset is followed.
Measured = tuple[tuple[Any, ...], jax.Array]


def _measure(model: monitor.Model, carry: Carry, *rows: jax.Array, lagged: bool) -> Measured:
    state, followed = carry
    if not lagged:
        model = model._replace(baseline=model.baseline._replace(lags=None))
    return jax.tree.map(jnp.asarray, (_step.measure(model, state, *rows), followed))


def _chart(model: monitor.Model, measured: Measured) -> tuple[Carry, verdicts.Packed, jax.Array]:
    """Chart the rows, and find those whose channels an event may need.

    They are the rows in a run of alarms, and all rows of an asset that is followed. One is
    followed once an average of a channel alarms.
    """
    (state, *parts), followed = measured
    after, scored = _step.chart(model, state, *parts)
    alarms, severities = scored.alarms, scored.severities
    lasting = jnp.zeros_like(alarms.alarm)
    for name in sorted(severities.keys() - {"hotelling", "mewma", "shewhart"}):
        lasting |= severities[name] > 1
    changes = jnp.stack([alarms.opens.astype(jnp.int32) - alarms.closes, lasting], axis=1)
    opened, lasted = jnp.cumsum(changes, axis=0).T
    followed |= lasted > 0
    needed = followed | alarms.alarm | alarms.closes | (opened + (state.alarm.peak > 0) > 0)
    needed &= ~jnp.isnan(scored.severity)
    return (after, followed[-1]), *verdicts.summarize(model, scored, needed)


def _diagnose(model: monitor.Model, charted: tuple[Any, ...]) -> tuple[Carry, verdicts.Packed]:
    carry, (numbers, rounding, given), flagged = charted
    blank = verdicts.undescribed(model, given, len(flagged))
    details = on_rows(verdicts.describe, model, given, flagged, blank)
    return carry, verdicts.Packed(jnp.stack(numbers), rounding, details)


def step(
    model: monitor.Model, carry: Carry, *rows: jax.Array, lagged: bool
) -> tuple[Carry, verdicts.Packed]:
    """`monitor.scan`, with its verdicts packed so that the host has little to fetch."""
    return _diagnose(model, _chart(model, _measure(model, carry, *rows, lagged=lagged)))


def _in_parts(
    fitted: Fitted, shape: tiles.Shape, *, small: bool
) -> Callable[..., tuple[Carry, verdicts.Packed]]:
    """`step` as three programs, which compile side by side. A small tile loses little by it.

    A `small` job optimizes only the first, whose kriging would otherwise round too much.
    """
    parts: tuple[Any, ...] = partial(_measure, lagged=fitted.lagged), _chart, _diagnose
    rest: Effort = "least" if small else shape.effort
    programs = [
        fitted.kept.setdefault(
            (at, shape, effort), Program(fitted.devices, tiles.picking(parts[at]), effort)
        )
        for at, effort in enumerate((shape.effort, rest, rest))
    ]

    def call(models: monitor.Model, index: jax.Array, *given: PyTree) -> Any:
        shapes = given
        for program in programs:
            shapes = (program.prepare(models, index, *shapes),)
        if not all(program.compiled for program in programs):
            queries.prepare_diagnosis(fitted)
        for program in programs:
            given = (program(models, index, *given),)
        return given[0]

    return call


def in_turn(
    models: monitor.Model, index: jax.Array, first: jax.Array, *given: Any, lagged: bool
) -> tuple[Carry, verdicts.Packed, jax.Array]:
    """`step` for the models that `index` picks, one after another, from slot `first` on.

    On a CPU each asset's rows then stay in the cache, and several share the cost of one call.
    Their details are packed end to end, with room for the rows of two assets. So the call may stop
    early, and its last result is the slot that it has not reached.
    """
    (carries, *tile), (count, length) = given, given[1].shape[:2]

    @jax.jit
    def score(slot: jax.Array) -> tuple[Any, ...]:
        model, (carry, rows) = tiles.one(models, index[slot]), tiles.one((carries, tile), slot)
        return model, *_chart(model, _measure(model, carry, *rows, lagged=lagged))

    def take_turn(progress: tuple[Any, ...]) -> tuple[Any, ...]:
        slot, used, details, results = progress
        model, carry, (numbers, rounding, rows), flagged = score(slot)
        places = used + jnp.cumsum(flagged, dtype=jnp.int32) - 1
        details = in_blocks(verdicts.describe, model, rows, flagged, details, places)
        put = partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        results = jax.tree.map(put, results, (carry, numbers, rounding))
        return slot + 1, places[-1] + 1, details, results

    def blank(shapes: PyTree, *lead: int) -> PyTree:
        return jax.tree.map(lambda one: jnp.zeros((*lead, *one.shape), one.dtype), shapes)

    model, _, packed, _ = score.eval_shape(first)
    details = verdicts.undescribed(model, packed.details, min(count, 2) * length)
    stop, _, details, (carries, numbers, rounding) = lax.while_loop(
        lambda progress: (progress[0] < count) & (progress[1] <= length),
        take_turn,
        (first, jnp.int32(0), details, (carries, *blank(packed[:2], count))),
    )
    return carries, verdicts.Packed(jnp.stack(numbers, axis=1), rounding, details), stop


def _all_in_turn(
    program: Program, models: monitor.Model, index: np.ndarray, carries: Carry, *tile: np.ndarray
) -> tuple[Carry, list[tuple[slice, verdicts.Packed]]]:
    """Call `in_turn` until it has scored every slot, and list the slots that each call took."""
    parts, first = [], 0
    while first < len(index):
        carries, packed, reached = program(models, index, np.int32(first), carries, *tile)
        # Two assets always have room, and then the host need not wait for the answer.
        stop = len(index) if len(index) - first <= 2 else int(reached)
        parts.append((slice(first, stop), packed))
        first = stop
    return carries, parts


def _is_tick(fitted: Fitted, batch: Batch) -> bool:
    """Whether one row for much of the fleet should run as one call on the models where they lie."""
    (_, clusters, channels), count = fitted.model.baseline.noise.shape, len(fitted.assets)
    need = fitted.devices.per_device(count) * tiles.bytes_per_row(channels, clusters)
    budget = fitted.devices.budget(fitted.options.memory) * fitted.devices.workers
    much = 4 * len(batch.assets) >= count
    return batch.lengths.max() == 1 and much and need <= budget


def _is_bulk(now: int, earlier: int) -> bool:
    """Whether a batch of so many readings is large, or is one of a large file's long chunks."""
    # A stream has paid for one compilation already, so it waits four times as long for another.
    return bool(now > LARGE_JOB or (now > SMALL_JOB and earlier > 4 * LARGE_JOB))


def score(fitted: Fitted, stream: Stream, batch: Batch) -> tuple[monitor.State, Verdicts]:
    """The fleet's state after the batch, and the verdicts."""
    state = stream.state
    devices, assets, gatherer = fitted.devices, batch.assets, verdicts.Gatherer(fitted, batch)
    run, following = partial(step, lagged=fitted.lagged), np.zeros(len(fitted.model.rounding), bool)
    following[stream.open.spans.asset] = True
    if _is_tick(fitted, batch):
        members = np.full(len(following), -1)
        members[assets] = np.arange(len(assets))
        following, *rows = devices.feed((following, *tiles.cut(fitted, batch, members, 0, 1)))
        effort: Effort = "lone bulk" if len(members) * fitted.width > SMALL_JOB else "short sums"
        program = fitted.kept.setdefault("tick", Program(devices, over_assets(run), effort))
        (state, _), packed = program(fitted.model, (state, following), *rows)
        gatherer.take(tiles.Tile(assets, members[assets], 0), packed)
        return state, gatherer.verdicts()
    before, added = fitted.fetch(state), fitted.widened.width - fitted.width
    carried = widths.resized(take(before, assets), added), following[assets]
    now, earlier = (fitted.width * part.sum() for part in (batch.lengths, stream.rows[assets]))
    shape = tiles.shape_of(fitted.widened, batch, bulk=_is_bulk(now, earlier))
    function = partial(in_turn, lagged=fitted.lagged) if shape.in_turn else tiles.picking(run)
    call = Program(devices, function, shape.effort, partial(queries.prepare_diagnosis, fitted))
    run_tiles = partial(tiles.run, fitted.widened, shape, batch, carried)
    cells = shape.assets * shape.rows * fitted.widened.width
    if shape.in_turn:
        after, _ = run_tiles(partial(_all_in_turn, call), gatherer.take_in_turn)
    elif devices.on_cpu and shape.rows > 1 and cells <= SMALL_JOB // 2:
        parts = _in_parts(fitted, shape, small=now + earlier <= SMALL_JOB)
        after, _ = run_tiles(parts, gatherer.take)
    else:
        after, _ = run_tiles(call, gatherer.take)
    return devices.put(put_back(before, assets, widths.resized(after, -added))), gatherer.verdicts()
