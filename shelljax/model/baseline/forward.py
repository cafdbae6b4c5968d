"""The forward test: fit the earlier part of a history, and predict the later part.

A fold lies between blocks that were fitted, so it tests interpolation in time. A monitor
extrapolates in time, and whatever slow drift its baseline has absorbed then turns into an error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from shelljax.core._numerics import dot, ratio
from shelljax.model import _folds
from shelljax.model._folds import FOLDS, History
from shelljax.model.baseline import shrinkage

Cells = Float[Array, "tests rows channels"]


class Findings(NamedTuple):
    """What the test found.

    Attributes:
        shrinkage: How far each channel's means should move towards a ridge regression.
        drift: By how much the mean error of each later block exceeds that which its fold shows.
        errors: The residuals of the rows that were predicted, NaN where there is none.
    """

    shrinkage: Float[Array, " channels"]
    drift: Float[Array, "blocks channels"]
    errors: Float[Array, "rows channels"]


def none(history: History) -> Findings:
    """Nothing has been tested."""
    zeros = jnp.zeros((_folds.LATER, history.responses.shape[-1]), history.responses.dtype)
    return Findings(zeros[0], zeros, jnp.zeros_like(history.responses[0]))


def _later(folded: Array) -> Array:
    return _folds.later(_folds.in_time_order(folded))


def with_later(folded: Array) -> Array:
    """The folds' rows, and as one more fold those of the forward test."""
    return jnp.concatenate([folded, _later(folded)[None]])


def test(
    history: History,
    lines: shrinkage.Line | None,
    kriged: Cells,
    certainty: Cells,
    targets: Float[Array, "folds rows channels"],
    counted: Bool[Array, "folds rows channels"],
) -> Findings:
    """Compare the predictions of the `targets`. Those and the `lines` are as from `with_later`."""
    counted, shares = with_later(counted), jnp.zeros_like(kriged[0, 0])
    weights = jnp.where(counted, certainty, 0)
    if lines is not None:
        errors = jnp.where(counted, with_later(targets) - kriged, 0)
        to_line = jax.vmap(shrinkage.at)(lines, with_later(history.conditions)) - kriged
        # The forward test counts as much as all the folds together.
        votes = jnp.array([1] * FOLDS + [FOLDS], kriged.dtype)
        shares = shrinkage.choose(errors, to_line, weights, votes)
        kriged += shares[None, None] * to_line
    # Where kriging knew that it was guessing, the band would have been wide enough anyway.
    excess = weights[FOLDS] * (_later(kriged[:FOLDS]) - kriged[FOLDS])
    valid = _folds.in_time_order(history.valid)
    near = _folds.later(_folds.between_later_blocks(valid, kriged.dtype) * valid[:, None]).T
    drift = ratio(dot(near, excess), near.sum(axis=1, keepdims=True))
    return Findings(shares, drift, _later(targets) - kriged[FOLDS])
