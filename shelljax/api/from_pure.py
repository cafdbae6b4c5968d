"""From the pure functions' models to a fitted fleet, which can name events and be saved."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from shelljax.api.events import tracking
from shelljax.api.prepare.assets import Assets, by_asset, numbered
from shelljax.api.pure import Pure
from shelljax.core._runs import NEVER
from shelljax.engine import preprocessing, queries
from shelljax.engine.devices import Devices
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError
from shelljax.model import monitor
from shelljax.model._config import STATIC
from shelljax.model.charts import focus
from shelljax.model.diagnosis import faults
from shelljax.options import Options
from shelljax.options.consequences import WAYS
from shelljax.values import clock
from shelljax.values.batch import Columns, Names
from shelljax.values.scale import identity
from shelljax.values.stacks import take
from shelljax.values.state import Models, Profile, Spells, Stream, Trial


class Labels(NamedTuple):
    """What a pure model does not know of itself."""

    assets: Assets
    conditions: Sequence[str] | None
    channels: Sequence[str] | None
    interval: timedelta | None


def _stacked(tree: PyTree, alone: bool) -> PyTree:
    """The tree on the host, in 32 bits, with an axis over the assets."""
    return take(
        preprocessing.narrow(jax.tree.map(np.asarray, tree)), None if alone else slice(None)
    )


def _names(given: Sequence[str] | None, prefix: str, count: int, what: str) -> Names:
    if given is None:
        return Names(tuple(f"{prefix}{index}" for index in range(count)), given=False)
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"{what} must be {count} different names, not {names}.")
    return Names(names, given=True)


def _options(config: Any, channels: Sequence[str], rows_per_year: float) -> Options:
    """The options that stand for the settings, which a fleet's assets must share."""
    if any((leaf != leaf[:1]).any() for leaf in jax.tree.leaves(replace(config, focus=None))):
        raise InputError("The assets of a fleet must share one Config. Make a Monitor of each.")
    # Going through text gives 0.001 back, and not the float32 nearest to it.
    plain = jax.tree.map(
        lambda leaf: leaf[0].astype(str).astype(float) if leaf.dtype.kind == "f" else leaf[0],
        config,
    )
    config, given = jax.tree.map(lambda leaf: leaf.tolist(), plain), {}
    if config.false_event_rate and np.isnan(rows_per_year):
        raise InputError("This model has a budget of events, so give the interval of its rows.")
    if config.false_event_rate:
        given["false_events_per_year"] = config.false_event_rate * rows_per_year
    else:
        given["false_alarm_rate"] = config.false_alarm_rate
    if config.directions is not None:
        words = {way: word for word, way in WAYS.items()}
        ways = (words[int(np.sign(way))] for way in config.directions)
        given["directions"] = dict(zip(channels, ways, strict=True))
    if config.hard_limits is not None:
        pairs = zip(*config.hard_limits, strict=True)
        given["hard_limits"] = dict(zip(channels, pairs, strict=True))
    same = *STATIC, "smoothing", "reach", "warm_up", "noise_floor"
    weights = "channel_weights", "condition_weights"
    return Options(
        **{name: getattr(config, name) for name in (*same, *weights) if name != "_steps"},
        **given,
        mute=[name for name, muted in zip(channels, config.muted, strict=True) if muted],
        persistence=(config.alarms.needed, config.alarms.window),
        clear_after=config.alarms.clear_after,
        event_gap=config.alarms.event_gap,
    )


def _with_blanks(model: Any) -> monitor.Model:
    """The models with empty arrays for what they were not taught, as a fleet holds them."""
    assets, channels = model.rounding.shape

    def each(blank: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: np.zeros((assets, *leaf.shape), leaf.dtype), blank)

    if model.config.focus is None:
        views = each(focus.none(channels, np.float32))
        row = model.charts["hotelling"]._replace(focus=focus.Scales(*[views.lead] * 4))
        model = model._replace(
            config=replace(model.config, focus=views), charts=model.charts | {"hotelling": row}
        )
    return model._replace(faults=model.faults or each(faults.none(channels, np.float32)))


