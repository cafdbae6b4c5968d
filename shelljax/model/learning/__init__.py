"""Learn normalization weights by gradient, clustering again between rounds."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core import _loops
from shelljax.model import _descent, _fit, _step, weights
from shelljax.model._config import Config
from shelljax.model._stages import Stages
from shelljax.model.learning import sharpening
from shelljax.model.preprocess import wild
from shelljax.model.weights import Weights

__all__ = ["Learned", "learn", "sharpen"]

_MOST_ROWS = 1024


class Learned(NamedTuple):
    """The weights, and the loss at each step on the rows descended on and on the rows held out."""

    weights: Weights
    training_loss: Float[Array, "rounds steps"]
    held_out_loss: Float[Array, "rounds steps"]


def _parts(chosen: Bool[Array, " rows"]) -> Array:
    """Split the chosen rows into five parts, in contiguous blocks; the others get -1."""
    rank = (jnp.cumsum(chosen) - 1).astype(jnp.float32)
    return jnp.where(chosen, (rank * 20 / jnp.maximum(chosen.sum(), 1)).astype(jnp.int32) % 5, -1)


def _thin(conditions: Array, responses: Array, chosen: Array) -> tuple[Array, Array]:
    """A fixed number of the chosen rows, evenly spaced, or all of them and NaN padding."""
    size, count = min(_MOST_ROWS, len(chosen)), chosen.sum()
    rank = (jnp.arange(size, dtype=jnp.float32) * jnp.maximum(count / size, 1)).astype(jnp.int32)
    index = jnp.nonzero(chosen, size=len(chosen))[0][rank]
    return conditions[index], jnp.where((rank < count)[:, None], responses[index], jnp.nan)


@partial(jax.jit, static_argnames=("rounds", "steps"))
def learn(
    config: Config,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    faulty: Bool[Array, " rows"] | None = None,
    learning_rate: ArrayLike = 0.1,
    rounds: int = 2,
    steps: int = 50,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Learned:
    """Learn weights, starting from those in `config`. Fit with them afterwards to set the limits.

    Without `faulty` the objective is `negative_log_likelihood`; with it, `missed_faults`. In each
    round a model is fitted on 60 % of the healthy rows, Adam descends on another 20 %, and the
    step that does best on the last 20 % is kept. Faulty rows are split 80 to 20. `vmap` over
    `config` or `learning_rate` runs many experiments in one call.
    """
    conditions, responses = _step.as_rows(conditions, responses)
    config = _fit.as_arrays(config, conditions.shape[1], responses.shape[1], responses.dtype)
    present = wild.clean(conditions, responses)[2]
    healthy = _parts(present if faulty is None else present & ~faulty)
    history = jnp.where(((healthy >= 0) & (healthy % 2 == 0))[:, None], responses, jnp.nan)

    def split(responses: Array) -> list[tuple[Array, ...]]:
        """The rows to descend on, and those held out."""
        thin = partial(_thin, conditions, responses)
        sets: list[tuple[Array, ...]] = [thin(healthy == 1), thin(healthy == 3)]
        if faulty is not None:
            faults = _parts(present & faulty)
            for index, chosen in enumerate([(faults >= 0) & (faults != 3), faults == 3]):
                pairs = zip(sets[index], thin(chosen), strict=True)
                x, y = (jnp.concatenate(pair) for pair in pairs)
                sets[index] = (x, y, jnp.arange(len(y)) >= len(y) // 2)
        return sets

    objective = weights.negative_log_likelihood if faulty is None else weights.missed_faults

    def one_round(current: Weights, _: None) -> tuple[Weights, tuple[Array, ...]]:
        settings = replace(config, channel_weights=current[0], condition_weights=current[1])
        model = _fit.fit(settings, conditions, history, elapsed)
        # Thinned rows have no past, so their lags are taken off first.
        rows, expected = _step.expect(model, conditions, responses, elapsed=elapsed)
        sets = split(rows.responses - expected.shift)
        model = model._replace(baseline=model.baseline._replace(lags=None))

        def losses(logs: Weights) -> tuple[Array, Array]:
            trial = weights.reweigh(model, weights.from_logs(logs))
            return objective(trial, *sets[0]), objective(lax.stop_gradient(trial), *sets[1])

        start = jax.tree.map(lambda part: jnp.log(jnp.maximum(part, 1e-3)), weights.of(model))
        best, *curves = _descent.descend(losses, start, learning_rate, steps, least=-7)
        return weights.from_logs(best), tuple(curves)

    start = Weights(jnp.asarray(config.channel_weights), jnp.asarray(config.condition_weights))
    learned, curves = lax.scan(one_round, _loops.varying(start), length=rounds)
    return Learned(learned, *curves)


@partial(jax.jit, static_argnames=("rounds", "steps"))
def sharpen(
    config: Config,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    faulty: Bool[Array, " rows"],
    learning_rate: ArrayLike = 0.1,
    rounds: int = 2,
    steps: int = 50,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Config:
    """The settings with a `focus` on the faulty rows that they miss. Fit the healthy rows with it.

    Where `learn` replaces the general detector's weights, this adds weighted lengths beside it,
    and only those that gain on a fifth of the faulty rows, which is held out.
    """
    x, y = _step.as_rows(conditions, responses)
    given = x, y, elapsed, y.shape[1], jnp.asarray(faulty), learning_rate
    general = replace(config, focus=None)
    found = sharpening.in_stages(Stages(), general, *given, rounds=rounds, steps=steps)
    return replace(config, focus=found.focus)
