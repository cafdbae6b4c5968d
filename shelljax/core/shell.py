"""Shell statistics: where noise puts a realization, relative to its manifold.

Equation numbers are those of Léonard, "Noisy data clusters are hollow" (arXiv 1506.03318).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm as gaussian
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from shelljax.core._numerics import TINY, floating, masked_mean, norm, sqrt

__all__ = [
    "Shell",
    "around",
    "chi",
    "for_new_row",
    "large_n",
    "log_likelihood",
    "of_distances",
    "pair_distance",
    "score",
    "sphere",
]


class Shell(NamedTuple):
    """The mean (μ) and the standard deviation (σ) of the distance to the manifold."""

    radius: Float[Array, ""]
    half_thickness: Float[Array, ""]


def of_distances(
    distances: Float[Array, " rows"], keep: Bool[Array, " rows"] | None = None
) -> Shell:
    """The shell that these distances trace, counting only the rows to `keep`."""
    distances = floating(distances)
    keep = jnp.ones(distances.shape, bool) if keep is None else keep
    distances = jnp.where(keep, distances, 0)
    radius = masked_mean(distances, keep)
    return Shell(radius, sqrt(masked_mean((distances - radius) ** 2, keep)))


def around(
    responses: Float[Array, "rows channels"], manifold: Float[Array, "#rows channels"]
) -> Shell:
    """The shell of realizations around their points on a manifold (eqs. 18 and 19)."""
    return of_distances(norm(floating(responses) - manifold))


def sphere(responses: Float[Array, "rows channels"]) -> tuple[Float[Array, " channels"], Shell]:
    """The centre (eq. 8) and the shell (eqs. 6 and 7) of realizations of one point.

    >>> centre, shell = sphere(jnp.array([[3.0, 4.0], [-3.0, -4.0]]))
    >>> float(shell.radius), float(shell.half_thickness)
    (5.0, 0.0)
    """
    centre = floating(responses).mean(axis=0)
    return centre, around(responses, centre[None])


def for_new_row(shell: Shell, rows: ArrayLike) -> Shell:
    """The shell of a realization that was not among the `rows` averaged (eqs. 10 and 11)."""
    count = jnp.asarray(rows, jnp.result_type(shell.radius))
    return shell._replace(radius=shell.radius * (1 + 1 / jnp.sqrt(count * (count - 1))))


def large_n(channels: ArrayLike, conditions: ArrayLike = 0, noise: ArrayLike = 1.0) -> Shell:
    """The shell of Gaussian noise as N - L grows: ε₀√(N - L) and ε₀/√2.

    This is eq. 16, and eq. 17 corrected: the thickness does not depend on L.
    """
    freedom = floating(channels) - floating(conditions)
    return Shell(jnp.sqrt(freedom) * noise, jnp.full_like(freedom, 0.5**0.5) * noise)


def chi(channels: ArrayLike, conditions: ArrayLike = 0, noise: ArrayLike = 1.0) -> Shell:
    """The exact shell of Gaussian noise: a chi distribution with N - L degrees of freedom.

    >>> round(float(chi(14, 10).radius), 3)
    1.88
    """
    freedom = floating(channels) - floating(conditions)
    # log(mean² / k) from its asymptotic series at k + 16, walked back down by the gamma function's
    # recurrence. A difference of log-gammas would leave no digit of the variance in float32.
    far = freedom + 16
    log_share = -1 / (2 * far) + 1 / (12 * far**3) - 1 / (10 * far**5) + 17 / (56 * far**7)
    for above in range(0, 16, 2):
        log_share += jnp.log1p(-1 / (freedom + above + 1) ** 2)
    variance = -freedom * jnp.expm1(log_share)
    return Shell(jnp.sqrt(freedom - variance) * noise, jnp.sqrt(variance) * noise)


def pair_distance(radius: ArrayLike, channels: ArrayLike, conditions: ArrayLike = 0) -> Array:
    """The mean distance between two realizations at the same conditions (eq. 20)."""
    total = floating(channels)
    return jnp.sqrt(2 * total / (total - floating(conditions))) * radius


def _width(shell: Shell, sigma_m: ArrayLike) -> Array:
    return jnp.sqrt(jnp.maximum(shell.half_thickness**2 + jnp.square(sigma_m), TINY))


def score(shell: Shell, distance: ArrayLike, sigma_m: ArrayLike = 0.0) -> Float[Array, "..."]:
    """The signed offset from the shell in half-thicknesses, with σ_M added in quadrature."""
    return (distance - shell.radius) / _width(shell, sigma_m)


def log_likelihood(
    shell: Shell, distance: ArrayLike, sigma_m: ArrayLike = 0.0
) -> Float[Array, "..."]:
    """The log density N(μ, σ² + σ_M²) of a realization's distance (eq. 9 and figure 2)."""
    return gaussian.logpdf(score(shell, distance, sigma_m)) - jnp.log(_width(shell, sigma_m))