def _unknown_history(assets: int, conditions: int, channels: int) -> Profile:
    """Without the history, no run of equal readings can be called a stuck sensor."""
    never, pair = (
        np.full((assets, channels), NEVER, np.int32),
        np.full((assets, channels, 2), np.nan),
    )
    rows = np.zeros((assets, 0), np.int64)
    times = rows.astype("datetime64[us]")
    spells = Spells(rows, rows, times, times, rows, rows.astype(bool))
    unturned = np.zeros(never.shape), np.full(never.shape, -1)
    untried = np.zeros(assets, np.int64), Trial.none(channels, assets)
    modes = np.zeros((assets, conditions), bool)
    return Profile(modes, *unturned, never, never, pair, pair, spells, *untried)


def _fitted(devices: Devices, model: Any, labels: Labels) -> Fitted:
    """Models from `monitor.fit`. They take their columns as plain numbers, in the user's units."""
    if model.preprocess.sensors is not None:
        raise InputError(
            "This model came from pure(), and works in units of its own. Give the whole Pure, "
            "as dataclasses.replace(pure, model=model)."
        )
    if model.faults is not None:
        raise InputError("This model's known faults have no names. Use learn_fault afterwards.")
    if model.baseline.lags is None:
        raise InputError("This model has lost its lags. Give it as monitor.fit returned it.")
    interval = labels.interval
    if interval is not None and not (isinstance(interval, timedelta) and interval > timedelta()):
        raise InputError(f"interval must be a positive timedelta, not {interval!r}.")
    (count, width), channels = model.baseline.scales.shape, model.rounding.shape[1]
    columns = Columns(
        _names(labels.conditions, "x", width, "conditions"),
        _names(labels.channels, "y", channels, "channels"),
    )
    seconds = np.full(count, interval.total_seconds() if interval else np.nan)
    pace = clock.Clock(seconds, clock.YEAR / seconds)
    x, y = identity(count, width), identity(count, channels)
    models = Models(_with_blanks(model), x, y, pace, _unknown_history(count, width, channels))
    options = _options(model.config, columns.responses.names, pace.rows_per_year[0])
    assets = numbered(by_asset(labels.assets)[0], count)
    return Fitted(devices, options, assets, columns, {}, models).holding(models)


def _changed(devices: Devices, old: Fitted, model: Any) -> Fitted:
    """The fleet that `pure()` came from, with the models that the user has made of its own."""
    models = old.on_host()
    model, before = _with_blanks(model), models.model
    if model.baseline.lags is None:
        model = model._replace(baseline=model.baseline._replace(lags=before.baseline.lags))
    unweighted = replace(model.config, channel_weights=before.config.channel_weights)
    pairs: Any = (unweighted, model.faults), (before.config, before.faults)
    mine, theirs = (list(jax.tree.flatten(pair)) for pair in pairs)
    if mine[1] != theirs[1] or not all(map(np.array_equal, mine[0], theirs[0])):
        raise InputError(
            "The model's Config or its known faults are not those that pure() gave. "
            "Change those on the object, with adjust or learn_fault."
        )
    return replace(old, devices=devices).holding(models._replace(model=model))


def adopt(
    devices: Devices, given: Any, state: Any, labels: Labels, *, alone: bool
) -> tuple[Fitted, Stream]:
    """The fleet and its stream, from one asset's model `alone` or from a stack of them."""
    source, stream = given._source if isinstance(given, Pure) else (None, None)
    if source:
        if any(label is not None for label in labels):
            raise InputError("A Pure knows its names and its interval, so leave those out.")
        given, state = given.model, given.state if state is None else state
    if not isinstance(given, monitor.Model) or not isinstance(state, monitor.State | None):
        raise InputError("from_pure takes a Model and maybe its State, or else a Pure.")
    if np.ndim(given.summary.ok) != (0 if alone else 1):
        raise InputError("Monitor.from_pure takes one model, and Fleet.from_pure a stack of them.")
    model = _stacked(given, alone)
    fitted = _changed(devices, source, model) if source else _fitted(devices, model, labels)
    start = fitted.fetch(queries.start(fitted))
    if state is not None:
        # What the pure state leaves out, the models do not use or have not used yet.
        is_none, state = (lambda part: part is None), _stacked(state, alone)
        try:
            state = jax.tree.map(lambda a, b: b if a is None else a, state, start, is_leaf=is_none)
            fits = jax.tree.map(np.shape, state) == jax.tree.map(np.shape, start)
        except ValueError:
            fits = False
        if not fits:
            raise InputError("This state is not one of this model. Leave it out to start afresh.")
        start = state
    sizes, start = (len(fitted.assets), fitted.columns, len(fitted.faults)), devices.put(start)
    return fitted, stream._replace(state=start) if stream else tracking.start(start, *sizes)
