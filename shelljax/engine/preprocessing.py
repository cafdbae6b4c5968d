"""What the pure preprocessing needs of a fleet's columns, and can only be worked out in float64."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from shelljax.engine import widths
from shelljax.engine.programs import SMALL_JOB, at_home
from shelljax.model import monitor, preprocess
from shelljax.model.preprocess import (
    Preprocess,
    angles,
    conditions,
    counters,
    rounding,
    sensors,
    stuck,
    wild,
)
from shelljax.options import Options
from shelljax.values.batch import Columns, Names
from shelljax.values.clock import STEADY
from shelljax.values.scale import Scale, identity, measure, scaled
from shelljax.values.stacks import take
from shelljax.values.state import Models, Profile

# What float32 can lose of a cosine or a sine.
_OF_A_SINE = 1e-6
# No machine reads this many times its usual magnitude: a failing bearing's kurtosis comes to 200.
_IMPOSSIBLE = 1000
# What loggers write for a failed sensor. It counts if it is this many times the usual magnitude.
_CODES, _UNUSUAL = (-99999, -32768, -9999, -999, 9999, 32767, 65535, 99999), 10


def _firsts(names: Names) -> np.ndarray:
    """The first of the model's own conditions that each given one becomes."""
    return np.searchsorted(names.sources, np.arange(len(names.names)))


def _among(names: Names, kind: Any) -> np.ndarray:
    return np.isin(np.arange(len(names.names)), names.positions(kind))


def given_scales(columns: Columns, x: Scale, y: Scale) -> tuple[Scale, Scale]:
    """The units in which columns go to the device. Codes, directions and totals go as they are."""
    (inputs, channels), count = columns, len(columns[0].counters + columns[1].counters)

    def plain(scale: Scale, which: np.ndarray, more: int = 0) -> Scale:
        if not which.any() and not more:
            return scale
        return Scale(
            *(
                np.pad(np.where(which, same, part), ((0, 0), (0, more)), constant_values=same)
                for part, same in zip(scale, (0.0, 1.0, 0.0), strict=True)
            )
        )

    raw = _among(inputs, inputs.coded)
    own = take(x, (slice(None), _firsts(inputs)))
    return plain(own, raw, count + (count > 0)), plain(y, _among(channels, channels.counters))


def in_units(names: Names, scale: Scale, given: np.ndarray, coded: np.ndarray) -> np.ndarray:
    """The model's own columns in the users' units. Plain ones keep all their digits."""
    if not names.coded:
        return given[..., : len(names.names)]
    # Among the responses each angle stays one column.
    sources = names.sources if coded.shape[-1] > len(names.names) else np.arange(len(names.names))
    values = coded * scale.spread + scale.centre
    return np.where(_among(names, names.coded)[sources], values, given[..., sources])


def with_totals(columns: Columns, x: np.ndarray, y: np.ndarray, pace: np.ndarray) -> np.ndarray:
    """The conditions with the extra columns that counters take. An unknown pace is one interval."""
    parts = (
        values[..., names.positions(names.counters)]
        for names, values in zip(columns, (x, y), strict=True)
    )
    totals = np.concatenate(list(parts), axis=-1, dtype=float)
    with np.errstate(over="ignore", invalid="ignore"):
        rests = totals - totals.astype(np.float32)
    pace = np.select([pace > STEADY, pace > 0], [np.nan, pace], 1)
    return np.concatenate([x, rests, pace[..., None]], axis=-1)


