"""The search for kriging's length scales."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from shelljax.core import _loops
from shelljax.core._kernels import Kernel, as_kernel, variogram
from shelljax.core._numerics import (
    TINY,
    cholesky,
    cholesky_inverse,
    dot,
    ratio,
    sqrt,
    squared_distances,
)
from shelljax.core._process import (
    DRIFT,
    JITTER,
    check_shapes,
    covariance_of,
    diagonalize,
    prepare,
    signal_to_noise,
)
from shelljax.core._reductions import row_sum

# The likelihood can peak at a smooth manifold and at a detailed one, so the search for length
# scales first tries its start times the exponential of each of these.
_PROBES = (0.0, -1.4, -2.8)
# Each with this many updates of the signal-to-noise ratio, which settles in about as many.
_TURNS_PER_PROBE = 3
# Where channels differ widely in that ratio, sharing it finds the scales' proportions but can miss
# their size. So each channel's own likelihood then chooses among these stretches, as logarithms.
_STRETCHES = (0.0, -1.2, 1.8, 3.6)
# If it chooses any but the first, these steps bisect its way to within an eighth of the best.
_REFINEMENTS = (0.9, -0.9, 0.45, -0.45, 0.22, -0.22)


def _assess(
    kernel: Kernel, centroids: Array, population: Array, rest: Array, log_ratio: Array
) -> tuple[Float[Array, ""], Float[Array, " conditions"], Float[Array, ""]]:
    """The likelihood at unit length scales, its slope by their logarithms, and a better ratio.

    All channels share one ratio of signal to noise, so one Cholesky factor serves them. Each has a
    scale of its own, and these have a geometric mean of 1. `log_ratio` is relative to the ratio at
    which the process varies as much as the clusters do.
    """
    size, root, ones = len(population), sqrt(population), jnp.ones_like(centroids[0])
    _, covariance, jitter = covariance_of(kernel, centroids, population, ones)
    readings = root[:, None] * rest
    energy = jnp.maximum(jnp.sum(readings**2, axis=0), TINY)
    # A channel counts by the share of its clusters' variance that is not noise.
    weights = jnp.maximum(1 - jnp.sum(population > 0).astype(rest.dtype) / energy, 0)
    shares = ratio(weights, weights.sum())
    usual = dot(shares, jnp.log(energy)) + jnp.log(JITTER / jitter)
    # Beyond this the jitter, and not the noise, is what the factor sees.
    log_ratio = jnp.minimum(log_ratio, 7 - jnp.log(jitter) - usual)
    snr = jnp.exp(usual + log_ratio)
    factor = cholesky(snr * covariance + jnp.diag(1 + snr * jitter * jnp.sign(root)))
    inverse = cholesky_inverse(factor)
    solved = dot(inverse, readings)
    misfits = jnp.maximum(jnp.sum(solved * readings, axis=0), TINY)
    misfit = jnp.exp(dot(shares, jnp.log(misfits)))
    likelihood = -weights.sum() * (misfit / 2 + jnp.log(jnp.diagonal(factor)).sum())
    solved *= sqrt(shares * misfit / misfits)[None]

    # The derivative by the covariance has a closed form. The chain goes on through the distances.
    pull = root[:, None] * (dot(solved, solved.T) - inverse) * root[None]
    share, sums = ratio(population, population.sum()), pull.sum(axis=1)
    pull -= share[:, None] * sums[None] + (sums - sums.sum() * share)[:, None] * share[None]
    square = squared_distances(centroids, centroids.T, ones)
    _, rise = jax.jvp(partial(variogram, kernel), (square,), (jnp.ones_like(square),))
    rise = jnp.where(square > 0, rise + DRIFT / 2, 0)

    def along(x: Float[Array, " clusters"]) -> Float[Array, ""]:
        # Were `pull * rise` taken first, XLA would compute the kernel in place, and not vectorized.
        return row_sum(pull * (rise * (x[:, None] - x[None]) ** 2)).sum()

    slope = lax.map(along, centroids.T)
    slope *= weights.sum() * snr

    # MacKay's update: the signal's energy over the degrees of freedom that it takes.
    explained = jnp.maximum(misfit - jnp.sum(solved**2), 1e-3)
    step = jnp.log(explained / jnp.maximum(size - jnp.trace(inverse), 1e-3))
    return likelihood, slope, log_ratio + jnp.clip(step, -4, 4)


def fit_length_scales(
    centroids: Float[Array, "clusters conditions"],
    means: Float[Array, "clusters channels"],
    dispersions: Float[Array, "#clusters channels"],
    populations: Shaped[Array, " clusters"],
    spans: Float[Array, " conditions"] | None = None,
    steps: ArrayLike = 24,
    kernel: str | Kernel = "matern52",
) -> Float[Array, " conditions"]:
    """One length scale per condition, by Adam on the marginal likelihood of all channels.

    The search starts from `spans`, by default the centroids' ranges, or from a fraction of them
    if that is likelier. A weak prior holds it near them. No gradient passes through it.
    """
    check_shapes(*(clusters := (centroids, means, dispersions, populations)))
    return search(as_kernel(kernel), clusters, spans, steps, thorough=True)


def search(
    kernel: Kernel,
    clusters: tuple[Array, Array, Array, Array],
    spans: Float[Array, " conditions"] | None,
    steps: ArrayLike,
    thorough: ArrayLike,
) -> Float[Array, " conditions"]:
    """`fit_length_scales`. Unless it is `thorough`, it tries one start and no stretch."""
    import optax  # Slow to import, and a program that is already compiled does without it.

    # Short memories suit so few steps, and the steps shorten where the slope is under 1.
    adam = optax.scale_by_adam(b1=0.5, b2=0.8, eps=0, eps_root=1)
    centroids, population, _, rest, _ = lax.stop_gradient(prepare(*clusters))
    if spans is None:
        used = population[:, None] > 0
        spans = centroids.max(0, where=used, initial=-jnp.inf)
        spans -= centroids.min(0, where=used, initial=jnp.inf)
    start = lax.stop_gradient(jnp.where(spans > 0, spans, 1)) * max(len(spans), 1) ** 0.5
    if start.size == 0:
        return start
    centroids -= dot(ratio(population, population.sum()), centroids)[None]
    centroids = jnp.where(population[:, None] > 0, centroids, 0)
    probes = jnp.repeat(jnp.array(_PROBES, start.dtype), _TURNS_PER_PROBE)
    probe_turns = jnp.where(thorough, len(probes), _TURNS_PER_PROBE)
    zeros, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)

    # Probes and steps share one loop, so that `_assess` compiles once.
    def climb(turn: Array, carry: tuple) -> tuple:
        search, tried = carry
        probing, anew = turn < probe_turns, turn % _TURNS_PER_PROBE == 0
        fresh = (
            probes[jnp.minimum(turn, len(probes) - 1)],
            adam.init(zeros),
            jnp.where(anew, 0, tried),
        )
        logs, memory, log_ratio = jax.tree.map(partial(jnp.where, probing), fresh, search[:3])
        scaled = centroids / (start * jnp.exp(logs))[None]
        likelihood, slope, log_ratio = _assess(kernel, scaled, population, rest, log_ratio)
        posterior = likelihood - jnp.sum(logs**2) / 18
        pace = 0.5 * (1 - ratio(memory.count.astype(logs.dtype), steps))
        direction, memory = adam.update(jnp.arcsinh(slope - logs / 9), memory)
        moved = jnp.clip(logs + pace * direction, -5, 5), memory, log_ratio, posterior
        better = posterior > jnp.where(probing, search[3], -jnp.inf)
        # Where rounding spoiled the factor, a lower ratio mends it.
        stayed = *search[:2], jnp.where(jnp.isnan(posterior), search[2] - 2, search[2]), search[3]
        return jax.tree.map(partial(jnp.where, better), moved, stayed), jnp.nan_to_num(log_ratio)

    first = (zeros, adam.init(zeros), zero, zero - jnp.inf), zero
    turns = jnp.where(jnp.asarray(steps) > 0, jnp.asarray(steps) + probe_turns - 1, 0)
    (logs, *_), _ = lax.fori_loop(0, turns, climb, _loops.varying(first))

    def exactly(logs: Array) -> Array:
        geometry = diagonalize(kernel, centroids, population, start * jnp.exp(logs))
        return signal_to_noise(geometry, dot(geometry.basis.T, rest))[1] - jnp.sum(logs**2) / 18

    stretches = jnp.array(_STRETCHES + _REFINEMENTS, start.dtype)

    def stretch(search: tuple) -> tuple:
        turn, best, posterior = search
        tried = jnp.clip(jnp.where(turn < len(_STRETCHES), logs, best) + stretches[turn], -5, 5)
        found = exactly(tried)
        return turn + 1, jnp.where(found > posterior, tried, best), jnp.fmax(found, posterior)

    def unfinished(search: tuple) -> Array:
        needed = jnp.where((search[1] == logs).all(), len(_STRETCHES), len(stretches))
        return (turns > 0) & thorough & (search[0] < needed)

    unstretched = _loops.varying((jnp.int32(0), logs, zero - jnp.inf))
    return start * jnp.exp(lax.while_loop(unfinished, stretch, unstretched)[1])
