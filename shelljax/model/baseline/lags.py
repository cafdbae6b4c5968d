"""Responses that follow the conditions late.

A row is expected at the steady state plus a linear function of how far the conditions' exponential
averages trail their present values. The responses' own past never enters, or a fault would be
learned away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _averages, _moments
from shelljax.core._numerics import dot, eigh, leave_out, ratio, solve
from shelljax.model._config import Config, takes
from shelljax.model._folds import BLOCKS, FOLDS, in_folds, in_time_order
from shelljax.model.preprocess import Rows, wild

# Sums of these match any single lag between them to about 2 % of its step.
_TIME_CONSTANTS = (1.5, 4.5, 13.5, 40.0, 120.0)
# Penalties to choose from, for each row. The last leaves no lag; under the first, float32 fails.
_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1e6)
# A channel takes lags if the folds left out gain this share, and this many standard errors,
# which five folds pass by chance for one channel in fifty.
_LEAST_GAIN, _SURE = 0.05, 3.0
# A pause tends to end far from settled, so its unknown past gets twice the usual deviation.
_UNSETTLED = 4.0


class Lags(NamedTuple):
    """The drivers are the conditions, mapped to ±1 by `centre` and `scale`, and their squares.

    `variances` holds what each average adds while its past is unknown. `settling` is the rows
    in which a channel makes up all but 1/e of a step, or 0 if it does not lag.
    """

    time_constants: Float[Array, " averages"]
    centre: Float[Array, " conditions"]
    scale: Float[Array, " conditions"]
    coefficients: Float[Array, "averages*drivers channels"]
    variances: Float[Array, "averages channels"]
    settling: Float[Array, " channels"]


class Past(NamedTuple):
    """How far each average trails the drivers, and the share of it that was never seen."""

    drivers: Float[Array, "*rows drivers"]
    trailing: Float[Array, "*rows averages*drivers"]
    unknown: Float[Array, "*rows averages"]


class Delay(NamedTuple):
    """What the past adds to the steady state, and the variance of that."""

    shift: Float[Array, "*rows channels"]
    variance: Float[Array, "*rows channels"]


# The averages of the drivers, and in the last column the weight that known rows have in them.
State = Float[Array, "averages drivers+1"]


def blank(config: Config, rows: Rows) -> Lags:
    """No lag yet, on the range of these rows' conditions, those of a stopped machine included."""
    conditions, channels = rows.conditions, rows.responses.shape[1]
    dtype, width = conditions.dtype, conditions.shape[1]
    constants = _TIME_CONSTANTS if config.lags == "auto" else config.lags or ()
    constants = constants if width and takes(config, "lags") else ()
    low, high = wild.extent(conditions, wild.plausible(conditions, rows.located))
    count = len(constants)
    return Lags(
        jnp.array(constants, dtype),
        (low + high) / 2,
        ratio(2.0, high - low).astype(dtype),
        *(jnp.zeros((*lead, channels), dtype) for lead in ((2 * count * width,), (count,), ())),
    )


def init(lags: Lags) -> State:
    """Nothing is known of the past."""
    return jnp.zeros((len(lags.time_constants), 2 * len(lags.centre) + 1), lags.centre.dtype)


def scan(lags: Lags, state: State, rows: Rows) -> tuple[State, Past]:
    """Average the conditions. An unknown past is taken to have been like the present."""
    known = rows.located[:, None]
    offsets = jnp.where(known, rows.conditions, 0) - lags.centre[None]
    # Coefficients say nothing beyond the history, and one wild reading must not linger.
    mapped = jnp.clip(offsets * lags.scale[None], -1, 1)
    drivers = jnp.concatenate([mapped, mapped**2], axis=1)
    rates, elapsed = 1 / lags.time_constants[None, :, None], rows.elapsed[:, None, None]
    state, averages = _averages.scan(
        state,
        jnp.exp(-elapsed * rates),
        jnp.where(known[..., None], -jnp.expm1(-jnp.minimum(elapsed, 1) * rates), 0),
        jnp.pad(drivers, ((0, 0), (0, 1)), constant_values=1)[:, None],
    )
    trailing = averages[..., :-1] - averages[..., -1:] * drivers[:, None]
    flat = trailing.reshape(len(drivers), len(lags.coefficients))
    return state, Past(drivers, flat, 1 - averages[..., -1])


def delay(lags: Lags, past: Past) -> Delay:
    """What this past means for each channel."""
    return Delay(dot(past.trailing, lags.coefficients), dot(past.unknown**2, lags.variances))


def _within(labels: Int[Array, "folds rows"], slots: int, *parts: Array) -> list[Array]:
    """Each part's departures from its clusters' means, and 0 for rows without a cluster."""
    flat = labels.ravel()
    population = _moments.totals(jnp.ones_like(flat), flat, slots)[:, None]

    def departures(values: Array) -> Array:
        means = ratio(_moments.totals(values.reshape(len(flat), -1), flat, slots), population)
        return jnp.where(labels[..., None] >= 0, values - means[labels], 0)

    return [*map(departures, parts)]


