"""Local noise: each channel's variance about the manifold, near each cluster."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from shelljax.core._numerics import TINY, dot, leave_out, ratio

# Candidate smoothers: a neighbourhood's radius in cluster spacings, and the rows' worth of weight
# given to the pooled variance. The last is the pooled variance alone.
_RADII = (0.3, 0.3, 1.0, 2.0, 4.0, 1.0)
_PRIORS = (1.0, 10.0, 10.0, 30.0, 100.0, 1e9)


def fit(
    squares: Float[Array, "folds clusters channels"],
    counts: Float[Array, "folds clusters channels"],
    spacings: Float[Array, "clusters clusters"],
    floor: Float[Array, " channels"],
) -> Float[Array, "folds+1 clusters channels"]:
    """Tables of noise variance: one made without each fold, then one made with all.

    `squares` and `counts` sum the held-out residuals of each fold, and `spacings` is from
    `_coverage.in_spacings`. Each channel takes the smoother that best predicts the folds left out,
    so that even noise gets one variance and uneven noise a local one.
    """
    dtype = squares.dtype
    known_squares, known_counts = leave_out(squares), leave_out(counts)
    pooled = ratio(known_squares.sum(1, keepdims=True), known_counts.sum(1, keepdims=True))

    def smooth(candidate: tuple[Array, Array]) -> tuple[Array, Array]:
        radius, prior = candidate
        kernel = jnp.exp(-spacings / radius**2)[None]
        table = (dot(kernel, known_squares) + prior * pooled) / (dot(kernel, known_counts) + prior)
        tried = table[:-1] + floor[None, None] + TINY
        return table, jnp.sum(squares / tried + counts * jnp.log(tried), axis=(0, 1))

    tables, misfit = lax.map(smooth, (jnp.array(_RADII, dtype), jnp.array(_PRIORS, dtype)))
    rows = jnp.maximum(counts.sum(axis=(0, 1)), 1)
    # Rows are seldom independent, so a local table must win by a margin for each row.
    misfit = (misfit - misfit[-1:]) / rows[None] + jnp.array([0.03] * 5 + [0], dtype)[:, None]
    belief = jax.nn.softmax(-200 * misfit, axis=0)
    # Half the pooled variance stays, or a spike in a calm region would count for too much.
    return (jnp.sum(belief[:, None, None, :] * tables, axis=0) + pooled) / 2
