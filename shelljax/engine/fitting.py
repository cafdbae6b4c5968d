"""Fit many assets' histories within a memory budget, and keep their models current."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from shelljax.core import alarm
from shelljax.engine import blas, tiles, widths
from shelljax.engine.devices import Devices
from shelljax.engine.fitted import Fitted
from shelljax.engine.preprocessing import by_channel
from shelljax.engine.programs import SMALL_JOB
from shelljax.engine.stages import Compiled
from shelljax.errors import InputError, warn
from shelljax.model import monitor
from shelljax.model._config import STATIC, Focus
from shelljax.model._fit import FEWEST_ROWS, Errors, in_stages
from shelljax.model.charts.added import charts_of
from shelljax.model.preprocess.wild import HUGE
from shelljax.options import ADJUSTABLE, HOST_MEMORY, MOST_CLUSTERS, Options
from shelljax.values import clock, scale
from shelljax.values.batch import Batch, Columns, History
from shelljax.values.stacks import join, put_back, take
from shelljax.values.state import Learning, View

_FEWEST_SAMPLED, _MOST_SAMPLED = 2048, 2**17


def _bytes_per_row(options: Options, channels: int) -> int:
    return 2 * tiles.bytes_per_row(channels, options.clusters or 200)


def most_rows(options: Options, channels: int) -> int:
    """The most rows of one asset that are calibrated on: a power of two within the budget."""
    affordable = int((options.memory or HOST_MEMORY) / _bytes_per_row(options, channels))
    return min(max(1 << max(affordable.bit_length() - 1, 0), _FEWEST_SAMPLED), _MOST_SAMPLED)


def with_weights(options: Options, found: Learning | None) -> Options:
    """The options with the weights that an asset's general detector has learned, if any."""
    if found is None or found._general is None:
        return options
    return options.but(channel_weights=found._general[0], condition_weights=found._general[1])


class Case(NamedTuple):
    """One asset's history, its options and views, and a least noise beyond theirs by channel."""

    history: History
    options: Options
    views: tuple[View, ...] = ()
    floor: np.ndarray | float = 0.0


def case(history: History, options: Options, found: Learning | None) -> Case:
    """An asset's case, with all that it has learned."""
    return Case(history, with_weights(options, found), found._views if found else ())


def _focus(views: Sequence[View], channels: Sequence[str]) -> Focus:
    weights = [[view.channels.get(name, 0) for name in channels] for view in views]
    rest = np.array([view[1:] for view in views], np.float32).reshape(-1, 2).T
    return Focus(np.array(weights, np.float32).reshape(-1, len(channels)), *rest)  # type: ignore[arg-type]


def _config(
    options: Options, channels: Sequence[str], rows_per_year: Any, **by_column: Any
) -> monitor.Config:
    """The pure settings, as 32-bit host arrays whatever JAX's default types are."""
    by_column = {name: np.array(values, np.float32) for name, values in by_column.items()}
    budget, muted = options.false_events_per_year, np.bool(options.muted(channels))
    counts = np.hstack([options.persistence, options.clear_after, options.event_gap])
    return monitor.Config(
        **{name: getattr(options, name) for name in STATIC},
        false_alarm_rate=np.array(
            options.false_alarm_rate or monitor.Config.false_alarm_rate, "f4"
        ),
        false_event_rate=np.float32(np.nan_to_num((budget or 0) / rows_per_year)),
        muted=muted,
        smoothing=np.float32(options.smoothing),
        reach=np.float32(options.reach),
        warm_up=np.int32(options.warm_up),
        alarms=alarm.Config(*counts.astype(np.int32)),
        **by_column,
    )


def _require_times(options: Options, rows_per_year: np.ndarray) -> None:
    if options.false_events_per_year is not None and np.isnan(rows_per_year).any():
        raise InputError(
            "false_events_per_year needs a history with times. Fit with time=, a DatetimeIndex or "
            "a time column, or give false_alarm_rate instead."
        )


