"""Questions that need no stream: what is expected at some conditions, and what is off."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from shelljax.engine import tiles
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import Effort, Program, over_assets
from shelljax.model import _step, baseline, monitor
from shelljax.model.diagnosis import channels
from shelljax.values.batch import Batch, Stack
from shelljax.values.scale import scaled
from shelljax.values.stacks import take
from shelljax.values.state import Peaks

# The peaks that one call explains on each device: if each has its own model, and if all have one.
_PEAKS, _PEAKS_OF_ONE = 8, 32
# Up to this many channels, unoptimized code explains a peak in a fraction of a millisecond.
_NARROW = 32


def start(fitted: Fitted) -> monitor.State:
    """Every asset's state at the start of a stream."""
    return Program(fitted.devices, over_assets(monitor.init), "least")(fitted.model)


def _predict(
    model: monitor.Model, _: None, conditions: jax.Array, *__: jax.Array
) -> tuple[None, Any]:
    of_rates = model._replace(preprocess=model.preprocess._replace(counters=None))
    return None, monitor.predict(of_rates, conditions)


def _of_residuals(
    function: Callable[..., jax.Array],
    model: monitor.Model,
    state: monitor.State,
    *given: jax.Array,
) -> tuple[monitor.State, Any]:
    x, y, running, elapsed = given
    past, rows = _step.read(_step.apart(model), x, y, running, elapsed, state.preprocess)
    lags, expected = baseline.scan(model.baseline, state.lags, rows)
    return state._replace(preprocess=past, lags=lags), (function(model, rows, expected),)


def _by_channel(model: monitor.Model, state: monitor.State, *rows: jax.Array) -> tuple[Any, Any]:
    state, scored = _step.score(model, state, *rows)
    return state, (*channels.by_channel(model, scored), scored.rows.readings + scored.rows.turn)


def _former(model: monitor.Model, state: monitor.State, *given: jax.Array) -> tuple[Any, Any]:
    state, rows, expected, _ = _step.measure(_step.apart(model), state, *given)
    return state, (jnp.where(jnp.isnan(rows.responses), jnp.nan, expected.former),)  # type: ignore[arg-type]


def _diagnose(model: monitor.Model, *peaks: jax.Array) -> tuple[jax.Array, ...]:
    conditions, responses, expected, evidence, excess, chart = peaks
    steady, _, band = channels.healthy(model, conditions)
    # A peak from a file of format 1 has no expectation of its own, and its model has no lags.
    expected = jnp.where(jnp.isnan(expected), steady, expected)
    departure = channels.departure(model, responses - expected, band, excess, chart)
    return monitor.blame(model, evidence), expected, band, *departure


def _gather(
    fitted: Fitted, function: Callable[..., Any], batch: Batch, count: int, carry: Any = None
) -> list[np.ndarray]:
    shape = (len(batch.assets), batch.lengths.max(), len(fitted.columns.responses.names))
    wholes = [np.full(shape, np.nan) for _ in range(count)]

    def collect(tile: tiles.Tile, output: tuple[jax.Array, ...]) -> None:
        for whole, part in zip(wholes, fitted.devices.fetch(output), strict=True):
            tile.store(whole, part)

    tiles.sweep(fitted, function, batch, carry, collect)
    return wholes


def predict(fitted: Fitted, assets: np.ndarray, conditions: Stack) -> list[np.ndarray]:
    """The manifold, its error and a healthy row's band, each (assets, rows, channels), in units."""
    scale = fitted.models.responses
    blanks = [np.broadcast_to(0.0, (len(x), scale.centre.shape[1])) for x in conditions]
    batch = Batch(assets, conditions, blanks)
    parts = _gather(fitted.of_rates, _predict, batch, 3)
    for part in parts:
        part *= scale.spread[assets, None]
        part[np.arange(part.shape[1])[None] >= batch.lengths[:, None]] = np.nan
    parts[0] += scale.centre[assets, None]
    return parts


