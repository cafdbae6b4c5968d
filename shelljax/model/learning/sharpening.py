"""From labelled faults to the views that `charts/focus.py` adds to the general detector."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, _tail
from shelljax.core._numerics import masked_mean, ratio, sqrt
from shelljax.core.shell import of_distances
from shelljax.model import _descent, _fit, _step
from shelljax.model._config import Config, Focus
from shelljax.model._model import Model
from shelljax.model._stages import Stages
from shelljax.model.charts import focus as focusing
from shelljax.model.charts import hotelling
from shelljax.model.residuals import HeldOut

# Faults that last show in an average of some four rows, which an alarm outlasts by a few rows only.
_SMOOTHING = 0.25
# A view at these leads takes from about a twentieth to four fifths of the false alarms. An average
# gets a deviation less, since it also magnifies whatever a model misses of new healthy rows.
_LEADS = (-1.0, -0.5, 0.0, 0.5)
# Faults that nobody labelled are taken to lie evenly over ten deviations, so that a limit raised by
# one loses a tenth of them. A view must gain that, and half a per cent more.
_COST, _LEAST_GAIN = 0.1, 0.005
# New healthy rows lie a little further out than the history's, and so do labelled rows whatever
# their fault. Weights that learn this raise false alarms, so a row counts only this far over.
_PLAINLY = 1.0


class Sharpened(NamedTuple):
    """The views, each round's best weights, and the share missed at each step."""

    focus: Focus
    weights: Float[Array, "rounds channels"]
    training_loss: Float[Array, "rounds steps"]
    held_out_loss: Float[Array, "rounds steps"]


def in_stages(
    stages: Stages,
    config: Config,
    conditions: Float[Array, "rows conditions"],
    responses: Float[Array, "rows channels"],
    elapsed: ArrayLike | None,
    channels: Int[ArrayLike, ""],
    faulty: Bool[Array, " rows"],
    learning_rate: ArrayLike,
    *,
    rounds: int,
    steps: int,
) -> Sharpened:
    """Fit the healthy rows, and learn against what that model misses."""
    healthy = stages.light(_without, responses, faulty)
    model, _, history = _fit.in_stages(stages, config, conditions, healthy, elapsed, channels)
    given = conditions, responses, elapsed, faulty, learning_rate
    return stages.heavy(partial(_learn, rounds=rounds, steps=steps), model, history, *given)


def _without(responses: Array, faulty: Array) -> Array:
    return jnp.where(faulty[:, None], jnp.nan, responses)


def _learn(
    model: Model,
    history: HeldOut,
    conditions: Array,
    responses: Array,
    elapsed: ArrayLike | None,
    faulty: Array,
    learning_rate: ArrayLike,
    *,
    rounds: int,
    steps: int,
) -> Sharpened:
    """Pairs hold the history's held-out healthy rows, then all the given rows in their order."""
    given, expected = _step.expect(model, conditions, responses, elapsed=elapsed)
    both, dtype = (history.residuals, _step.residuals_of(model, given, expected)), responses.dtype
    rows, counts = [one.weighted for one in both], (both[0].counts, given.present)
    general = tuple(hotelling.distance(model.charts["hotelling"], one) for one in both)
    faulty &= given.present
    held_out = faulty & _descent.held_out(faulty, blocks=100)
    width = of_distances(general[0], counts[0]).half_thickness + 1e-20

    def view(focus: Focus) -> tuple[Array, ...]:
        scales = focusing.fit(focus, rows[0], general[0], counts[0])
        return tuple(
            focusing.scan(focus, scales, 0 * focus.lead, one, mask, jnp.zeros_like(mask))[1]
            for one, mask in zip(rows, counts, strict=True)
        )

    def beside(before: tuple[Array, ...], focus: Focus) -> tuple[Array, ...]:
        return tuple(map(jnp.maximum, before, view(focus)))

    def limit_of(distances: tuple[Array, ...]) -> Array:
        # No gradient passes, or the weights would learn the very rows that set the limit.
        healthy = lax.stop_gradient(distances[0])
        return _tail.rough_limit(healthy, counts[0], model.config.false_alarm_rate)

    def cost(distances: tuple[Array, ...]) -> Array:
        limit = limit_of(distances)
        short = _PLAINLY + (limit - distances[1]) / width
        missed = masked_mean(jax.nn.sigmoid(3 * short), held_out)
        return missed + _COST * limit / width

    def single(weights: Array, smoothing: float, lead: ArrayLike) -> Focus:
        return Focus(weights[None], jnp.full(1, smoothing, dtype), jnp.full(1, lead, dtype))

    def admit(before: tuple[Array, ...], weights: Array, smoothing: float, leads: Array) -> Focus:
        """The view at its best lead, or without weights if the rows held out do not support it."""
        costs = lax.map(lambda lead: cost(beside(before, single(weights, smoothing, lead))), leads)
        supported = costs.min() < cost(before) - _LEAST_GAIN
        return single(weights * supported, smoothing, leads[costs.argmin()])

    def one_round(before: tuple[Array, ...], _: None) -> tuple[tuple, tuple]:
        def losses(logs: Array) -> tuple[Array, Array]:
            own = view(single(_descent.positive(logs), 1, 0))
            limit = limit_of(tuple(map(jnp.maximum, before, own)))
            # A soft maximum, so that rows which the view does not yet lead on pull too.
            rise = jax.nn.softplus(2 * (own[1] - before[1]) / width) / 2
            missed = jax.nn.sigmoid((limit - before[1]) / width - rise)
            return masked_mean(missed, faulty & ~held_out), masked_mean(missed, held_out)

        logs, *curves = _descent.descend(losses, 0 * equal, learning_rate, steps)
        weights = _descent.positive(logs) * equal
        added = admit(before, weights, 1, leads - _optimism(weights, equal, counts[0].sum()))
        return beside(before, added), (jax.tree.map(lambda leaf: leaf[0], added), weights, *curves)

    equal, leads = history.real.astype(dtype), jnp.array(_LEADS, dtype)
    so_far, (views, *rest) = lax.scan(one_round, _loops.varying(general), length=rounds)
    average = admit(so_far, equal, _SMOOTHING, leads - 1)
    return Sharpened(jax.tree.map(lambda *parts: jnp.concatenate(parts), views, average), *rest)


def _optimism(weights: Array, equal: Array, rows: Array) -> Float[Array, ""]:
    """The deviations by which new healthy rows may lie further out in a view than the history's.

    Descent favours the channels that the history happened to show as quiet. Their variances are
    taken to be two standard errors higher, of a difference between two histories of these rows.
    """
    freedom = jnp.sum(weights**2) ** 2 / jnp.sum(weights**4)
    return 2 * sqrt(ratio(2 * freedom * (1 - freedom / equal.sum()), rows))
