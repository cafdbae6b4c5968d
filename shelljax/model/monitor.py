"""The whole monitor as pure functions for one asset: `fit`, then `init`, `step` and `scan`.

>>> from shelljax import simulate
>>> data = simulate.machine(256)
>>> model = jax.jit(fit)(Config(), data.conditions, data.responses)
>>> state, info = jax.jit(step)(model, init(model), data.conditions[0], data.responses[0] + 1)
>>> Status(int(info.status)).name
'ALARM'
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from shelljax.core._numerics import sqrt
from shelljax.model import _reference, _residuals
from shelljax.model._accepting import accept
from shelljax.model._config import Config
from shelljax.model._fit import Model, Summary, fit
from shelljax.model._residuals import blame
from shelljax.model._scoring import (
    ByChannel,
    Info,
    State,
    Status,
    init,
    limits,
    scan,
    scan_by_channel,
    step,
)
from shelljax.model._signatures import learn_fault
from shelljax.model._upkeep import extend, rebaseline

__all__ = [
    "ByChannel",
    "Config",
    "Info",
    "Model",
    "Prediction",
    "State",
    "Status",
    "Summary",
    "accept",
    "blame",
    "explain",
    "extend",
    "fit",
    "init",
    "learn_fault",
    "limits",
    "predict",
    "rebaseline",
    "scan",
    "scan_by_channel",
    "step",
]


class Prediction(NamedTuple):
    """The healthy responses, with each channel's standard deviations. σ_M is `error`'s norm.

    Attributes:
        expected: The manifold.
        error: The uncertainty of the manifold.
        band: The scatter of a healthy row about `expected`: noise, floor and `error` together.
    """

    expected: Float[Array, "rows channels"]
    error: Float[Array, "rows channels"]
    band: Float[Array, "rows channels"]


def predict(model: Model, conditions: Float[Array, "rows conditions"]) -> Prediction:
    """What a healthy machine settles to at these conditions; NaN where that is not known."""
    reference = model.reference
    conditions = jnp.asarray(conditions, reference.floor.dtype)
    _, rows = _residuals.read(model, conditions, jnp.zeros((len(conditions), len(reference.floor))))
    expected = _reference.expect(reference, rows.conditions)
    stray, _ = _reference.stray(reference, expected, model.calibration.metric.precision)
    known = jnp.isfinite(conditions).all(axis=1, keepdims=True) & model.summary.ok
    known &= ~reference.dropped[None] & ~reference.unseen[expected.cluster]
    parts = Prediction(
        expected.mean,
        sqrt(expected.variance),
        sqrt(_reference.scatter(reference, expected) + stray),
    )
    return jax.tree.map(lambda part: jnp.where(known, part, jnp.nan), parts)


def explain(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
) -> Float[Array, "rows channels"]:
    """Who is to blame for each row's distance: positive above the manifold, NaN where missing.

    Rows are in time order, and nothing is known of the conditions before the first.
    """
    return _residuals.explain(model, _residuals.read(model, conditions, responses)[1])
