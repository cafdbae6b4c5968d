"""The monitoring step: rows in, and their scores, statuses and alarms out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int8

from shelljax.core import alarm, shell
from shelljax.core._numerics import floating, sqrt
from shelljax.core._runs import NEVER
from shelljax.errors import InputError
from shelljax.model import baseline, charts, limits, preprocess, priorities, residuals
from shelljax.model._model import Model, State, Status
from shelljax.model.baseline import Expected, accepted, extrapolation
from shelljax.model.charts.protocol import Limit
from shelljax.model.diagnosis import faults
from shelljax.model.preprocess import Rows
from shelljax.model.residuals import Residuals, scaling

# The least severity of a reading beyond a hard limit, which no chart need have noticed.
JUST_OVER = 1.001


class Scored(NamedTuple):
    """What each part of the step made of the rows. Under `jit`, what a caller drops costs nothing.

    `severities` holds each chart's statistic as a multiple of its limit. `severity` is the largest
    of them that may alarm, and NaN on rows that are not scored.
    """

    rows: Rows
    expected: Expected
    residuals: Residuals
    limits: dict[str, Limit]
    traces: dict[str, Any]
    severities: dict[str, Float[Array, " rows"]]
    severity: Float[Array, " rows"]
    alarms: alarm.Info
    priorities: priorities.Found


def init(model: Model) -> State:
    """The state at the start of a stream."""
    return State(
        preprocess.init(model.preprocess),
        baseline.init(model.baseline),
        charts.init(model.config, model.charts),
        alarm.init(model.config.alarms, model.baseline.floor.dtype),
        priorities.init(model.config, model.baseline),
        accepted.init(model.baseline),
    )


def score(
    model: Model,
    state: State,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    running: Bool[ArrayLike, "*#rows"] = True,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> tuple[State, Scored]:
    """The whole method, on rows in time order."""
    return chart(model, *measure(model, state, conditions, responses, running, elapsed))


def measure(model: Model, state: State, *given: Any) -> tuple[State, Rows, Expected, Residuals]:
    """Its first half, from the arguments of `score` to the residuals."""
    past, rows = read(model, *given, state=state.preprocess)  # type: ignore[misc]
    lags, expected = baseline.scan(model.baseline, state.lags, rows)
    precision = model.whitening.metric.precision
    level, rows, expected = accepted.scan(model.baseline, state.accepted, rows, expected, precision)
    errors = residuals_of(model, rows, expected)
    return state._replace(preprocess=past, lags=lags, accepted=level), rows, expected, errors


def chart(
    model: Model, state: State, rows: Rows, expected: Expected, errors: Residuals
) -> tuple[State, Scored]:
    """Its second half, from the residuals to the alarms and their priorities."""
    config, control = model.config, limits.at(model.limits, model.config)
    memory, traces = charts.scan(
        config, model.whitening, model.charts, state.charts, errors, control
    )
    traces = faults.heighten(config, model.faults, errors, traces, control)
    severities = {
        name: charts.severity(control[name], trace.statistic, errors.uncertainty.sigma_m)
        for name, trace in traces.items()
    }
    severity = jnp.where(_scorable(model, rows, expected), _worst(model, severities, rows), jnp.nan)
    alarms, grades, *verdicts = _raise(model, state, rows, expected, severity)
    scored = Scored(rows, expected, errors, control, traces, severities, *verdicts)
    return state._replace(charts=memory, alarm=alarms, priorities=grades), scored


def _raise(model: Model, state: State, rows: Rows, expected: Expected, severity: Array) -> tuple:
    """The next states of the alarm and the priorities; the severity, the alarms, the priorities."""
    config, precision = model.config, model.whitening.metric.precision
    setting = priorities.Setting(config, model.baseline, precision, model.preprocess.possible)
    crossed = priorities.crossings(setting, rows)
    if crossed is not None:
        severity = jnp.where(crossed.any(axis=1), jnp.fmax(severity, JUST_OVER), severity)
    alarms, raised = alarm.scan(config.alarms, state.alarm, severity, rows.fresh)
    if crossed is not None:
        # A hard limit does not wait for the alarm's persistence.
        raised = raised._replace(alarm=raised.alarm | crossed.any(axis=1))
    flags = jnp.where(jnp.isnan(severity), severity, raised.alarm)
    grades, found = priorities.scan(setting, state.priorities, rows, expected, flags, crossed)
    return alarms, grades, severity, raised, found


def as_rows(
    conditions: Float[Array, "rows conditions"] | None, responses: Float[Array, "rows channels"]
) -> tuple[Float[Array, "rows conditions"], Float[Array, "rows channels"]]:
    """Both arrays in the responses' float type, with no conditions as zero columns."""
    responses = floating(responses)
    if responses.ndim != 2:
        raise InputError(f"responses must be (rows, channels), not {responses.shape}.")
    conditions = jnp.zeros((len(responses), 0)) if conditions is None else jnp.asarray(conditions)
    if conditions.ndim != 2 or len(conditions) != len(responses):
        raise InputError(
            f"conditions must be ({len(responses)}, L) to match the responses, "
            f"not {conditions.shape}."
        )
    return conditions.astype(responses.dtype), responses


