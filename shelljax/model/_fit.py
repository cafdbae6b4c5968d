"""The fit: each part of the monitor in turn, from a healthy history."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree

from shelljax.core import chart
from shelljax.core._numerics import masked_mean, ratio
from shelljax.errors import InputError
from shelljax.model import _config, _folds, _step, baseline, charts, limits, preprocess, residuals
from shelljax.model._config import Config
from shelljax.model._folds import History
from shelljax.model._model import Model, Summary
from shelljax.model._stages import Stages
from shelljax.model.baseline import clusters, extrapolation, lags
from shelljax.model.baseline.crossfit import Crossfit
from shelljax.model.bootstrap import resampling
from shelljax.model.charts import added, focus
from shelljax.model.diagnosis import faults
from shelljax.model.preprocess import wild
from shelljax.model.residuals import HeldOut, Whitening

FEWEST_ROWS = 30


class Errors(NamedTuple):
    """Each place in the folds: its row of the input or -1, its held-out error, and its cluster.

    Then the rows that the forward test predicted, and their errors in it.
    """

    row: Int[Array, "folds rows"]
    residuals: Float[Array, "folds rows channels"]
    cluster: Int[Array, "folds rows"]
    later: Int[Array, " rows"]
    forward: Float[Array, "rows channels"]


@jax.custom_jvp
def _not_differentiable(given: PyTree) -> PyTree:
    return given


@_not_differentiable.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise InputError(
        "A fit has no gradient: it sorts, clusters and searches. Fit outside the function that is "
        "differentiated, or on jax.lax.stop_gradient of its arguments. The functions of "
        "shelljax.model.weights redo parts of a fit with a gradient."
    )


def _whole(config: Config, conditions: Any, responses: Any, elapsed: Any) -> tuple[Model, HeldOut]:
    conditions, responses = _step.as_rows(conditions, responses)
    if len(responses) < FEWEST_ROWS:
        raise InputError(f"A fit needs at least {FEWEST_ROWS} rows, and has {len(responses)}.")
    config = as_arrays(config, conditions.shape[1], responses.shape[1], responses.dtype)
    config, x, y, elapsed = _not_differentiable((config, conditions, responses, elapsed))
    model, _, held_out = in_stages(Stages(), config, x, y, elapsed, y.shape[1])
    return without_blanks(model), held_out


def fit(
    config: Config,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Model:
    """Fit a monitor on healthy rows in time order. It works under `jit` and `vmap`.

    NaN marks a missing cell, so pad histories of unequal length with NaN rows. In float32,
    subtract any offset that dwarfs a column's variation first. A gradient through a fit is an
    error. To leave a row out, blank its responses only, and the lags still follow its conditions.
    `elapsed` is as for `scan`.
    """
    return _whole(config, conditions, responses, elapsed)[0]


def cross_fit(
    config: Config,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> tuple[Model, chart.Residuals]:
    """`fit`, and the held-out residuals on which it sets its limits.

    Each row's residual comes from a baseline and a whitening that were fitted without its fold.
    The usable rows keep their order, but not their places: read `counts`.
    """
    model, held_out = _whole(config, conditions, responses, elapsed)
    return model, added.shown(held_out.residuals)


def without_blanks(model: Model) -> Model:
    """The model with None for what was not taught, since `lax.map` cannot batch empty arrays."""
    nothing: Any = None
    if model.config.focus is not None and not model.config.focus.lead.size:
        unfocused = model.charts | {"hotelling": model.charts["hotelling"]._replace(focus=None)}
        model = model._replace(config=replace(model.config, focus=None), charts=unfocused)
    return model if model.faults.scale.size else model._replace(faults=nothing)


def in_stages(
    stages: Stages,
    config: Config,
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    elapsed: ArrayLike | None,
    channels: Int[ArrayLike, ""],
) -> tuple[Model, Errors, HeldOut]:
    """`fit`, and how its history looks from the other folds.

    Responses past the first `channels` are padding, all NaN, and change nothing for the others.
    """
    config, reading, count, history, *past = stages.light(
        _read, config, conditions, responses, elapsed
    )
    find = partial(clusters.find, slots=_config.capacity(config, *conditions.shape[-2:]))
    layout = stages.heavy(find, config, history.conditions, history.valid)
    fitted = baseline.fit(stages, config, history, layout, *past)
    if config.sigma_m == "bootstrap":
        fitted = stages.heavy(resampling.replace_sigma_m, history, fitted)
    fitted, whitening, held_out = stages.light(_whiten, config, history, fitted, channels)
    watching, bounds, statistics = stages.light(_chart, config, whitening, held_out)
    control, findings = stages.light(limits.fit, config, statistics, bounds, held_out)
    summary, errors, *blanks = stages.light(_summarize, history, fitted, held_out, findings, count)
    parts = reading, fitted.baseline, whitening, watching, control, *blanks
    return Model(config, summary, *parts), errors, held_out


def as_arrays(config: Config, conditions: int, channels: int, dtype: jnp.dtype) -> Config:
    """The settings as arrays of fixed shape and type, so that models stack and compile alike."""
    directions, hard_limits = config.directions, config.hard_limits
    if directions is not None and jnp.shape(directions := jnp.asarray(directions)) != (channels,):
        raise InputError(f"directions must be ({channels},), not {jnp.shape(directions)}.")
    if hard_limits is not None:
        hard_limits = jnp.asarray(hard_limits, dtype)
        if hard_limits.shape != (2, channels):
            raise InputError(f"hard_limits must be (2, {channels}), not {hard_limits.shape}.")
    return replace(
        config,
        directions=directions,
        hard_limits=hard_limits,
        false_alarm_rate=jnp.asarray(config.false_alarm_rate, dtype),
        smoothing=jnp.asarray(config.smoothing, dtype),
        noise_floor=jnp.full(channels, config.noise_floor, dtype),
        reach=jnp.asarray(config.reach, dtype),
        warm_up=jnp.asarray(config.warm_up, jnp.int32),
        alarms=jax.tree.map(lambda count: jnp.asarray(count, jnp.int32), config.alarms),
        channel_weights=jnp.full(channels, config.channel_weights, dtype),
        condition_weights=jnp.full(conditions, config.condition_weights, dtype),
        false_event_rate=jnp.asarray(config.false_event_rate, dtype),
        muted=jnp.full(channels, config.muted, bool),
        focus=jax.tree.map(
            lambda leaf: jnp.asarray(leaf, dtype), config.focus or focus.none(channels, dtype)
        ),
    )


def _read(config: Config, conditions: Array, responses: Array, elapsed: ArrayLike | None) -> tuple:
    """The settings as arrays, the preprocessing, the rows' count, their folds, and their lags."""
    config = as_arrays(config, conditions.shape[1], responses.shape[1], responses.dtype)
    reading, rows = preprocess.fit(conditions, responses, elapsed)
    unfitted = lags.blank(config, rows)
    _, past = lags.scan(unfitted, lags.init(unfitted), rows)
    history = _folds.split(*rows[:2], wild.plausible(rows.conditions, rows.present))
    past = jax.tree.map(lambda part: part[history.source], past)
    return config, reading, rows.present.sum(dtype=jnp.int32), history, unfitted, past


