"""The same mathematics in NumPy and SciPy, and the paper's clusterer as a plain JAX step."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg, signal, sparse
from scipy.spatial.distance import cdist

from shelljax.core.kriging import DRIFT


def comparator(rows, baselines):
    """All assets at once, with the running averages as cumulative sums."""
    distances = np.empty(rows.shape[:2], np.float32)
    for start in range(0, len(rows), 8):
        residuals = rows[start : start + 8] - baselines[start : start + 8, None]
        distances[start : start + 8] = np.sqrt(np.einsum("atn,atn->at", residuals, residuals))
    count = np.arange(1, rows.shape[1] + 1, dtype=np.float32)
    radii = np.cumsum(distances, axis=1) / count
    squares = (distances[:, 1:] - radii[:, :-1]) ** 2
    variances = np.cumsum(squares, axis=1) / count[:-1]
    return radii[:, -1], squares[:, 1:] <= 16 * variances[:, :-1]


def variogram(points, centroids, length_scales, less=0.0):
    square = cdist(points / length_scales, centroids / length_scales, "sqeuclidean").astype(
        points.dtype
    )
    s = np.sqrt(5 * square)
    return 1 - (1 + s + s * s / 3) * np.exp(-s) + (DRIFT / 2 - less) * square


def _locate(manifold, points):
    rest = variogram(points, manifold.centroids, manifold.length_scales, manifold.curvature)
    offsets = (points - manifold.centre) / manifold.length_scales
    coordinates = (manifold.anchor - rest) @ manifold.basis + offsets @ manifold.slopes
    squares, typical = coordinates**2, manifold.typical
    prior = 2 * (rest @ manifold.share + manifold.curvature * np.sum(offsets**2, axis=1))
    gap = np.maximum(prior - squares @ manifold.recovery - 4e-6 * (prior + typical), 0)
    return coordinates @ manifold.coefficients + manifold.level, squares, gap


def krige(manifold, points):
    """The mean and σ_M from the same factors, in tiles that stay in the cache."""
    mean = np.empty((len(points), len(manifold.level)), np.float32)
    variance = np.empty(len(points), np.float32)
    summed = manifold.uncertainty.sum(axis=1)
    for start in range(0, len(points), 2048):
        tile = slice(start, start + 2048)
        mean[tile], squares, gap = _locate(manifold, points[tile])
        variance[tile] = (
            squares @ summed + gap * manifold.signal.sum() + manifold.level_variance.sum()
        )
    return mean, np.sqrt(variance)


def monitor(model, conditions, responses):
    """One asset's score and trend, for complete rows. It skips statuses, persistence and events."""
    baseline, whitening = model.baseline, model.whitening
    manifold, alpha = baseline.manifold, model.config.smoothing
    mean, squares, gap = _locate(manifold, conditions)
    variance = (
        squares @ manifold.uncertainty + gap[:, None] * manifold.signal + manifold.level_variance
    )
    nearest = cdist(
        conditions * baseline.scales, manifold.centroids * baseline.scales, "sqeuclidean"
    ).argmin(axis=1)
    standardized = (responses - mean) / np.sqrt(
        variance + baseline.noise[nearest] + baseline.floor**2
    )
    whitened = standardized @ whitening.metric.factor * whitening.damping

    def lengths(rows):
        return np.sqrt(np.einsum("tn,tn->t", rows, rows))

    length = lengths(whitened)
    parity, threshold, slope, _ = model.charts["hotelling"]
    distance = length + slope * np.maximum(np.abs(whitened).max(axis=1) - threshold, 0)
    distance = np.maximum(distance, parity * lengths(standardized * whitening.damping))
    bounded = (
        whitened
        * model.charts["mewma"].steadiness
        * np.minimum(1, whitening.bound / length)[:, None]
    )
    trend = lengths(
        signal.lfilter(np.float32([alpha]), np.float32([1, alpha - 1]), bounded, axis=0)
    )
    row_shell, trend_shell = (model.limits.upper[name].shell for name in ("hotelling", "mewma"))
    return [
        (d - s.radius) / s.half_thickness for d, s in ((distance, row_shell), (trend, trend_shell))
    ]


