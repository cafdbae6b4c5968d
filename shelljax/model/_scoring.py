"""The monitoring step: rows in, scores, statuses and alarms out."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Int8

from shelljax.core import _loops, _trend, alarm, shell
from shelljax.core._numerics import sqrt
from shelljax.model import (
    _activity,
    _calibration,
    _channels,
    _distance,
    _faults,
    _focus,
    _lags,
    _reference,
    _residuals,
)
from shelljax.model._fit import Model

# The log odds at which a trend in alarm counts as recovered.
_RECOVERY_ODDS = 8.0
# Conditions this many ranges from the history are a sensor's garbage, and their row is not judged.
_ABSURD = 100


class Status(IntEnum):
    """What the monitor makes of a row."""

    OK = 0
    ALARM = 1
    TOO_QUIET = 2
    UNFAMILIAR = 3
    MISSING = 4
    OFF = 5
    WARMING_UP = 6


class State(NamedTuple):
    """A stream's memory: a pytree of fixed shape, whose parts are not a stable interface."""

    activity: _activity.State
    trend: _trend.State
    alarm: alarm.State
    lags: _lags.State
    channels: _channels.State
    focus: Float[Array, " views"]


class Info(NamedTuple):
    """The verdict on each row. Numbers are NaN on rows that are missing or off.

    Attributes:
        distance: From the reference, in the learned metric.
        score: That distance's offset from the shell, in half-thicknesses.
        trend: The same for the moving average, against its own shell.
        status: A `Status` code.
        alarm: Whether the status is `ALARM`.
        opens: The row opens a spell of alarms. Users' events tell its causes apart by `excess`.
        peaks: The row is its spell's worst so far.
        closes: The row ends the quiet gap after a spell.
        sudden: The row is over its own limit, whatever the trend says.
        evidence: The whitened residual behind the stronger of the two comparisons.
    """

    distance: Float[Array, "*rows"]
    score: Float[Array, "*rows"]
    trend: Float[Array, "*rows"]
    status: Int8[Array, "*rows"]
    alarm: Bool[Array, "*rows"]
    opens: Bool[Array, "*rows"]
    peaks: Bool[Array, "*rows"]
    closes: Bool[Array, "*rows"]
    sudden: Bool[Array, "*rows"]
    evidence: Float[Array, "*rows channels"]


class ByChannel(NamedTuple):
    """Each channel of each row, in its own units. NaN where that is not known.

    Attributes:
        expected: What a healthy machine gives at this row, given the conditions and their past.
        band: The standard deviation of healthy rows about it.
        departure: The reading less what the conditions and the other channels imply. Channels
            that are plainly at fault take no part in that.
        departure_band: Its standard deviation on healthy rows.
        excess: The departure or its recent average, whichever is worse, as a multiple of its
            limit. Beyond ±1 the channel is at fault.
    """

    expected: Float[Any, "*rows channels"]
    band: Float[Any, "*rows channels"]
    departure: Float[Any, "*rows channels"]
    departure_band: Float[Any, "*rows channels"]
    excess: Float[Any, "*rows channels"]


class Workings(NamedTuple):
    """What lies behind an `Info`. `severity` is over 1 past a limit, and NaN if not judged."""

    severity: Float[Array, " rows"]
    signs: _channels.Signs
    cluster: Int[Array, " rows"]
    by_channel: ByChannel
    likeness: Float[Array, "rows faults sums"]


def init(model: Model) -> State:
    """The state at the start of a stream."""
    floor = model.reference.floor
    trend = _trend.init(len(floor), floor.dtype)
    return State(
        _activity.init(),
        trend,
        alarm.init(model.config.alarms, floor.dtype),
        _lags.init(model.lags),
        _channels.init(len(floor), floor.dtype),
        jax.tree.map(jnp.zeros_like, getattr(model.calibration.focus, "gain", None)),
    )


def _shells(model: Model) -> tuple[shell.Shell, shell.Shell]:
    least = 1e-4 * model.calibration.bound
    row, trend = model.calibration.shell, model.calibration.trend_shell
    return (
        row._replace(half_thickness=jnp.maximum(row.half_thickness, least)),
        trend._replace(half_thickness=jnp.maximum(trend.half_thickness, least / 10)),
    )


