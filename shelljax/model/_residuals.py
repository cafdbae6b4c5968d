"""How rows depart from the reference, before any memory of the stream enters."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _gaps, _loops, _others, metric
from shelljax.core._numerics import norm, ratio, sqrt
from shelljax.core._reductions import row_sum, row_sums
from shelljax.errors import InputError
from shelljax.model import _calibration, _channels, _distance, _history, _lags, _limits, _reference
from shelljax.model._fit import Model, as_rows

# Standard deviations past its rounding at which a coarse reading counts in full.
_BEYOND_ROUNDING = 6.0
# A row is unfamiliar when this share of its expected variance is doubt about the manifold.
_GUESSED = 0.75
# Added doubt of this share pulls a wide row inside the shell, which then says nothing of the data.
_WIDENED = 0.02
# A departure of this many deviations needs no average to be believed.
_PLAIN = 6.0


class Residuals(NamedTuple):
    """`units` standardize residuals, and `weighted` is `whitened` times the channels' factors.

    `doubtful` rows owe some of their expected variance to the edge or to an unknown past. Some
    factors are 1 within the edge. A row would be `unforgiven` times as long without its allowance
    to stray; and since such errors do not average out, it enters the trend and the levels
    times `lasting`.
    """

    expected: _reference.Expectation
    seen: Bool[Array, "rows channels"]
    units: Float[Array, "rows channels"]
    whitened: Float[Array, "rows channels"]
    weighted: Float[Array, "rows channels"]
    sizes: _distance.Sizes
    sigma_m: Float[Array, " rows"]
    unforgiven: Float[Array, " rows"]
    lasting: Float[Array, "2 rows"]
    remote: Bool[Array, " rows"]
    guessed: Bool[Array, " rows"]
    doubtful: Bool[Array, " rows"]


class Rows(NamedTuple):
    """Clean rows of the model's type and width, which of them can be judged, and their lags."""

    conditions: Float[Array, "rows conditions"]
    responses: Float[Array, "rows channels"]
    present: Bool[Array, " rows"]
    delay: _lags.Delay

    @property
    def steady(self) -> Float[Array, "rows channels"]:
        """The responses less what their lags add."""
        return self.responses - self.delay.shift


def read(
    model: Model,
    conditions: Array | None,
    responses: Array,
    elapsed: ArrayLike | None = None,
    state: _lags.State | None = None,
) -> tuple[_lags.State, Rows]:
    """Check rows in time order and follow their lags, from `state` or from an unknown past."""
    reference, lags = model.reference, model.lags
    conditions, responses = as_rows(conditions, jnp.asarray(responses, reference.floor.dtype))
    given = conditions.shape[1], responses.shape[1]
    fitted = len(reference.scales), len(reference.floor)
    if given != fitted:
        raise InputError(f"The model takes (conditions, channels) = {fitted}, not {given}.")
    state = _lags.init(lags) if state is None else state
    state, past = _lags.follow(lags, state, conditions, responses, elapsed)
    responses = jnp.where((reference.dropped | model.config.muted)[None], jnp.nan, responses)
    conditions, responses, present = _history.clean(conditions, responses)
    return state, Rows(conditions, responses, present & model.summary.ok, _lags.delay(lags, past))


def channel_factors(model: Model) -> Float[Array, " channels"]:
    """What each whitened channel is multiplied by in a distance."""
    return model.calibration.damping * model.config.channel_weights


def remote(model: Model, expected: _reference.Expectation) -> Bool[Array, " rows"]:
    """Rows whose conditions are out of the history's reach."""
    return expected.remoteness > model.config.reach + 3 * model.reference.extent


def _trust(
    model: Model, expected: _reference.Expectation, units: Array, residuals: Array
) -> Float[Array, "rows channels"]:
    """One over the variance that coarse rounding adds to each standardized residual."""
    rounding = jnp.atleast_2d(model.rounding)
    # A reading further off than rounding and noise can put it is trusted, or faults would hide.
    scatter = sqrt(_reference.scatter(model.reference, expected))
    coarse = (rounding > 0) & ~(jnp.abs(residuals) > rounding + _BEYOND_ROUNDING * scatter)
    return jnp.where(coarse, 1 / jnp.where(coarse, rounding * units, 1) ** 2, jnp.inf)


