"""The monitoring step: rows in, scores, statuses and alarms out."""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int8

from shelljax.core import _loops, _trend, alarm, metric, shell
from shelljax.core._numerics import norm, sqrt
from shelljax.errors import InputError
from shelljax.model import _calibration, _gate, _gauge, _history, _reference
from shelljax.model._fit import Model, as_rows

# The log odds at which a trend in alarm counts as recovered.
_RECOVERY_ODDS = 8.0
# Standard deviations past its rounding at which a coarse reading counts in full.
_BEYOND_ROUNDING = 6.0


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

    gate: _gate.State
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
        sudden: The row is over its own limit, and the trend is not yet.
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


class Departure(NamedTuple):
    """How rows depart from the reference, before any memory of the stream enters."""

    whitened: Float[Array, "rows channels"]
    plain: Float[Array, " rows"]
    absent: Float[Array, "rows channels"]
    sigma_m: Float[Array, " rows"]
    remote: Bool[Array, " rows"]
    guessed: Bool[Array, " rows"]


def init(model: Model) -> State:
    """The state at the start of a stream."""
    floor = model.reference.floor
    trend = _trend.init(len(floor), floor.dtype)
    return State(_gate.init(), trend, alarm.init(model.config.alarms, floor.dtype))


def _limit_distances(model: Model) -> tuple[Array, Array]:
    calibration, rate = model.calibration, jnp.asarray(model.config.false_alarm_rate)
    row, trend = (
        _calibration.at_rate(t, rate) for t in (calibration.row_table, calibration.trend_table)
    )
    # When every channel is constant the shell is a point, and the limits must stay off it.
    return jnp.maximum(row, 1e-3 * calibration.bound), jnp.maximum(trend, 1e-4 * calibration.bound)


def _shells(model: Model) -> tuple[shell.Shell, shell.Shell]:
    least = 1e-4 * model.calibration.bound
    row, trend = model.calibration.shell, model.calibration.trend_shell
    return (
        row._replace(half_thickness=jnp.maximum(row.half_thickness, least)),
        trend._replace(half_thickness=jnp.maximum(trend.half_thickness, least / 10)),
    )


def limits(model: Model) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The values of `score` and of `trend` above which a row is over the limit."""
    (row, trend), (row_shell, trend_shell) = _limit_distances(model), _shells(model)
    return shell.score(row_shell, row), shell.score(trend_shell, trend)


def checked(model: Model, conditions: Array | None, responses: Array) -> tuple[Array, Array, Array]:
    """Clean rows of the model's type and width, and which of them can be judged."""
    reference = model.reference
    conditions, responses = as_rows(conditions, jnp.asarray(responses, reference.floor.dtype))
    given, fitted = (
        (conditions.shape[1], responses.shape[1]),
        (len(reference.scales), len(reference.floor)),
    )
    if given != fitted:
        raise InputError(f"The model takes (conditions, channels) = {fitted}, not {given}.")
    responses = jnp.where(reference.dropped[None], jnp.nan, responses)
    conditions, responses, present = _history.clean(conditions, responses)
    return conditions, responses, present & model.summary.ok


def channel_factors(model: Model) -> Float[Array, " channels"]:
    """What each whitened channel is multiplied by in a distance."""
    return model.calibration.damping * model.config.channel_weights


def remote(model: Model, expected: _reference.Expectation) -> Bool[Array, " rows"]:
    """Rows whose conditions are too far from the history to be judged at all."""
    return expected.remoteness > model.config.reach + 3 * model.reference.extent


def depart(model: Model, conditions: Array, responses: Array, present: Array) -> Departure:
    """Everything about clean rows that can be computed for all of them at once."""
    config, reference, learned = model.config, model.reference, model.calibration.metric
    expected = _reference.expect(reference, conditions)
    units = _reference.precision(config, reference, expected)
    weights = channel_factors(model)
    jump = 2 * _limit_distances(model)[0] / (weights * sqrt(learned.precision))
    residuals = jnp.where(present[:, None], responses - expected.mean, 0)
    standardized = _reference.standardize(reference, residuals, units, jump, model.slack)
    # A reading further off than rounding and noise can put it is trusted, or faults would hide.
    scatter = sqrt(expected.noise + expected.variance + reference.floor[None] ** 2)
    beyond = jnp.abs(residuals) > model.slack[None] + _BEYOND_ROUNDING * scatter
    coarse = (model.slack[None] > 0) & ~beyond
    trust = jnp.where(coarse, 1 / jnp.where(coarse, model.slack[None] * units, 1) ** 2, jnp.inf)
    absent = jnp.where(jnp.isnan(standardized), 1, 1 / (1 + trust / learned.precision[None]))
    sigma_m = jnp.zeros(len(present), units.dtype)
    if config.method == "paper":
        sigma_m = sqrt(jnp.sum(expected.variance * (units * weights[None]) ** 2, axis=1))
    return Departure(
        whitened=metric.whiten(learned, standardized, trust),
        plain=model.calibration.parity
        * norm(jnp.where(absent < 1, standardized, 0) * (1 - absent) * weights[None]),
        absent=jax.lax.stop_gradient(absent),
        sigma_m=sigma_m,
        remote=remote(model, expected),
        guessed=_reference.guesswork(reference, expected) > 0.75,
    )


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
    conditions, responses, present = checked(model, conditions, responses)
    running = jnp.broadcast_to(jnp.asarray(running, bool), present.shape)
    departure = depart(model, conditions, responses, present & running)

    gate, gated = _gate.scan(state.gate, responses, present, running)
    warming = gated.running_for <= config.warm_up
    frozen = gated.repeats > model.longest_repeat
    judged = present & running & ~warming & ~departure.remote

    row_shell, trend_shell = _shells(model)
    smoothing = jnp.asarray(config.smoothing, responses.dtype)
    smoother = _trend.Config(
        smoothing=smoothing,
        bound=calibration.bound,
        limit=_limit_distances(model)[1],
        ordinary=trend_shell.radius,
        proof=4 * _RECOVERY_ODDS * row_shell.half_thickness**2,
    )
    weighted = departure.whitened * channel_factors(model)[None]
    trend, reading = _gauge.read(
        config,
        smoother,
        state.trend,
        weighted,
        departure.plain,
        calibration.shares,
        departure.absent,
        judged & ~frozen,
    )
    score = shell.score(row_shell, reading.distance, departure.sigma_m)
    trend_score = shell.score(trend_shell, reading.trend, departure.sigma_m)
    row_limit, trend_limit = (jnp.maximum(limit, 1e-3) for limit in limits(model))
    fast, slow = score / row_limit, trend_score / trend_limit

    quiet = frozen | (reading.distance < calibration.quiet)
    severity = jnp.where(frozen, fast, jnp.maximum(fast, slow))
    alarms, raised = alarm.scan(config.alarms, state.alarm, jnp.where(judged, severity, jnp.nan))
    status = jnp.select(
        [~running, ~present, warming, raised.alarm, departure.remote | departure.guessed, quiet],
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
    averaged = reading.average * (jnp.sqrt(2 / smoothing - 1) / channel_factors(model))[None]
    measured = present & running
    info = Info(
        distance=jnp.where(measured, reading.distance, jnp.nan),
        score=jnp.where(measured, score, jnp.nan),
        trend=jnp.where(measured, trend_score, jnp.nan),
        status=status,
        **raised._asdict(),
        sudden=(fast > 1) & (slow <= 1),
        evidence=jnp.where((fast >= slow)[:, None], departure.whitened, averaged),
    )
    return State(gate, trend, alarms), info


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