def _coding(columns: Columns, profile: Profile, x: Scale, y: Scale) -> dict[str, Any]:
    """The parts of a `Preprocess` for counters, modes and angles, with an axis over the assets."""
    parts: dict[str, Any] = {}
    (inputs, channels), assets = columns, len(x.centre)
    sources, firsts = inputs.sources, _firsts(inputs)

    def each(values: np.ndarray) -> np.ndarray:
        return np.repeat(values[None], assets, axis=0)

    if inputs.counters or channels.counters:
        own, theirs = (np.array(part.positions(part.counters), int) for part in columns)
        scale = (
            np.hstack([a[:, firsts[own]], b[:, theirs]]) for a, b in zip(x[:2], y[:2], strict=True)
        )
        parts["counters"] = counters.Counters(each(np.append(own, len(firsts) + theirs)), *scale)
    if inputs.modes or inputs.angles:
        place = np.arange(len(sources)) - firsts[sources]
        is_mode, is_angle = (
            _among(inputs, kind)[sources] for kind in (dict(inputs.modes), inputs.angles)
        )
        part = np.where(place == 0, conditions.COSINE, conditions.SINE)
        part = np.select([is_mode, is_angle], [place, part], conditions.AS_IT_IS)
        units = np.where(is_mode | is_angle, x.centre, 0), np.where(is_mode | is_angle, x.spread, 1)
        source = each(np.arange(len(firsts))[:, None] == sources)
        parts["coding"] = conditions.Coding(source, each(part), profile.modes, *units)
    if channels.angles:
        follows, is_angle = (
            np.append(sources, -1)[profile.follows],
            each(_among(channels, channels.angles)),
        )
        heading = np.where(is_angle, (profile.heading - y.centre) / y.spread, 0)
        parts["angles"] = angles.Angles(is_angle, follows, heading, is_angle / y.spread)
    return parts


def _rounding(model: monitor.Model, y: Scale) -> rounding.Rounding:
    """A grid matters if it is coarser than the noise, and than the history's own steps."""
    baseline, precision = model.baseline, np.maximum(model.whitening.metric.precision, 1)
    noise = np.min(baseline.noise, 1, where=baseline.manifold.share[..., None] > 0, initial=np.inf)
    finest = np.maximum(np.sqrt((noise + baseline.floor**2) / precision), 2 * baseline.floor)
    finest = np.nan_to_num(np.maximum(finest * y.spread, 4 * y.resolution), nan=np.inf)
    decimals = np.clip(-np.ceil(np.log10(np.maximum(finest, 1e-300))), -1, rounding.MOST_DECIMALS)
    per_unit = 10.0 ** (decimals[:, None] - np.arange(rounding.MOST_DECIMALS + 1)[:, None])
    scales, centres = (part[:, None] * per_unit for part in (y.spread, y.centre))
    history = y.resolution * per_unit[:, 0], baseline.span * y.spread
    return rounding.Rounding(
        decimals.astype(int), scales, centres, centres - np.round(centres), *history
    )


def _possible(model: monitor.Model, y: Scale) -> wild.Possible:
    """A channel that never moved has no usual magnitude, so almost any reading is possible."""
    level, span = model.baseline.manifold.level, model.baseline.span
    usual = np.abs(y.centre) + np.where(span > 0, y.spread, 1e6)
    # A model that was fitted in the user's own units has its magnitudes within itself.
    usual = np.fmax(usual, np.abs(y.centre + y.spread * level) + y.spread * span / 10)[:, None]
    codes, units = np.array(_CODES, float)[:, None], take(y, (slice(None), None))
    ends = np.array([[-_IMPOSSIBLE], [_IMPOSSIBLE]]) * usual
    codes = np.where(np.abs(codes) > _UNUSUAL * usual, codes, np.nan)
    return wild.Possible(scaled(ends, units), scaled(codes, units))


def by_channel(
    options: Options, assets: Sequence[str], columns: Columns, y: Scale, config: Any
) -> monitor.Config:
    """The models' settings with the options' mutes, directions and hard limits, in their units."""
    channels, ways, limits = columns.responses, None, None
    muted = np.tile(options.muted(channels.names), (len(assets), 1))
    for asset in options.muted_assets(channels.names).intersection(assets):
        muted[assets.index(asset)] = options.muted(channels.names, asset)
    if options.directions:
        ways = np.tile(np.int32(options.ways(channels.names)), (len(y.centre), 1))
    if options.hard_limits:
        ends = np.array(options.ends(channels.names, channels.angles)).T
        limits = scaled(np.tile(ends, (len(y.centre), 1, 1)), take(y, (slice(None), None)))
    return replace(config, muted=muted, directions=ways, hard_limits=limits)


