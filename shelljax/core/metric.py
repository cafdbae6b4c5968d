"""The learned metric: a whitening under which healthy residuals form a round shell.

Its directions come from some rows and the variance along them mostly from others, which undoes the
sample covariance's habit of exaggerating both its large and its small eigenvalues. Up to
`DENSE_CHANNELS` the whitening is a full matrix; beyond, it is low rank plus a multiple of the
identity, so that its cost is linear in the number of channels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from shelljax._signatures import opaque
from shelljax.core import _loops
from shelljax.core._numerics import dot, eigh, masked_mean, ratio, solve
from shelljax.core._reductions import row_sum
from shelljax.core._screening import on_rows

__all__ = ["Metric", "blame", "fit", "identity", "whiten"]

DENSE_CHANNELS = 128
# The precision of a channel that only pads a model to a common width.
PADDING = 1e-30
_RANK = 64
_MOST_BLAMED = 8


@opaque
class Metric(NamedTuple):
    """A symmetric whitening W, so that each whitened coordinate still belongs to its channel.

    With a square `factor` W is that matrix. Otherwise W = rest·I + factor·diag(gains)·factorᵀ.
    `precision` is the diagonal of W².
    """

    factor: Float[Array, "channels rank"]
    gains: Float[Array, " rank"]
    rest: Float[Array, ""]
    precision: Float[Array, " channels"]


def identity(channels: int, dtype: jnp.dtype) -> Metric:
    """The Euclidean metric."""
    ones = jnp.ones(channels, dtype)
    return Metric(jnp.zeros((channels, 0), dtype), jnp.zeros(0, dtype), ones[0], ones)


def whiten_complete(
    metric: Metric, rows: Float[Array, "rows channels"]
) -> Float[Array, "rows channels"]:
    """Rows without a missing cell, times W."""
    channels, rank = metric.factor.shape
    if rank == channels:
        # W is symmetric, so one row can be summed along W's own rows, which reads them faster.
        return row_sum(rows * metric.factor)[None] if len(rows) == 1 else dot(rows, metric.factor)
    along = dot(rows, metric.factor)
    return metric.rest * rows + dot(along * metric.gains[None], metric.factor.T)


def colour(
    metric: Metric, whitened: Float[Array, "rows channels"]
) -> Float[Array, "rows channels"]:
    """The inverse of `whiten_complete`."""
    channels, rank = metric.factor.shape
    if rank == channels:
        identity = jnp.eye(channels, dtype=whitened.dtype)
        return dot(whitened, solve(metric.factor, identity))
    gains = 1 / (metric.gains + metric.rest) - 1 / metric.rest
    return whiten_complete(metric._replace(gains=gains, rest=1 / metric.rest), whitened)


def directions(rows: Float[Array, "rows channels"], floor: Float[Array, " channels"]) -> Array:
    """Eigenvectors of rowsᵀ·rows + diag(floor), by rising variance: all, or the leading ones."""
    channels = rows.shape[1]
    if channels <= DENSE_CHANNELS:
        return eigh(dot(rows.T, rows) + jnp.diag(floor))[1]

    def spread(basis: Array) -> Array:
        return dot(rows.T, dot(rows, basis)) + (floor[:, None] + 1e-3) * basis

    orthonormal = _loops.unbatched_on_cpu(jnp.linalg.qr)
    start = jax.random.normal(jax.random.key(0), (channels, _RANK), rows.dtype)
    basis = lax.fori_loop(
        0, 3, lambda _, basis: orthonormal(spread(basis))[0], _loops.varying(start)
    )
    return dot(basis, eigh(dot(basis.T, spread(basis)))[1])


def _rising(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """The closest non-decreasing sequence (isotonic regression, by the max-min formula)."""
    index = jnp.arange(len(values))
    span = index[None, :] - index[:, None] + 1
    sums = jnp.cumsum(jnp.where(span > 0, values[None, :], 0), axis=1)
    means = jnp.where(span > 0, sums / jnp.maximum(span, 1).astype(values.dtype), jnp.inf)
    return jnp.where(span > 0, lax.cummin(means, axis=1, reverse=True), 0).max(axis=0)


def fit(
    residuals: Float[Array, "folds rows channels"],
    keep: Bool[Array, "folds rows"],
    floor: Float[Array, " channels"],
) -> tuple[Metric, Metric]:
    """Learn the metric of standardized residuals that are split into two or more folds.

    `floor` is a variance added to the covariance's diagonal. Returns the metric of all the rows,
    and a stack of metrics whose directions were each found without one fold.
    """
    folds, _, channels = residuals.shape
    residuals = jnp.where(keep[..., None], residuals, 0)
    dtype = residuals.dtype

    def without(fold: Array) -> Array:
        others = (jnp.arange(folds) != fold)[:, None] & keep
        scale = lax.rsqrt(jnp.maximum(others.sum(), 1).astype(dtype))
        rows = jnp.where(others[..., None], residuals * scale, 0)
        return directions(rows.reshape(-1, channels), floor)

    bases = lax.map(without, jnp.arange(folds + 1))
    held_out, inside = (
        masked_mean(dot(residuals, basis) ** 2, keep[..., None], (0, 1))
        + dot(floor, bases[folds] ** 2)
        for basis in (bases[:folds], bases[folds:])
    )
    total = masked_mean(jnp.sum(residuals**2, axis=-1), keep) + floor.sum()
    rank = len(inside)
    rest = jnp.zeros((), dtype)
    if rank < channels:
        rest = lax.rsqrt(jnp.maximum((total - held_out.sum()) / (channels - rank), 1e-6))
    # The sample's own eigenvalues keep some weight: only they know a direction seen in one fold.
    # With more channels than rows some of them are zero, which says nothing about the machine.
    inside = jnp.maximum(inside, held_out / 10)
    along = _rising(jnp.maximum(held_out, 1e-6) ** 0.7 * jnp.maximum(inside, 1e-6) ** 0.3)
    gains = lax.rsqrt(along) - rest

    def assemble(basis: Array) -> Metric:
        precision = rest**2 + dot(basis**2, gains * (gains + 2 * rest))
        factor = dot(basis * gains[None], basis.T) if rank == channels else basis
        return Metric(factor, gains, rest, precision)

    return assemble(bases[folds]), jax.vmap(assemble)(bases[:folds])


def whiten(
    metric: Metric,
    residuals: Float[Array, "rows channels"],
    trust: Float[Array, "rows channels"] | None = None,
) -> Float[Array, "rows channels"]:
    """Whiten rows of residuals. The norm of a whitened row is its distance.

    A NaN cell is marginalized: it takes the value that makes its row most ordinary, since a zero
    would look like a fault among correlated channels. A cell of finite `trust` has extra noise of
    variance 1/trust, and is moved part of the way.
    """
    missing = jnp.isnan(residuals)
    whitened = whiten_complete(metric, jnp.where(missing, 0, residuals))
    trust = jnp.where(missing, 0, jnp.full_like(whitened, jnp.inf) if trust is None else trust)
    # At the minimum the distance is stationary in the moved cells, so its gradient skips the solve.
    need = jnp.isfinite(trust).sum(axis=1)
    return on_rows(lambda m, rows: marginalize(m, *rows), metric, (whitened, trust), need, whitened)


@jax.jit
def marginalize(
    metric: Metric, whitened: Float[Array, "rows channels"], trust: Float[Array, "rows channels"]
) -> Float[Array, "rows channels"]:
    """W(z + x), from W·z, for the x that minimizes |W(z + x)|² + Σ trust·x² in each row."""

    def one(row: Array, trust: Array) -> Array:
        ridge = jnp.where(jnp.isfinite(trust), trust, 0)
        # In these units the system has a unit diagonal, and cells of infinite trust drop out.
        unit = lax.rsqrt(metric.precision + trust)

        def system(move: Array) -> Array:
            return unit * (_times(metric, _times(metric, unit * move)) + ridge * unit * move)

        # A row of k free cells takes k iterations. What is left then is float32's rounding.
        move, _ = cg(system, -unit * _times(metric, row), tol=1e-6, atol=3e-5, maxiter=64)
        return row + _times(metric, unit * move)

    return jax.vmap(one)(whitened, trust)


def _times(metric: Metric, row: Float[Array, " channels"]) -> Float[Array, " channels"]:
    if metric.factor.shape[0] == metric.factor.shape[1]:
        return dot(row, metric.factor)
    return metric.rest * row + dot(dot(row, metric.factor) * metric.gains, metric.factor.T)


def blame(metric: Metric, whitened: Float[Array, "rows channels"]) -> Float[Array, "rows channels"]:
    """Each channel's signed share of each row's squared distance. The sizes add up to 1.

    The channel whose correction would shorten the distance most takes all that it explains, then
    the next, for as long as one stands out of the noise. So a fault is not smeared over the
    channels correlated with it. What remains is shared by whitened coordinate.
    """
    channels = whitened.shape[1]
    stands_out = 6 + 2 * jnp.log(jnp.sum(metric.precision > PADDING).astype(whitened.dtype))
    rounds = min(_MOST_BLAMED, channels)

    def pick(search: tuple[Array, ...], turn: Array) -> tuple[tuple[Array, ...], None]:
        left, room, taken, shares = search
        pull = whiten_complete(metric, left)
        gain = jnp.where(room > 1e-4 * metric.precision[None], ratio(pull * jnp.abs(pull), room), 0)
        size = jnp.abs(gain)
        chosen = jax.nn.one_hot(size.argmax(axis=1), channels, dtype=left.dtype)
        chosen = jnp.where(size > stands_out, chosen, 0)
        axis = whiten_complete(metric, chosen)
        axis -= jnp.sum(taken * jnp.sum(taken * axis[None], axis=2, keepdims=True), axis=0)
        axis *= lax.rsqrt(jnp.maximum(jnp.sum(axis**2, axis=1, keepdims=True), 1e-20))
        left -= axis * jnp.sum(axis * left, axis=1, keepdims=True)
        room -= whiten_complete(metric, axis) ** 2
        return (left, room, taken.at[turn].set(axis), shares + chosen * gain), None

    room = jnp.broadcast_to(metric.precision, whitened.shape)
    taken = jnp.zeros((rounds, *whitened.shape), whitened.dtype)
    start = (whitened, room, taken, jnp.zeros_like(whitened))
    (left, _, _, shares), _ = lax.scan(pick, _loops.varying(start), jnp.arange(rounds))
    shares = jnp.where(shares == 0, left * jnp.abs(left), shares + jnp.sign(shares) * left**2)
    return ratio(shares, jnp.abs(shares).sum(axis=1, keepdims=True))