def read(
    model: Model,
    conditions: Array | None,
    responses: Array,
    running: ArrayLike = True,
    elapsed: ArrayLike | None = None,
    state: preprocess.State | None = None,
) -> tuple[preprocess.State, Rows]:
    """Check the rows' shapes and preprocess them, by default as the start of a stream."""
    normal = model.baseline
    conditions, responses = as_rows(conditions, jnp.asarray(responses, normal.floor.dtype))
    given = conditions.shape[1], responses.shape[1]
    fitted = model.preprocess.width(len(normal.scales)), len(normal.floor)
    if given != fitted:
        raise InputError(f"The model takes (conditions, channels) = {fitted}, not {given}.")
    state = preprocess.init(model.preprocess) if state is None else state
    unused = normal.dropped | model.config.muted | ~model.summary.ok
    state, rows = preprocess.scan(
        model.preprocess, state, conditions, responses, running, elapsed, unused
    )
    moved = extrapolation.moved(model.config, normal, rows.conditions, model.preprocess.tolerance)
    strange = rows.strange | moved & rows.located[:, None]
    return state, rows._replace(strange=strange & model.summary.ok)


def apart(model: Model) -> Model:
    """The model for rows that may have been picked or repeated: no sensor counts as stuck."""
    if (sensors := model.preprocess.sensors) is None:
        return model
    never = sensors.stuck._replace(most=jnp.full_like(sensors.stuck.most, NEVER))
    return model._replace(
        preprocess=model.preprocess._replace(sensors=sensors._replace(stuck=never))
    )


def expect(
    model: Model,
    conditions: Array | None,
    responses: Array,
    running: ArrayLike = True,
    elapsed: ArrayLike | None = None,
) -> tuple[Rows, Expected]:
    """Rows that are no part of a stream, and what the baseline expects of them."""
    _, rows = read(apart(model), conditions, responses, running, elapsed)
    return rows, baseline.scan(model.baseline, baseline.init(model.baseline), rows)[1]


def residuals_of(model: Model, rows: Rows, expected: Expected) -> Residuals:
    """Standardize and whiten the rows."""
    config, precision = model.config, model.whitening.metric.precision
    # A channel that never moved in the history, and now does, is put at twice the row's limit.
    row_limit = limits.at(model.limits, config)["hotelling"].upper
    jump = 2 * row_limit / (residuals.factors(config, model.whitening) * sqrt(precision))
    ratios = charts.variance_ratios(config, model.charts)
    setting = scaling.Setting(config, model.baseline, precision, ratios, jump, model.rounding)
    coarse = (rows.sensors.rounding, rows.sensors.noted) if rows.sensors else ()
    readings = scaling.Readings(rows.responses, rows.present & rows.running, expected, *coarse)
    counts = _scorable(model, rows, expected) & ~rows.frozen
    return residuals.apply(setting, model.whitening, readings, counts, rows.fresh)


def _scorable(model: Model, rows: Rows, expected: Expected) -> Bool[Array, " rows"]:
    warm = rows.running_for > model.config.warm_up
    lost = extrapolation.unscorable(model.config, model.baseline, expected)
    return rows.present & rows.running & warm & ~lost & ~rows.strange.any(axis=1)


def _worst(model: Model, severities: dict[str, Array], rows: Rows) -> Float[Array, " rows"]:
    """The largest severity of the charts that may alarm. Frozen rows say nothing to an average."""
    worst, kinds = severities["hotelling"], charts.kinds(model.config)
    for name, severity in severities.items():
        if (kind := kinds[name]).alarms:
            worst = jnp.where(rows.frozen & kind.averages, worst, jnp.fmax(worst, severity))
    return worst


def shown(scored: Scored) -> tuple[Float[Array, " rows"], ...]:
    """The distance, score and trend that users see. They are NaN on rows that are missing or off.

    The distance is the whole one. Only the part beyond the extrapolation allowance can alarm.
    """
    (rows, _, errors, control, traces, *_), sigma_m = scored, scored.residuals.uncertainty.sigma_m
    distance = traces["hotelling"].statistic * errors.uncertainty.stretch
    trend = jnp.zeros_like(distance)
    if "mewma" in traces:
        trend = shell.score(control["mewma"].shell, traces["mewma"].statistic, sigma_m)
    numbers = distance, shell.score(control["hotelling"].shell, distance, sigma_m), trend
    return tuple(jnp.where(rows.present & rows.running, one, jnp.nan) for one in numbers)


def status(model: Model, scored: Scored) -> Int8[Array, " rows"]:
    """Each row's `Status`: the first in this list that holds, or else `OK`."""
    rows, uncertainty, row = (
        scored.rows,
        scored.residuals.uncertainty,
        scored.severities["hotelling"],
    )
    whole = charts.severity(scored.limits["hotelling"], shown(scored)[0], uncertainty.sigma_m)
    too_near = scored.traces["hotelling"].general < model.limits.lower
    strange = rows.strange.any(axis=1)
    cases = {
        Status.ALARM: scored.alarms.alarm,
        Status.OFF: ~rows.running,
        Status.MISSING: ~rows.present & ~strange,
        Status.WARMING_UP: rows.present & (rows.running_for <= model.config.warm_up),
        # A row that only its extrapolation allowance keeps under the limit is not vouched for.
        Status.UNFAMILIAR: strange | uncertainty.unfamiliar | (whole > 1) & (row <= 1),
        Status.TOO_QUIET: rows.frozen | too_near & ~uncertainty.widened,
    }
    codes = jnp.int8(Status.OK)
    for code, holds in reversed(cases.items()):
        codes = jnp.where(holds, jnp.int8(code), codes)
    # A monitor that cannot see never says that all is well.
    blind = ~jnp.isfinite(sum(scored.severities.values()) + whole)
    return jnp.where(blind & (codes == Status.OK), jnp.int8(Status.MISSING), codes)