def _whiten(
    model: Model,
    expected: _reference.Expectation,
    units: Array,
    residuals: Array,
    cells: Literal["complete", "few missing", "any"],
) -> tuple[Float[Array, "rows channels"], Float[Array, " rows"], Float[Array, " rows"]]:
    """The whitened residuals, then `Sizes.plain` and `Sizes.lacking`.

    The first two kinds of `cells` promise that none is coarsely rounded, which spares most work.
    """
    calibration, weights = model.calibration, channel_factors(model)
    learned = calibration.metric
    row_limit, _ = _calibration.limits(model.config, calibration)
    jump = 2 * row_limit / (weights * sqrt(learned.precision))
    standardized = _reference.standardize(model.reference, residuals, units, jump, model.rounding)
    if cells == "complete":
        plain = sqrt(row_sum((standardized * weights[None]) ** 2))
        return metric.whiten_complete(learned, standardized), plain, jnp.zeros_like(plain)
    missing = jnp.isnan(standardized)
    if cells == "few missing":
        squares = (jnp.where(missing, 0, standardized) * weights[None]) ** 2
        (square, lacking), _ = row_sums((squares, jnp.where(missing, calibration.shares[None], 0)))
        return (
            metric.whiten_complete(learned, _gaps.fill(learned, standardized)),
            sqrt(square),
            lacking,
        )
    trust = _trust(model, expected, units, residuals)
    absent = lax.stop_gradient(jnp.where(missing, 1, 1 / (1 + trust / learned.precision[None])))
    plain = norm(jnp.where(missing, 0, standardized) * (1 - absent) * weights[None])
    lacking = jnp.sum(absent * calibration.shares[None], axis=1)
    return metric.whiten(learned, standardized, trust), plain, lacking


def _beyond(
    model: Model, standardized: Array, gained: Array, bias: Array
) -> tuple[Float[Array, " rows"], Float[Array, "2 rows"]]:
    """`Residuals.unforgiven` and `lasting`.

    The allowance has `gained` this multiple of the variance, of which a share `bias` persists.
    """
    squares, smoothing = (
        jnp.minimum(jnp.nan_to_num(standardized) ** 2, 1e12),
        model.config.smoothing,
    )
    level = jnp.minimum(model.calibration.views.spread[_channels.LEVEL], 1)[None] ** 2
    excesses = (bias * (1 / averaged - 1) for averaged in (smoothing / (2 - smoothing), level))
    (whole, forgiven, *withheld), _ = row_sums(
        (squares, squares * jnp.minimum(gained, 1e12), *(squares * e / (1 + e) for e in excesses))
    )
    return sqrt(1 + ratio(forgiven, whole)), sqrt(1 - ratio(jnp.stack(withheld), whole[None]))