def _whiten(
    config: Config, history: History, fitted: Crossfit, channels: ArrayLike
) -> tuple[Crossfit, Whitening, HeldOut]:
    normal, expected = fitted[:2]
    whitened = residuals.fit(config, history, fitted, channels, charts.names(config))
    # The edge is set afterwards, so held-out rows get no allowance. They lie beside rows that were
    # fitted, and limits that excused the few far ones proved too low for later rows.
    if _config.takes(config, "extrapolation"):
        normal = extrapolation.fit(normal, expected.remoteness.ravel(), history.valid.ravel())
    return fitted._replace(baseline=normal), *whitened


def _chart(config: Config, whitening: Whitening, held_out: HeldOut) -> tuple[PyTree, ...]:
    watching, bounds = charts.fit(config, whitening, held_out)
    return watching, bounds, limits.statistics(config, whitening, watching, bounds, held_out)


def _summarize(
    history: History, fitted: Crossfit, held_out: HeldOut, findings: limits.Findings, rows: Array
) -> tuple[PyTree, ...]:
    """The summary and the errors; and then no rounding, and no known fault."""
    normal, errors = fitted.baseline, history.responses - fitted.held_out.mean
    counted = fitted.kept[..., None] & ~jnp.isnan(errors)
    spread, left = (
        masked_mean(part**2, counted, (0, 1))
        for part in (history.responses - normal.manifold.level[None, None], errors)
    )
    summary = Summary(
        ok=rows >= FEWEST_ROWS,
        rows=rows,
        set_aside=(rows - held_out.residuals.counts.sum()).astype(jnp.int32),
        independent=findings.independent,
        explained=jnp.where(normal.constant, 0, jnp.clip(1 - ratio(left, spread), 0, 1)),
        held_out_rates=findings.held_out_rates,
    )
    row, rounding = jnp.where(history.valid, history.source, -1), jnp.zeros_like(normal.floor)
    untaught = faults.none(len(rounding), rounding.dtype)
    later = _folds.later(_folds.in_time_order(row)), fitted.forward.errors
    return summary, Errors(row, errors, fitted.held_out.cluster, *later), rounding, untaught