def limits(model: Model) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The values of `score` and of `trend` above which a row is over the limit."""
    row, trend = _calibration.limits(model.config, model.calibration)
    row_shell, trend_shell = _shells(model)
    return shell.score(row_shell, row), shell.score(trend_shell, trend)


def _taught(
    model: Model,
    state: Float[Array, " views"],
    residuals: _residuals.Residuals,
    distances: _distance.Distances,
    counts: Bool[Array, " rows"],
    fresh: Bool[Array, " rows"],
) -> tuple[Array, Array, Array, Array]:
    """The focus's state, both distances as it and the known faults lengthen them, and the sums."""
    config, (row, trend), sums = model.config, distances[:2], (len(counts), 0, _faults.SUMS)
    if config.focus is not None and len(state):
        rows = _distance.from_reference(config, residuals.weighted, distances)
        state, seen = _focus.distances(
            config.focus, model.calibration.focus, state, rows, counts, fresh
        )
        row = jnp.maximum(row, seen)
    if model.faults is None or not len(model.faults.scale):
        return state, row, trend, jnp.zeros(sums, row.dtype)
    *scores, likeness = _faults.look(model.faults, residuals.whitened, distances.average)
    earned = [_faults.as_distance(*pair) for pair in zip(_shells(model), scores, strict=True)]
    # Against a recent reference, a change that lasts is the trend's business alone.
    row = row if config.reference == "recent" else jnp.maximum(row, earned[0])
    return state, row, jnp.maximum(trend, earned[1]), likeness