def narrow(tree: Any) -> Any:
    """The tree with the 32-bit types in place of the 64-bit ones."""
    kinds = {"float64": np.float32, "int64": np.int32}
    return jax.tree.map(lambda leaf: np.asarray(leaf, kinds.get(leaf.dtype.name)), tree)


def completed(
    options: Options, assets: Sequence[str], columns: Columns, models: Models
) -> monitor.Model:
    """The pure models on the host, with all that follows from the columns and the options."""
    model, x, y, _, profile = models
    ends = np.concatenate([profile.extent, np.zeros_like(profile.extent[..., :1])], axis=2)
    is_angle = _among(columns.conditions, columns.conditions.angles)[columns.conditions.sources]
    with np.errstate(all="ignore"):
        readings = (
            scaled(part.swapaxes(1, 2), take(y, (slice(None), None)))
            for part in (profile.rests, ends)
        )
        repeating = stuck.Stuck(profile.usual_repeats, profile.most_repeats, *readings)
        parts = Preprocess(
            model.preprocess.longest_repeat,
            (x.resolution + _OF_A_SINE * is_angle) / x.spread,
            sensors=sensors.Sensors(_rounding(model, y), repeating),
            possible=_possible(model, y),
            **_coding(columns, profile, x, y),
        )
        config = by_channel(options, assets, columns, y, model.config)
        return model._replace(config=config, preprocess=narrow(parts))


def _code(parts: Preprocess, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    start, every = preprocess.init(parts).counters, jax.numpy.ones(len(y), bool)
    return preprocess.code(parts, start, x, y, every)[1:3]


def code(
    columns: Columns, profile: Profile, x: np.ndarray, y: np.ndarray, pace: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One asset's history as its stream will be read, but in its own units and with no mode new."""
    (inputs, channels), rows = columns, len(y)
    if not inputs.coded and not channels.coded:
        return x, y
    units = [identity(1, count) for count in (len(inputs.sources), y.shape[1])]
    given = x
    with np.errstate(all="ignore"):
        for names, values, scale, places in zip(
            columns, (x, y), units, (_firsts(inputs), np.arange(y.shape[1])), strict=True
        ):
            for at in names.positions(names.counters):
                # A reset is told by the usual gain, which is also a fair centre for the others.
                gains = np.diff(values[:, at].astype(float))
                scale.centre[0, places[at]] = (
                    np.median(gains[gains > 0]) if (gains > 0).any() else 0
                )
        if inputs.counters or channels.counters:
            given = with_totals(columns, x, y, pace)
        everywhere = profile._replace(modes=np.ones_like(profile.modes))
        parts = narrow(
            take(Preprocess(np.zeros(1, int), **_coding(columns, everywhere, *units)), 0)
        )
        padding = (0, widths.padded_length(rows) - rows), (0, 0)
        found = at_home(_code)(parts, *(np.pad(narrow(part), padding) for part in (given, y)))
    coded = (np.asarray(part)[:rows] for part in found)
    x, y = map(in_units, columns, units, (x, y), coded)
    return x, y


def _repeats(y: jax.Array, counts: jax.Array, restarts: jax.Array) -> jax.Array:
    unknown, start = jax.numpy.full_like(y[:2], np.nan), jax.numpy.zeros(y.shape[1], np.int32)
    before = jax.numpy.concatenate([unknown[:1], y[:-1]])
    return stuck.repeats(start, y, before, counts, restarts[:, None], unknown)


def repeats(y: np.ndarray, counts: np.ndarray, restarts: np.ndarray) -> np.ndarray:
    """How often each reading of a history has repeated, as its stream will count it."""
    rows, channels = y.shape
    padding = (0, widths.padded_length(rows) - rows), (0, widths.padded(channels) - channels)
    readings = np.pad(scaled(y, measure(y)), padding, constant_values=np.nan)
    masks = (np.pad(mask, padding[0]) for mask in (counts, restarts))
    program = at_home(_repeats, "least" if readings.size <= SMALL_JOB else "usual")
    return np.asarray(program(readings, *masks))[:rows, :channels]
