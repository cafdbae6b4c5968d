"""How rows depart from the reference, before any memory of the stream enters."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from shelljax.core import _loops, metric
from shelljax.core._numerics import norm, sqrt
from shelljax.core._reductions import row_sum, row_sums
from shelljax.errors import InputError
from shelljax.model import _calibration, _distance, _history, _reference
from shelljax.model._fit import Model, as_rows

# Standard deviations past its rounding at which a coarse reading counts in full.
_BEYOND_ROUNDING = 6.0
# A row is unfamiliar when this share of its expected variance is doubt about the manifold.
_GUESSED = 0.75


class Residuals(NamedTuple):
    """`units` standardize residuals, and `weighted` is `whitened` times the channels' factors."""

    units: Float[Array, "rows channels"]
    whitened: Float[Array, "rows channels"]
    weighted: Float[Array, "rows channels"]
    sizes: _distance.Sizes
    sigma_m: Float[Array, " rows"]
    remote: Bool[Array, " rows"]
    guessed: Bool[Array, " rows"]


def checked(model: Model, conditions: Array | None, responses: Array) -> tuple[Array, Array, Array]:
    """Clean rows of the model's type and width, and which of them can be judged."""
    reference = model.reference
    conditions, responses = as_rows(conditions, jnp.asarray(responses, reference.floor.dtype))
    given = conditions.shape[1], responses.shape[1]
    fitted = len(reference.scales), len(reference.floor)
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


def _trust(
    model: Model, expected: _reference.Expectation, units: Array, residuals: Array
) -> Float[Array, "rows channels"]:
    """One over the variance that coarse rounding adds to each standardized residual."""
    rounding = model.rounding[None]
    # A reading further off than rounding and noise can put it is trusted, or faults would hide.
    scatter = sqrt(_reference.scatter(model.reference, expected))
    coarse = (rounding > 0) & ~(jnp.abs(residuals) > rounding + _BEYOND_ROUNDING * scatter)
    return jnp.where(coarse, 1 / jnp.where(coarse, rounding * units, 1) ** 2, jnp.inf)


def _whiten(
    model: Model,
    expected: _reference.Expectation,
    units: Array,
    residuals: Array,
    *,
    complete: bool,
) -> tuple[Float[Array, "rows channels"], Float[Array, " rows"], Float[Array, " rows"]]:
    """The whitened residuals, then `Sizes.plain` and `Sizes.lacking`.

    `complete` promises that no cell is missing or coarsely rounded, which spares most of the work.
    """
    calibration, weights = model.calibration, channel_factors(model)
    learned = calibration.metric
    row_limit, _ = _calibration.limits(calibration, model.config.false_alarm_rate)
    jump = 2 * row_limit / (weights * sqrt(learned.precision))
    standardized = _reference.standardize(model.reference, residuals, units, jump, model.rounding)
    if complete:
        plain = sqrt(row_sum((standardized * weights[None]) ** 2))
        return metric.whiten_complete(learned, standardized), plain, jnp.zeros_like(plain)
    missing, trust = jnp.isnan(standardized), _trust(model, expected, units, residuals)
    absent = lax.stop_gradient(jnp.where(missing, 1, 1 / (1 + trust / learned.precision[None])))
    plain = norm(jnp.where(missing, 0, standardized) * (1 - absent) * weights[None])
    lacking = jnp.sum(absent * calibration.shares[None], axis=1)
    return metric.whiten(learned, standardized, trust), plain, lacking


def of_rows(model: Model, conditions: Array, responses: Array, present: Array) -> Residuals:
    """Everything about clean rows that can be computed for all of them at once."""
    config, reference, weights = model.config, model.reference, channel_factors(model)[None]
    expected = _reference.expect(reference, conditions)
    units = _reference.precision(config, reference, expected)
    live = ~_reference.constant(reference)[None]
    if config.method == "paper":
        doubt = expected.variance / jnp.maximum(_reference.scatter(reference, expected), 1e-30)
        sigma_m = sqrt(jnp.sum(expected.variance * (units * weights) ** 2, axis=1))
    else:
        doubt, sigma_m = expected.variance * units**2, jnp.zeros(len(units), units.dtype)
    (gaps, doubts), _ = row_sums(
        ((jnp.isnan(responses) & live).astype(jnp.int32), jnp.where(live, doubt, 0))
    )

    def whiten(complete: bool) -> tuple[Array, ...]:
        residuals = jnp.where(present[:, None], responses - expected.mean, 0)
        return _whiten(model, expected, units, residuals, complete=complete)

    irregular = (present & (gaps > 0)).any() | (model.rounding > 0).any()
    whitened, plain, lacking = lax.cond(
        _loops.for_any_asset(irregular), partial(whiten, False), partial(whiten, True)
    )
    weighted = whitened * weights
    return Residuals(
        units=units,
        whitened=whitened,
        weighted=weighted,
        sizes=_distance.measure(weighted, plain, lacking),
        sigma_m=sigma_m,
        remote=remote(model, expected),
        guessed=doubts > _GUESSED * live.sum().astype(doubts.dtype),
    )