def from_unknown_past(fitted: Fitted, function: Callable[..., Any], batch: Batch) -> np.ndarray:
    """The cells that `function(model, rows, expected)` gives for rows that continue no stream."""
    blank = take(fitted.fetch(start(fitted)), batch.assets)
    return _gather(fitted, partial(_of_residuals, function), batch, 1, blank)[0]


def former_levels(fitted: Fitted, batch: Batch) -> np.ndarray:
    """What each reading owes to a level from before an accept, in its units. NaN between levels."""
    blank = take(fitted.fetch(start(fitted)), batch.assets)
    spread = fitted.models.responses.spread[batch.assets, None]
    return np.asarray(_gather(fitted, _former, batch, 1, blank)[0] * spread)


def explain(fitted: Fitted, batch: Batch) -> np.ndarray:
    """Each channel's signed share of each row's squared distance."""
    return from_unknown_past(fitted, channels.contributions, batch)


def by_channel(
    fitted: Fitted, state: monitor.State, batch: Batch
) -> tuple[monitor.ByChannel, np.ndarray]:
    """Each channel of the batch's rows in its own units, for a fleet that was in this state.

    Then the readings, with gains for counters and with angles unwrapped.
    """
    scale, before = take(fitted.models.responses, (batch.assets, None)), fitted.fetch(state)
    count = len(monitor.ByChannel._fields) + 1
    *parts, readings = _gather(fitted, _by_channel, batch, count, take(before, batch.assets))
    for part in (*parts[:-1], readings):
        part *= scale.spread
    parts[0] += scale.centre
    return monitor.ByChannel(*parts), readings + scale.centre


def _diagnosing(fitted: Fitted) -> tuple[Program, int, int]:
    """The program, and the models and the peaks of each that one call takes on a device."""
    effort: Effort = "least" if fitted.width <= _NARROW else "short sums"
    alone = fitted.devices.per_device(len(fitted.assets)) == 1
    program = Program(fitted.devices, tiles.picking(_diagnose), effort)
    return (program, 1, _PEAKS_OF_ONE) if alone else (program, _PEAKS, 1)


def prepare_diagnosis(fitted: Fitted) -> None:
    """Start compiling `diagnose`, which most who score go on to ask for."""
    (program, models, rows), wide = _diagnosing(fitted), fitted.widened
    models *= len(fitted.devices.all)
    x = np.empty((models, rows, wide.model.baseline.scales.shape[1]), np.float32)
    cells = np.empty((models, rows, wide.width), np.float32)
    index, chart = np.empty(models, np.int32), np.empty(cells.shape, np.int8)
    program.prepare(wide.model, index, x, *[cells] * 4, chart)


def diagnose(fitted: Fitted, assets: np.ndarray, peaks: Peaks) -> list[np.ndarray]:
    """Shares, expected values, bands, departures and theirs, at a peak of each of these assets."""
    devices, (model, x_scale, y_scale, *_) = fitted.devices, fitted.widened.models
    x_scale, y_scale = take((x_scale, y_scale), assets)
    x, y = scaled(peaks.conditions, x_scale), scaled(peaks.responses, y_scale)
    added = (0, 0), (0, fitted.widened.width - fitted.width)
    cells = [y, peaks.expected, peaks.evidence, peaks.excess, peaks.chart]
    cells = [np.pad(part, added) for part in cells]
    shares, expected, *sizes = wholes = np.empty((5, *peaks.evidence.shape))
    program, models, rows = _diagnosing(fitted)
    for group in tiles.groups(fitted, assets, models * rows):
        members = group.reshape(-1, rows)
        index = (assets[members[:, 0]] % devices.per_device(len(fitted.assets))).astype(np.int32)
        parts = devices.fetch(program(model, *devices.feed((index, *take((x, *cells), members)))))
        wholes[:, group[group >= 0]] = np.stack(parts)[:, members >= 0, : fitted.width]
    spread = y_scale.spread
    return [shares, expected * spread + y_scale.centre, *(size * spread for size in sizes)]