def judge(
    model: Model,
    state: State,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    running: Bool[ArrayLike, "*#rows"] = True,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> tuple[State, Info, Workings]:
    """`scan` with its workings. Under `jit`, those that a caller drops cost nothing."""
    config, calibration = model.config, model.calibration
    lags, rows = _residuals.read(model, conditions, responses, elapsed, state.lags)
    responses, present = rows.responses, rows.present
    running = jnp.broadcast_to(jnp.asarray(running, bool), present.shape)
    residuals = _residuals.of_rows(model, rows._replace(present=present & running))

    fresh = jnp.broadcast_to(jnp.isinf(1.0 if elapsed is None else elapsed), present.shape)
    activity, active = _activity.scan(state.activity, responses, present, running, fresh)
    warming = active.running_for <= config.warm_up
    frozen = active.repeats > model.longest_repeat
    absurd = residuals.expected.remoteness > _ABSURD
    beyond = residuals.remote & (jnp.isinf(model.reference.edge) | absurd)
    judged = present & running & ~warming & ~beyond

    row_shell, trend_shell = _shells(model)
    smoothing = jnp.asarray(config.smoothing, responses.dtype)
    smoother = _trend.Config(
        smoothing=smoothing,
        bound=calibration.bound,
        limit=_calibration.limits(config, calibration)[1],
        ordinary=trend_shell.radius,
        proof=4 * _RECOVERY_ODDS * row_shell.half_thickness**2,
    )
    trend, distances = _distance.compare(
        config,
        calibration.blend,
        smoother,
        state.trend,
        residuals.weighted * residuals.lasting[0, :, None] * calibration.steadiness[None],
        residuals.sizes,
        calibration.shares.sum(),
        judged & ~frozen,
        fresh,
    )
    focus, sharpened, drift, likeness = _taught(
        model, state.focus, residuals, distances, judged & ~frozen, fresh
    )
    # Users get the whole distance, but only what is not forgiven beyond the edge raises an alarm.
    distance = sharpened * residuals.unforgiven
    score, forgiven = (
        shell.score(row_shell, one, residuals.sigma_m) for one in (distance, sharpened)
    )
    trend_score = shell.score(trend_shell, drift, residuals.sigma_m)
    row_limit, trend_limit = (jnp.maximum(limit, 1e-3) for limit in limits(model))
    fast, slow = forgiven / row_limit, trend_score / trend_limit

    channels, signs = _channels.judge(
        calibration.metric,
        _calibration.channel_limits(config, calibration),
        calibration.views.spread,
        state.channels,
        residuals.whitened,
        residuals.lasting[1],
        residuals.seen,
        counts=judged & ~frozen,
        restarts=jnp.stack([distances.restarts | fresh, fresh], axis=1),
        alone=(fast > 1) & jnp.less_equal(config.alarms.needed, 1),
    )

    quiet = frozen | (distances.distance < calibration.quiet) & ~residuals.doubtful
    severity = jnp.where(frozen, fast, jnp.maximum(jnp.maximum(fast, slow), signs.averaged))
    severity = jnp.where(judged, severity, jnp.nan)
    alarms, raised = alarm.scan(config.alarms, state.alarm, severity, fresh)
    unfamiliar = residuals.remote | residuals.guessed | (score > row_limit) & (fast <= 1)
    status = jnp.select(
        [~running, ~present, warming, raised.alarm, unfamiliar, quiet],
        [
            jnp.int8(code)
            for code in (
                Status.OFF,
                Status.MISSING,
                Status.WARMING_UP,
                Status.ALARM,
                Status.UNFAMILIAR,
                Status.TOO_QUIET,
            )
        ],
        jnp.int8(Status.OK),
    )
    averaged = (
        distances.average * (jnp.sqrt(2 / smoothing - 1) / _residuals.channel_factors(model))[None]
    )
    measured = present & running
    info = Info(
        distance=jnp.where(measured, distance, jnp.nan),
        score=jnp.where(measured, score, jnp.nan),
        trend=jnp.where(measured, trend_score, jnp.nan),
        status=status,
        **raised._asdict(),
        sudden=fast > 1,
        evidence=jnp.where((fast >= slow)[:, None], residuals.whitened, averaged),
    )
    by_channel = _by_channel(model, residuals, signs, responses, measured, judged & ~frozen)
    workings = Workings(severity, signs, residuals.expected.cluster, by_channel, likeness)
    return State(activity, trend, alarms, lags, channels, focus), info, workings


def _by_channel(
    model: Model,
    residuals: _residuals.Residuals,
    signs: _channels.Signs,
    responses: Float[Array, "rows channels"],
    measured: Bool[Array, " rows"],
    judged: Bool[Array, " rows"],
) -> ByChannel:
    reference, calibration, expected = model.reference, model.calibration, residuals.expected
    known = measured[:, None] & ~reference.dropped[None] & ~reference.unseen[expected.cluster]
    read = judged[:, None] & residuals.seen
    band = sqrt(_reference.scatter(reference, expected))
    root = jnp.sqrt(calibration.metric.precision)[None]
    departure = signs.departure / (root * residuals.units)
    departure = jnp.where(
        _reference.constant(reference)[None], responses - expected.mean, departure
    )
    usual = band * calibration.views.spread[_channels.ROW][None] / root
    return ByChannel(
        *(jnp.where(known, part, jnp.nan) for part in (expected.mean, band)),
        *(jnp.where(read, part, jnp.nan) for part in (departure, usual, signs.excess)),
    )


def scan(
    model: Model,
    state: State,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    running: Bool[ArrayLike, "*#rows"] = True,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> tuple[State, Info]:
    """Judge rows in time order, as `step` after `step` would. Only small recursions are sequential.

    Rows where `running` is false are `OFF`. A row with a NaN condition, or with no response, is
    `MISSING`. Only the lags move on such rows, and a row that is all NaN leaves even them as they
    were, so NaN rows serve as padding. `elapsed` tells the lags of pauses: it counts the intervals
    since the row before, and is 1 by default. An infinite one is an outage, after which the
    averages, the alarm and the warm-up start afresh.
    """
    return judge(model, state, conditions, responses, running, elapsed)[:2]


def scan_by_channel(
    model: Model,
    state: State,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    running: Bool[ArrayLike, "*#rows"] = True,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> tuple[State, tuple[Info, ByChannel]]:
    """`scan`, and each channel given the others."""
    state, info, workings = judge(model, state, conditions, responses, running, elapsed)
    return state, (info, workings.by_channel)


def step(
    model: Model,
    state: State,
    conditions: Float[Array, " conditions"] | None,
    responses: Float[Array, " channels"],
    running: Bool[ArrayLike, ""] = True,
    elapsed: Float[ArrayLike, ""] | None = None,
) -> tuple[State, Info]:
    """Judge one row."""
    row = None if conditions is None else jnp.asarray(conditions)[None]
    return _loops.only_row(scan(model, state, row, jnp.asarray(responses)[None], running, elapsed))
