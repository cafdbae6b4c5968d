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

from shelljax.core import metric
from shelljax.core._numerics import sqrt
from shelljax.model import _reference, _residuals
from shelljax.model._config import Config
from shelljax.model._fit import Model, Summary, fit
from shelljax.model._scoring import Info, State, Status, init, limits, scan, step
from shelljax.model._upkeep import extend, rebaseline

__all__ = [
    "Config",
    "Info",
    "Model",
    "Prediction",
    "State",
    "Status",
    "Summary",
    "blame",
    "explain",
    "extend",
    "fit",
    "init",
    "limits",
    "predict",
    "rebaseline",
    "scan",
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
    """What a healthy machine does at these conditions; NaN where that is not known."""
    reference = model.reference
    conditions = jnp.asarray(conditions, reference.floor.dtype)
    conditions, _, present = _residuals.checked(
        model, conditions, jnp.zeros((len(conditions), len(reference.floor)))
    )
    expected = _reference.expect(reference, conditions)
    known = present[:, None] & ~reference.dropped[None]
    parts = Prediction(
        expected.mean, sqrt(expected.variance), sqrt(_reference.scatter(reference, expected))
    )
    return jax.tree.map(lambda part: jnp.where(known, part, jnp.nan), parts)


def blame(model: Model, evidence: Float[Array, "rows channels"]) -> Float[Array, "rows channels"]:
    """Signed shares of `Info.evidence` by channel; a row's sizes add up to 1."""
    calibration = model.calibration
    if model.config.method == "paper":
        evidence *= _residuals.channel_factors(model)[None]
    return metric.blame(calibration.metric, evidence)


def explain(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
) -> Float[Array, "rows channels"]:
    """Who is to blame for each row's distance: positive above the manifold, NaN where missing."""
    conditions, responses, present = _residuals.checked(model, conditions, responses)
    shares = blame(model, _residuals.of_rows(model, conditions, responses, present).whitened)
    return jnp.where(present[:, None] & ~jnp.isnan(responses), shares, jnp.nan)
