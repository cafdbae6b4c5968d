"""The length of a bootstrap's blocks, from the whole autocorrelation.

After Politis and White, "Automatic block-length selection for the dependent bootstrap" (2004).
Their test of single lags misses a slow drift under much noise, so whole octaves of lags are tested.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops
from shelljax.core._numerics import dot, masked_mean, ratio

# With fewer blocks than this, the resamples' own spread is a guess.
FEWEST_BLOCKS = 6
# Of a dozen octaves of white noise, one passes this many standard errors in 3 series of 1,000.
_SURE = 3.5
# More channels than this are summed in groups, which keeps their mean autocorrelation.
_MOST_SERIES = 16


def _autocorrelation(series: Float[Array, "rows series"]) -> Float[Array, "lags series"]:
    lags = max(len(series) // 4, 2)
    size = 1 << (len(series) + lags - 1).bit_length()

    @_loops.unbatched_on_cpu
    def products(one: Float[Array, " rows"]) -> Float[Array, " lags"]:
        spectrum = jnp.fft.rfft(one[None], size)
        return jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[0, :lags]

    sums = jax.vmap(products, 1, 1)(series)
    return ratio(sums, sums[:1]).astype(series.dtype)


def length(
    residuals: Float[Array, "rows channels"],
    seen: Bool[Array, "rows channels"],
    count: Int[Array, ""],
) -> Int[Array, ""]:
    """The length of least squared error for the channels' summed variances of the mean.

    The first `count` rows are used, and the cells that are not `seen` must be 0.
    """
    dtype, rows = residuals.dtype, jnp.maximum(count, 1).astype(residuals.dtype)
    centred = jnp.where(seen, residuals - masked_mean(residuals, seen, 0)[None], 0)
    series = centred * lax.rsqrt(masked_mean(centred**2, seen, 0) + 1e-30)[None]
    if series.shape[1] > _MOST_SERIES:
        series = jnp.pad(series, ((0, 0), (0, -series.shape[1] % _MOST_SERIES)))
        series = series.reshape(len(series), -1, _MOST_SERIES).sum(axis=1)
    squares = dot(series.T, series) ** 2
    correlated = ratio(squares, jnp.sqrt(jnp.outer(jnp.diag(squares), jnp.diag(squares))))
    independent = ratio(jnp.trace(correlated) ** 2, correlated.sum())

    rho = _autocorrelation(series)
    lag = jnp.arange(len(rho), dtype=dtype)
    ends = 2.0 ** jnp.arange((len(rho) - 1).bit_length(), dtype=dtype)[:, None]
    octave = (lag[None] > ends / 2) & (lag[None] <= ends)
    earlier = (lag[None] > 0) & (lag[None] <= ends / 2)
    # If the correlation ended before an octave, its sum there has about this variance.
    so_far = jnp.maximum(1 + 2 * dot(earlier.astype(dtype), rho), 1)
    variance = octave.sum(axis=1, keepdims=True) * so_far**2 / rows
    sums = dot(octave.astype(dtype), rho)
    pooled = jnp.sum(dot(jnp.sqrt(variance), correlated) * jnp.sqrt(variance), axis=1)
    shows = (sums.sum(axis=1) > _SURE * jnp.sqrt(pooled)) | (
        sums > (_SURE + 1) * jnp.sqrt(variance)
    ).any(axis=1)
    reach = jnp.where(shows & (4 * ends[:, 0] <= rows), ends[:, 0], 0).max()

    # The flat-top window is 1 up to twice that reach, and falls to 0 at four times.
    window = jnp.where(lag > 0, jnp.clip(2 - lag / jnp.maximum(2 * reach, 0.5), 0, 1), 0)
    window *= lag < rows / 4
    bias = 2 * dot(window * lag, rho).sum()
    power = jnp.maximum(1 + 2 * dot(window, rho), 1) * jnp.diag(correlated)
    # Independent channels average the estimate's own noise down, which affords longer blocks.
    noise = jnp.maximum(dot(power, dot(correlated, power)), ratio(power.sum() ** 2, independent))
    best = jnp.cbrt(1.5 * rows * ratio(bias**2, noise))
    return jnp.clip(best.astype(jnp.int32), 1, jnp.maximum(count // FEWEST_BLOCKS, 1))