def arguments(case: Case, columns: Columns, rows: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The pure fit's arguments, padded to `rows`; and the two scales and the clock."""
    history, options, views, floor = case
    (inputs, channels), sources = (part.names for part in columns), columns.conditions.sources
    if options.bins is not None and options.bins ** len(sources) > MOST_CLUSTERS:
        raise InputError(
            f"{options.bins} bins along {len(sources)} conditions make more than "
            f"{MOST_CLUSTERS} clusters. Use fewer, or dynamic clusters."
        )
    kept = history.kept & np.isfinite(history.conditions).all(axis=1)
    arrays, scales = [], []
    for values in history[:2]:
        scales.append(units := scale.measure(values if kept.all() else values[kept]))
        arrays.append(np.full((rows, values.shape[1]), np.nan, np.float32))
        scale.to_device(values, units.centre, units.spread, arrays[-1][: len(values)])
    arrays[1][np.flatnonzero(~kept)] = np.nan
    pace, elapsed = clock.measure(history)
    if kept.sum() >= FEWEST_ROWS:
        _require_times(options, pace.rows_per_year)
    declared = np.maximum(options.by_column("noise_floor", channels, 0), floor)
    config = _config(
        options,
        channels,
        pace.rows_per_year,
        noise_floor=np.minimum(np.maximum(declared, units.resolution / 2) / units.spread, HUGE),
        channel_weights=options.by_column("channel_weights", channels, 1),
        condition_weights=np.take(options.by_column("condition_weights", inputs, 1), sources),
    )
    config = replace(config, focus=_focus(views, channels))
    return (config, *arrays, np.pad(elapsed, (0, rows - len(elapsed)))), (*scales, pace)


def in_batches(
    options: Options,
    devices: Devices,
    samples: list[History],
    prepared: Callable[[int, int], tuple[PyTree, PyTree]],
    function: Callable[..., PyTree],
    digest: Callable[[np.ndarray, PyTree, PyTree], PyTree] = lambda _, result, __: result,
) -> tuple[PyTree, PyTree]:
    """Run `function(stages, *arguments)` on batches of histories of like length.

    `prepared(member, rows)` gives one asset's arguments, padded to `rows`, and whatever stays on
    the host. Returns the results and the latter, stacked in the order of the samples.
    `digest(members, results, kept)` may cut each batch's results down first.
    """
    lengths = np.array([widths.padded_length(len(sample.kept)) for sample in samples])
    count, channels = len(devices.all), samples[0].responses.shape[1]
    jobs = []
    for rows in np.unique(lengths).tolist():
        members = np.flatnonzero(lengths == rows)
        affordable = devices.budget(options.memory) / (rows * _bytes_per_row(options, channels))
        own = devices.per_device(len(members))
        # A CPU takes an asset a thread.
        size = count * (1 if devices.on_cpu else devices.batch_size(own, affordable))
        jobs += [
            (members[start : start + size], size, rows) for start in range(0, len(members), size)
        ]

    stages = Compiled(devices, small=lengths.sum() * widths.padded(channels) <= SMALL_JOB)
    rehearsed = set()

    def work(job: tuple[np.ndarray, int, int]) -> tuple[PyTree, PyTree]:
        members, size, rows = job
        parts = [prepared(member, rows) for member in members]
        parts += parts[-1:] * (size - len(members))
        arguments, kept = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
        if rows not in rehearsed:
            rehearsed.add(rows)
            stages.prepare(function, *arguments)
        # Loading BLAS takes a while, in which the stages load too.
        with blas.on_one_thread():
            result = devices.fetch(function(stages, *devices.feed(arguments)))
        result, kept = take((result, kept), slice(len(members)))
        return digest(members, result, kept), kept

    order = np.argsort(np.concatenate([members for members, _, _ in jobs]))
    joined = join(list(devices.each(work, jobs)))
    return joined if (np.diff(order) == 1).all() else take(joined, order)


def _fit(*arguments: Any) -> tuple[monitor.Model, Errors]:
    return in_stages(*arguments)[:2]


def fit(
    devices: Devices,
    columns: Columns,
    cases: list[Case],
    inspect: Callable[[int, Errors, np.ndarray], None] = lambda *_: None,
) -> tuple[monitor.Model, scale.Scale, scale.Scale, clock.Clock]:
    """The cases' models, on the host, with their units and clocks.

    `inspect` is shown each case's number, its held-out rows with residuals in the channels' units,
    and the channels' resolution.
    """
    channels = len(columns.responses.names)
    most = max(len(one.views) for one in cases)

    def prepared(member: int, rows: int) -> tuple[PyTree, PyTree]:
        idle = (View({}, 1, 0),) * (most - len(cases[member].views))
        given, kept = arguments(
            cases[member]._replace(views=cases[member].views + idle), columns, rows
        )
        return widths.for_fit(*given), kept

    def digest(members: np.ndarray, result: PyTree, kept: PyTree) -> monitor.Model:
        added = widths.added(result[0].config, channels)
        result = [widths.resized(part, -added) for part in result]
        for slot, member in enumerate(members.tolist()):
            found, spread = take(result[1], slot), kept[1].spread[slot]
            in_units = {"residuals": found.residuals * spread, "forward": found.forward * spread}
            inspect(member, found._replace(**in_units), kept[1].resolution[slot])
        return result[0]

    histories = [case.history for case in cases]
    model, kept = in_batches(cases[0].options, devices, histories, prepared, _fit, digest)
    for chart in charts_of(model.config):
        if not np.isfinite(model.charts[chart.name].unit[model.summary.ok]).all():
            raise InputError(f"The chart {chart.name!r} gives NaN or infinity on the history.")
        if model.charts[chart.name].ceiling.any():
            warn(
                f"Healthy rows often reach the highest value of the chart {chart.name!r}, so it "
                "alarms only above that, and maybe never. Let it give a size, and not a flag."
            )
    return model, *kept


def adjust(fitted: Fitted, options: Options) -> Fitted:
    """The fleet under options that differ only in what needs no refit."""
    options.by_column("off_below", [name for part in fitted.columns for name in part.names], 0)
    per_year, count = fitted.models.clock.rows_per_year, len(fitted.assets)
    _require_times(options, per_year[fitted.bounds.fitted])
    wanted = _config(options, fitted.columns.responses.names, per_year)
    fresh = {k: v for k, v in vars(wanted).items() if k in (*ADJUSTABLE, "alarms")}
    fresh = jax.tree.map(lambda leaf: np.full(count, leaf), fresh)
    fresh["false_event_rate"] = wanted.false_event_rate
    config = replace(fitted.fetch(fitted.model.config), **fresh)
    config = by_channel(options, fitted.assets, fitted.columns, fitted.models.responses, config)
    return replace(fitted.changing(config=config), options=options)


def _extend(_: PyTree, model: monitor.Model, *rows: jax.Array) -> tuple[monitor.Model, None]:
    return monitor.extend(model, *rows), None


def _rebaseline(_: PyTree, model: monitor.Model, *rows: jax.Array) -> tuple[monitor.Model, None]:
    return monitor.rebaseline(model, *rows), None


def _revise(fitted: Fitted, function: Callable[..., Any], batch: Batch, most: int) -> Fitted:
    models, length = fitted.on_host(), min(widths.padded_length(int(batch.lengths.max())), most)
    revised = tiles.sweep(
        fitted,
        function,
        batch,
        take(models.model, batch.assets),
        length=length,
    )
    return fitted.holding(models._replace(model=put_back(models.model, batch.assets, revised)))


def extend(fitted: Fitted, batch: Batch) -> Fitted:
    """Teach the models the batch's rows that do not alarm."""
    channels = len(fitted.columns.responses.names)
    return _revise(fitted, _extend, batch, most_rows(fitted.options, channels))


def rebaseline(fitted: Fitted, batch: Batch) -> Fitted:
    """Shift the models to the batch's rows, which must all be in one tile."""
    return _revise(fitted, _rebaseline, batch, 2**62)