def fit(
    config: Config,
    lags: Lags,
    past: Past,
    responses: Float[Array, "folds rows channels"],
    observed: Bool[Array, "folds rows channels"],
    labels: Int[Array, "folds rows"],
    slots: int,
) -> tuple[Lags, Float[Array, "folds rows channels"]]:
    """The lags, and how each row's shift would differ had its fold been left out.

    Ridge regression within the clusters, beside the drivers themselves, which between them stand in
    for the manifold. Each channel takes the penalty that the folds left out prefer.
    """
    dtype, width, kept = responses.dtype, past.drivers.shape[-1], labels >= 0
    if not len(lags.time_constants):
        return lags, jnp.zeros_like(responses)
    rows = jnp.maximum(kept.sum(), 1).astype(dtype)
    # A fold's blocks cannot test an average that outlasts them.
    testable = (lags.time_constants <= rows / BLOCKS) | (config.lags != "auto")
    trailing = past.trailing * jnp.repeat(testable, width)[None, None]
    x, y = _within(labels, slots, jnp.concatenate([past.drivers, trailing], axis=-1), responses)
    # Slow averages of a seasonal condition can imitate any drift, and interleaved blocks would
    # not show that. So each fold is one unbroken period here.
    x, y, observed = (in_time_order(part).reshape(part.shape) for part in (x, y, observed))
    grams, moments = (leave_out(dot(x.swapaxes(1, 2), part)) / rows for part in (x, y))
    lagged = jnp.arange(x.shape[-1]) >= width

    def regress(ridge: Array) -> tuple[Array, Array]:
        penalty = jnp.diag(jnp.where(lagged, ridge, _RIDGES[0]))
        solved = lax.map(lambda one: solve(one[0] + penalty, one[1]), (grams, moments))
        errors = jnp.where(observed, y - dot(x, solved[:FOLDS]), 0)
        return solved, jnp.nan_to_num(jnp.sum(errors**2, axis=1), nan=jnp.inf)

    solved, errors = lax.map(regress, jnp.array(_RIDGES, dtype))
    # The heaviest penalty that is about as good: light ones lean on how the conditions go together.
    totals = errors.sum(axis=1)
    good = totals <= (1 + _LEAST_GAIN) * totals.min(axis=0, keepdims=True)
    best = jnp.where(good, jnp.arange(len(_RIDGES))[:, None], 0).max(axis=0)[None, None]
    gains = 1 - ratio(jnp.take_along_axis(errors, best, 0)[0], errors[-1])
    gain = gains.mean(axis=0)
    taken = (gain > _LEAST_GAIN) & (gain > _SURE * gains.std(axis=0, ddof=1) / FOLDS**0.5)
    wanted = taken[None, None] & lagged[None, :, None]
    chosen = jnp.where(wanted, jnp.take_along_axis(solved, best[None], 0)[0], 0)
    held_out = in_folds(dot(x, chosen[:FOLDS] - chosen[FOLDS:]).reshape(kept.size, -1))
    return _described(lags._replace(coefficients=chosen[FOLDS, width:]), past, kept), held_out


def refit(
    lags: Lags,
    time_constants: Float[Array, " averages"],
    rows: Rows,
    labels: Int[Array, " rows"],
    slots: int,
    ridge: ArrayLike,
) -> tuple[Lags, Past]:
    """`fit` at these time constants and one penalty, so that a gradient passes; and the past."""
    width, kept, responses = 2 * len(lags.centre), labels[None] >= 0, rows.responses
    blanks = jnp.zeros((len(time_constants) * width, responses.shape[1]), responses.dtype)
    lags = lags._replace(time_constants=time_constants, coefficients=blanks)
    _, past = scan(lags, init(lags), rows)
    drivers = jnp.concatenate([past.drivers, past.trailing], axis=1)
    (x,), (y,) = _within(labels[None], slots, drivers[None], responses[None])
    penalty = jnp.where(jnp.arange(x.shape[1]) < width, _RIDGES[0], ridge).astype(x.dtype)
    values, axes = eigh(ratio(dot(x.T, x), kept.sum()) + jnp.diag(penalty))
    solved = dot(axes / values[None], dot(axes.T, ratio(dot(x.T, y), kept.sum())))
    lags = _described(
        lags._replace(coefficients=solved[width:]), Past(*(p[None] for p in past)), kept
    )
    return lags._replace(settling=lax.stop_gradient(lags.settling)), past


def _described(lags: Lags, past: Past, kept: Bool[Array, "folds rows"]) -> Lags:
    """The lags with their `variances` and `settling`."""
    count, width = len(lags.time_constants), past.drivers.shape[-1]
    flat = jnp.where(kept[..., None], past.trailing, 0).reshape(kept.size, -1)
    second_moments = ratio(dot(flat.T, flat), kept.sum())

    def variances(moments: Array, coefficients: Array) -> Array:
        return jnp.sum(coefficients * dot(moments, coefficients), axis=-2)

    # Fast averages are learned first, so what stays unknown is the sum of the slower ones.
    slower = jnp.repeat(lags.time_constants[None] >= lags.time_constants[:, None], width, axis=1)
    left = variances(second_moments, slower[..., None] * lags.coefficients[None])
    added = -_UNSETTLED * jnp.diff(lax.cummax(left, reverse=True), axis=0, append=0)

    # A step shows from its first row on, so the gap is measured from there.
    after = jnp.geomspace(0.1, 4 * lags.time_constants.max(), 64).astype(added.dtype)
    fading = jnp.exp(-(1 + jnp.append(0, after))[:, None] / lags.time_constants[None])
    gaps = dot(fading, lags.coefficients.reshape(count, -1)).reshape(len(fading), width, -1)
    # Steps like the history's own: those of a condition that only ever drifts were never seen.
    sizes = variances(second_moments[:width, :width], gaps)
    folds = jnp.log(jnp.maximum(ratio(sizes[:1], sizes[1:]), 1)) / 2
    settling = jax.vmap(lambda fallen: jnp.interp(1.0, fallen, after), 1)(lax.cummax(folds))
    return lags._replace(variances=added, settling=jnp.where(sizes[0] > 0, settling, 0))
