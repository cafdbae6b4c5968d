"""The monitoring step: rows in, scores, statuses and alarms out."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int8

from shelljax.core import _loops, _trend, alarm, shell
from shelljax.model import _activity, _calibration, _distance, _residuals
from shelljax.model._fit import Model

# The log odds at which a trend in alarm counts as recovered.
_RECOVERY_ODDS = 8.0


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


class Info(NamedTuple):
    """The verdict on each row. Numbers are NaN on rows that are missing or off.

    Attributes:
        distance: From the reference, in the learned metric.
        score: That distance's offset from the shell, in half-thicknesses.
        trend: The same for the moving average, against its own shell.
        status: A `Status` code.
        alarm: Whether the status is `ALARM`.
        opens: The row opens an event.
        peaks: The row is its event's worst so far.
        closes: The row ends the quiet gap after an event.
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


def init(model: Model) -> State:
    """The state at the start of a stream."""
    floor = model.reference.floor
    trend = _trend.init(len(floor), floor.dtype)
    return State(_activity.init(), trend, alarm.init(model.config.alarms, floor.dtype))


def _shells(model: Model) -> tuple[shell.Shell, shell.Shell]:
    least = 1e-4 * model.calibration.bound
    row, trend = model.calibration.shell, model.calibration.trend_shell
    return (
        row._replace(half_thickness=jnp.maximum(row.half_thickness, least)),
        trend._replace(half_thickness=jnp.maximum(trend.half_thickness, least / 10)),
    )


def limits(model: Model) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The values of `score` and of `trend` above which a row is over the limit."""
    row, trend = _calibration.limits(model.calibration, model.config.false_alarm_rate)
    row_shell, trend_shell = _shells(model)
    return shell.score(row_shell, row), shell.score(trend_shell, trend)


def scan(
    model: Model,
    state: State,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    running: Bool[ArrayLike, "*#rows"] = True,
) -> tuple[State, Info]:
    """Judge rows in time order, as `step` after `step` would. Only small recursions are sequential.

    Rows where `running` is false are `OFF`. A row with a NaN condition, or with no response, is
    `MISSING` and leaves the state as it was, so NaN rows serve as padding.
    """
    config, calibration = model.config, model.calibration
    conditions, responses, present = _residuals.checked(model, conditions, responses)
    running = jnp.broadcast_to(jnp.asarray(running, bool), present.shape)
    residuals = _residuals.of_rows(model, conditions, responses, present & running)

    activity, active = _activity.scan(state.activity, responses, present, running)
    warming = active.running_for <= config.warm_up
    frozen = active.repeats > model.longest_repeat
    judged = present & running & ~warming & ~residuals.remote

    row_shell, trend_shell = _shells(model)
    smoothing = jnp.asarray(config.smoothing, responses.dtype)
    smoother = _trend.Config(
        smoothing=smoothing,
        bound=calibration.bound,
        limit=_calibration.limits(calibration, config.false_alarm_rate)[1],
        ordinary=trend_shell.radius,
        proof=4 * _RECOVERY_ODDS * row_shell.half_thickness**2,
    )
    trend, distances = _distance.compare(
        config,
        calibration.blend,
        smoother,
        state.trend,
        residuals.weighted * calibration.steadiness[None],
        residuals.sizes,
        calibration.shares.sum(),
        judged & ~frozen,
    )
    score = shell.score(row_shell, distances.distance, residuals.sigma_m)
    trend_score = shell.score(trend_shell, distances.trend, residuals.sigma_m)
    row_limit, trend_limit = (jnp.maximum(limit, 1e-3) for limit in limits(model))
    fast, slow = score / row_limit, trend_score / trend_limit

    quiet = frozen | (distances.distance < calibration.quiet)
    severity = jnp.where(frozen, fast, jnp.maximum(fast, slow))
    alarms, raised = alarm.scan(config.alarms, state.alarm, jnp.where(judged, severity, jnp.nan))
    status = jnp.select(
        [~running, ~present, warming, raised.alarm, residuals.remote | residuals.guessed, quiet],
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
        distance=jnp.where(measured, distances.distance, jnp.nan),
        score=jnp.where(measured, score, jnp.nan),
        trend=jnp.where(measured, trend_score, jnp.nan),
        status=status,
        **raised._asdict(),
        sudden=fast > 1,
        evidence=jnp.where((fast >= slow)[:, None], residuals.whitened, averaged),
    )
    return State(activity, trend, alarms), info


def step(
    model: Model,
    state: State,
    conditions: Float[Array, " conditions"] | None,
    responses: Float[Array, " channels"],
    running: Bool[ArrayLike, ""] = True,
) -> tuple[State, Info]:
    """Judge one row."""
    row = None if conditions is None else jnp.asarray(conditions)[None]
    return _loops.only_row(scan(model, state, row, jnp.asarray(responses)[None], running))
