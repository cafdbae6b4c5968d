"""The fit: history, clusters, manifold, metric, limits."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core._moments import Moments
from shelljax.core._numerics import floating, masked_mean, ratio
from shelljax.errors import InputError
from shelljax.model import (
    _activity,
    _calibration,
    _config,
    _crossfit,
    _faults,
    _focus,
    _history,
    _lags,
    _layout,
    _reference,
    _resampling,
)
from shelljax.model._calibration import Calibration
from shelljax.model._config import Config
from shelljax.model._reference import Reference
from shelljax.model._stages import Stages
from shelljax.model._whitening import Whitened, whiten

FEWEST_ROWS = 30


class Summary(NamedTuple):
    """How the fit went. With fewer than 30 usable rows `ok` is false, and the model judges nothing.

    Attributes:
        rows: Rows with all their conditions and at least one response.
        set_aside: Those of them left out as gross outliers.
        independent: The share of rows that count as independent.
        explained: The share of each channel's variance that the conditions explain, held out.
        held_out_rates: The share of rows over limits set without their fold, by the rate asked.
    """

    ok: Bool[Array, ""]
    rows: Int[Array, ""]
    set_aside: Int[Array, ""]
    independent: Float[Array, ""]
    explained: Float[Array, " channels"]
    held_out_rates: Float[Array, " rates"]


class Model(NamedTuple):
    """A fitted monitor: a pytree of arrays, whose parts are not yet a stable interface.

    Only `config` and `summary` are. `rounding` is extra noise on each channel, as a standard
    deviation, for data that arrives more coarsely rounded than the history. With nothing taught,
    `faults` and the parts named `focus` are either empty or None.
    """

    config: Config
    summary: Summary
    clusters: Moments
    reference: Reference
    calibration: Calibration
    longest_repeat: Int[Array, ""]
    rounding: Float[Array, " channels"]
    lags: _lags.Lags
    faults: _faults.Faults


class HeldOut(NamedTuple):
    """Each place in the folds: its row of the input or -1, its residuals, and its cluster."""

    row: Int[Array, "folds rows"]
    residuals: Float[Array, "folds rows channels"]
    cluster: Int[Array, "folds rows"]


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


def as_arrays(config: Config, conditions: int, channels: int, dtype: jnp.dtype) -> Config:
    """The settings as arrays of fixed shape and type, so that models stack and compile alike."""
    return replace(
        config,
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
            lambda leaf: jnp.asarray(leaf, dtype), config.focus or _focus.none(channels, dtype)
        ),
    )


def fit(
    config: Config,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Model:
    """Fit a monitor on healthy rows in time order. It works under `jit` and `vmap`.

    NaN marks a missing cell, so pad histories of unequal length with NaN rows. In float32,
    subtract any offset that dwarfs a column's variation first. No gradient passes through a fit.
    To leave a row out, blank its responses only, and the lags still follow its conditions.
    `elapsed` is as for `scan`.
    """
    conditions, responses = jax.lax.stop_gradient(as_rows(conditions, responses))
    if len(responses) < FEWEST_ROWS:
        raise InputError(f"A fit needs at least {FEWEST_ROWS} rows, and has {len(responses)}.")
    model = with_workings(Stages(), config, conditions, responses, elapsed, responses.shape[1])[0]
    # `lax.map` cannot batch an empty array, so what has not been taught is None instead.
    nothing: Any = None
    if config.focus is None:
        calibration = model.calibration._replace(focus=nothing)
        model = model._replace(config=replace(model.config, focus=None), calibration=calibration)
    return model._replace(faults=nothing)


def with_workings(
    stages: Stages,
    config: Config,
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    elapsed: ArrayLike | None,
    channels: Int[ArrayLike, ""],
) -> tuple[Model, HeldOut, Whitened]:
    """`fit`, and how its history looks from the other folds.

    Responses past the first `channels` are padding, all NaN, and change nothing for the others.
    """
    config, history, lags, past, counts = stages.light(
        _deal, config, conditions, responses, elapsed
    )
    rows, width = conditions.shape[-2:]
    lay_out = partial(_layout.find, slots=_config.capacity(config, rows, width))
    layout = stages.heavy(lay_out, config, history.conditions, history.valid)
    fitted = _crossfit.crossfit(stages, config, history, layout, lags, past)
    steady = history._replace(responses=fitted.steady)
    if config.sigma_m == "bootstrap":
        fitted = stages.heavy(_resampling.replace_sigma_m, steady, fitted)
    whitened = stages.light(whiten, config, steady, fitted, channels)
    calibrated = _calibration.calibrate(stages, config, whitened)
    return *stages.light(_assemble, config, history, fitted, *calibrated, *counts), whitened


def _deal(config: Config, conditions: Array, responses: Array, elapsed: ArrayLike | None) -> tuple:
    """The settings as arrays, the folds, no lags yet, their past, and two counts of rows."""
    config = as_arrays(config, conditions.shape[1], responses.shape[1], responses.dtype)
    lags = _lags.blank(config, conditions, responses.shape[1])
    _, past = _lags.follow(lags, _lags.init(lags), conditions, responses, elapsed)
    conditions, responses, present = _history.clean(conditions, responses)
    history = _history.deal(conditions, responses, _history.plausible(conditions, present))
    counts = present.sum(dtype=jnp.int32), _activity.longest_repeat(responses, present)
    return config, history, lags, jax.tree.map(lambda part: part[history.source], past), counts


def _assemble(
    config: Config,
    history: _history.History,
    fitted: _crossfit.Crossfit,
    calibration: Calibration,
    findings: _calibration.Findings,
    rows: Int[Array, ""],
    longest_repeat: Int[Array, ""],
) -> tuple[Model, HeldOut]:
    reference = fitted.reference._replace(edge=jnp.full_like(fitted.reference.edge, jnp.inf))
    if config.method == "calibrated":
        remoteness, valid = fitted.held_out.remoteness.ravel(), history.valid.ravel()
        reference = _reference.with_edges(reference, fitted.clusters, remoteness, valid)

    counted = fitted.kept[..., None] & ~jnp.isnan(history.responses)
    spread, left = (
        masked_mean(errors**2, counted, (0, 1))
        for errors in (
            history.responses - reference.manifold.level[None, None],
            fitted.steady - fitted.held_out.mean,
        )
    )
    summary = Summary(
        ok=rows >= FEWEST_ROWS,
        rows=rows,
        set_aside=(rows - findings.used.sum()).astype(jnp.int32),
        independent=findings.independent,
        explained=jnp.where(fitted.reference.span > 0, jnp.clip(1 - ratio(left, spread), 0, 1), 0),
        held_out_rates=findings.held_out_rates,
    )
    rounding = jnp.zeros_like(reference.floor)
    parts = fitted.clusters, reference, calibration, longest_repeat, rounding, fitted.lags
    row = jnp.where(history.valid, history.source, -1)
    held_out = HeldOut(row, fitted.steady - fitted.held_out.mean, fitted.held_out.cluster)
    return Model(config, summary, *parts, _faults.none(len(rounding), rounding.dtype)), held_out