def bootstrap(model, conditions, responses, at, resamples, hoisted):
    """σ_M from a loop over resamples. A `hoisted` loop factorizes the kriging system only once."""
    baseline, manifold = model.baseline, model.baseline.manifold
    labels = cdist(
        conditions * baseline.scales, manifold.centroids * baseline.scales, "sqeuclidean"
    ).argmin(axis=1)
    rows, slots = len(labels), len(manifold.share)
    members = sparse.csr_array(
        (np.ones(rows, np.float32), (labels, np.arange(rows))), (slots, rows)
    )
    fitted, truth = krige(manifold, conditions)[0], krige(manifold, at)[0]
    population = members.sum(axis=1)[:, None]
    centroids, means = members @ conditions / population, members @ fitted / population
    residuals, share = responses - fitted, population[:, 0] / rows
    ratio = manifold.signal / (manifold.share @ baseline.noise + baseline.floor**2)

    def factorize():
        gamma = variogram(centroids.astype(float), centroids, manifold.length_scales)
        anchor, root = gamma @ share, np.sqrt(population)
        values, vectors = linalg.eigh(
            root * (anchor[:, None] + anchor - anchor @ share - gamma) * root.T
        )
        basis = root * vectors - share[:, None] * (root * vectors).sum(axis=0)
        toward = (anchor - variogram(at, centroids, manifold.length_scales)) @ basis
        values = np.maximum(values, 0) + 1e-6 * population[:, 0] @ anchor  # The same jitter.
        return [
            part.astype(np.float32) for part in (basis.T, 1 / (1 / ratio + values[:, None]), toward)
        ]

    rng, factors, total = np.random.default_rng(0), factorize(), 0
    for _ in range(resamples):
        members.data[:] = (
            2
            * np.unpackbits(rng.integers(0, 256, -(-rows // 8), np.uint8))[:rows].astype(np.float32)
            - 1
        )
        resampled = means + members @ residuals / population
        inward, gain, toward = factors if hoisted else factorize()
        total += (share @ resampled + toward @ (gain * (inward @ resampled)) - truth) ** 2
    return np.sqrt(total.sum(axis=1) / resamples)


def clusterer(rows, width, slots, cdist):
    """The addendum as written, one `lax.cond` a row: what a first JAX version looks like."""

    def step(state, row):
        population, mean, scatter, low, high = state
        low, high = jnp.minimum(low, row[:width]), jnp.maximum(high, row[:width])
        scale = 1 / (high - low)
        scaled = mean[:, :width] * scale
        squares = jnp.sum((scaled - row[:width] * scale) ** 2, axis=1)
        nearest = squares.argmin()

        def search():
            apart = sum(
                (scaled[:, None, axis] - scaled[None, :, axis]) ** 2 for axis in range(width)
            )
            apart = jnp.where(jnp.tri(slots, dtype=bool), jnp.inf, apart)
            first = apart.min(axis=1).argmin()
            second = apart[first].argmin()
            return apart[first, second] < squares[nearest], first, second

        far = (
            squares[nearest] > cdist**2 * jnp.sum(scatter[:, :width] * scale**2) / population.sum()
        )
        fuse, first, second = lax.cond(far, search, lambda: (False, nearest, nearest))
        target, freed = jnp.where(fuse, first, nearest), jnp.where(fuse, second, slots)
        joining = jnp.where(fuse, population[second], 1)
        shift = jnp.where(fuse, mean[second], row) - mean[target]
        share = joining / (population[target] + joining)
        added = population[target] * share * shift**2 + jnp.where(fuse, scatter[second], 0)
        population = population.at[target].add(joining).at[freed].set(1)
        mean = mean.at[target].add(share * shift).at[freed].set(row)
        return (population, mean, scatter.at[target].add(added).at[freed].set(0), low, high), None

    first = rows[:slots]
    start = (
        jnp.ones(slots, jnp.int32),
        first,
        jnp.zeros_like(first),
        first[:, :width].min(0),
        first[:, :width].max(0),
    )
    return jax.lax.scan(step, start, rows[slots:])[0][:3]