def of_rows(model: Model, rows: Rows) -> Residuals:
    """Everything about clean rows that can be computed for all of them at once."""
    config, reference, weights = model.config, model.reference, channel_factors(model)[None]
    conditions, responses, present, delay = rows
    steady = _reference.expect(reference, conditions)
    responses = jnp.where(reference.unseen[steady.cluster], jnp.nan, responses)
    unseen = reference.unseen.any(axis=1)[steady.cluster]
    stray, bias = _reference.stray(reference, steady, model.calibration.metric.precision)
    expected = steady._replace(
        mean=steady.mean + delay.shift,
        variance=steady.variance + stray,
        noise=steady.noise + delay.variance,
    )
    units = _reference.precision(config, reference, expected)
    live = ~_reference.constant(reference)[None]
    if config.method == "paper":
        doubt = expected.variance / jnp.maximum(_reference.scatter(reference, expected), 1e-30)
        sigma_m = sqrt(jnp.sum(expected.variance * (units * weights) ** 2, axis=1))
    else:
        doubt, sigma_m = expected.variance * units**2, jnp.zeros(len(units), units.dtype)
    (gaps, doubts, widened), _ = row_sums(
        (
            (jnp.isnan(responses) & live).astype(jnp.int32),
            jnp.where(live, doubt, 0),
            jnp.where(live, (stray + delay.variance) * units**2, 0),
        )
    )
    standardized = jnp.where(live, (responses - expected.mean) * units, 0)
    gained = jnp.where(
        live, ratio(stray, _reference.scatter(reference, steady) + delay.variance), 0
    )
    unforgiven, lasting = _beyond(
        model, *lax.stop_gradient((standardized, gained, (bias + delay.variance) * units**2))
    )

    def whiten(cells: Any) -> tuple[Array, ...]:
        residuals = jnp.where(present[:, None], responses - expected.mean, 0)
        return _whiten(model, expected, units, residuals, cells)

    rounded, learned = (model.rounding > 0).any(), model.calibration.metric
    lacks = jnp.where(present, gaps, 0)
    kinds, needs = ["complete", "any"], [lacks.any() | rounded]
    if _gaps.worthwhile(learned, len(gaps)):
        kinds.insert(1, "few missing")
        needs.append(needs[0] & (rounded | ~_gaps.suffices(learned, lacks)))
    whitened, plain, lacking = lax.switch(
        sum(_loops.for_any_asset(need).astype(jnp.int32) for need in needs),
        [partial(whiten, kind) for kind in kinds],
    )
    weighted, blind = whitened * weights, (gaps == live.sum()) & (gaps > 0) & unseen
    return Residuals(
        expected=expected,
        seen=~jnp.isnan(responses),
        units=units,
        whitened=whitened,
        weighted=weighted,
        sizes=_distance.measure(weighted, plain, lacking),
        sigma_m=sigma_m,
        unforgiven=unforgiven,
        lasting=lasting,
        remote=remote(model, expected),
        guessed=(doubts > _GUESSED * live.sum().astype(doubts.dtype)) | blind,
        doubtful=widened > _WIDENED * live.sum().astype(doubts.dtype),
    )


def blame(model: Model, evidence: Float[Array, "rows channels"]) -> Float[Array, "rows channels"]:
    """Signed shares of `Info.evidence` by channel; a row's sizes add up to 1."""
    if model.config.method == "paper":
        evidence *= channel_factors(model)[None]
    return metric.blame(model.calibration.metric, evidence)


def departure(
    model: Model, residuals: Array, band: Array, excess: Array, view: Array
) -> tuple[Float[Array, " channels"], Float[Array, " channels"]]:
    """The departure behind one row's `excess` in each channel's `view`, and its healthy deviation.

    An average understates rows that are capped or new, so a row that is plain speaks for itself.
    """
    learned, spread = model.calibration.metric, model.calibration.views.spread
    limits, channels = _calibration.channel_limits(model.config, model.calibration), len(view)
    cap, constant = _channels.cap_of(limits, spread), _reference.constant(model.reference)
    scaled = jnp.where(model.config.muted, jnp.nan, jnp.clip(ratio(residuals, band), -1e6, 1e6))
    given = _others.departures(
        learned, metric.whiten(learned, jnp.where(constant, 0, scaled)[None])
    )
    row = _others.explain_away(learned, given, limits[:1], cap)[0][0]
    view = jnp.where(jnp.abs(row) > jnp.minimum(cap, _PLAIN * spread[0]), _channels.ROW, view)
    size = jnp.where(view == _channels.ROW, row, excess * limits[view, jnp.arange(channels)])
    unit = jnp.where(limits[0] < _limits.NEVER / 1e9, band * lax.rsqrt(learned.precision), jnp.nan)
    size = jnp.where(constant, residuals + 0 * unit, size * unit)
    return size, spread[view, jnp.arange(channels)] * unit


def explain(model: Model, rows: Rows) -> Float[Array, "rows channels"]:
    """The blame for each row's own distance, NaN where missing."""
    residuals = of_rows(model, rows)
    shares = blame(model, residuals.whitened)
    return jnp.where(rows.present[:, None] & residuals.seen, shares, jnp.nan)
