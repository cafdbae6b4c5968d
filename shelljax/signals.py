"""Turn raw waveforms into responses.

Every function works along the last axis, takes any leading batch axes, and runs under `jit`,
`vmap` and `grad`. Results keep the input's float type; integers and half precision become float32.
"""

import math
from numbers import Integral
from typing import Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from shelljax.errors import InputError

__all__ = ["decimate", "envelope", "mean", "peak_to_peak", "rms", "spectral_lines", "spectrum"]

Window = Literal["hann", "hamming", "flattop", "boxcar"]

# The weights of cos(0 x), cos(1 x), ... over one period.
_WINDOWS = {
    "hann": (0.5, -0.5),
    "hamming": (0.54, -0.46),
    "flattop": (0.21557895, -0.41663158, 0.277263158, -0.083578947, 0.006947368),
    "boxcar": (1.0,),
}
# How far the anti-aliasing filter reaches on each side, in output samples.
_REACH = 10


def mean(waveform: ArrayLike) -> Float[Array, "*batch"]:
    """Return the average value."""
    return jnp.mean(_samples(waveform), axis=-1)


def rms(waveform: ArrayLike) -> Float[Array, "*batch"]:
    """Return the root mean square, offset included. Silence has a gradient of zero."""
    power = jnp.mean(_samples(waveform) ** 2, axis=-1)
    silent = power == 0
    return jnp.where(silent, 0, jnp.sqrt(jnp.where(silent, 1, power)))


def peak_to_peak(waveform: ArrayLike) -> Float[Array, "*batch"]:
    """Return the largest sample minus the smallest.

    >>> float(peak_to_peak(jnp.array([1.0, -2.0, 0.5])))
    3.0
    """
    return jnp.ptp(_samples(waveform), axis=-1)


def envelope(waveform: ArrayLike, decimation: int = 1) -> Float[Array, "*batch kept"]:
    """Return the magnitude of the analytic signal, passed through `decimate`.

    The Hilbert transform treats the record as periodic and keeps any offset, so record a quiet
    margin around a burst and remove a sensor's bias first. `decimation` is static under `jit`.

    >>> tone = 3 * jnp.sin(jnp.pi / 4 * jnp.arange(800))
    >>> outline = envelope(tone, decimation=8)
    >>> outline.shape, round(float(outline[50]), 2)
    ((100,), 3.0)
    """
    samples = _samples(waveform)
    length = samples.shape[-1]
    bins = jnp.fft.rfft(samples)
    turned = jnp.where(_is_paired(length, samples.ndim), -1j * bins, 0)
    return decimate(jnp.abs(lax.complex(samples, jnp.fft.irfft(turned, length))), decimation)


def decimate(waveform: ArrayLike, factor: int) -> Float[Array, "*batch kept"]:
    """Low-pass filter without delay, and keep samples 0, `factor`, 2 `factor` and so on.

    The filter is a Hamming-windowed sinc of 20 `factor` + 1 taps, cut at the new Nyquist frequency;
    it rings slightly beside a sharp step. The ends are mirrored. `factor` is static under `jit`.
    """
    samples = _samples(waveform)
    if not isinstance(factor, Integral) or factor < 1:
        raise InputError(
            f"The decimation factor is {factor!r}: give a whole number of at least 1, "
            "and mark it static under jit."
        )
    if factor == 1:
        return samples
    *batch, length = samples.shape
    kept, reach = -(-length // factor), _REACH * factor
    lag = jnp.arange(-reach, reach + 1, dtype=samples.dtype)
    taps = jnp.sinc(lag / factor) * (0.54 + 0.46 * jnp.cos(jnp.pi * lag / reach))
    taps = jnp.pad(taps / taps.sum(), (0, factor - 1))
    flat = samples.reshape(math.prod(batch), length)
    padded = jnp.pad(flat, ((0, 0), (reach, reach + kept * factor - length)), mode="reflect")
    # Polyphase form: the samples within one stride are the input features of a short convolution.
    filtered = lax.conv_general_dilated(
        padded.reshape(len(flat), kept + 2 * _REACH, factor),
        taps.reshape(-1, factor, 1),
        window_strides=(1,),
        padding="VALID",
        dimension_numbers=("NWC", "WIO", "NWC"),
        precision=lax.Precision.HIGHEST,
    )
    return filtered.reshape(*batch, kept)


def spectrum(waveform: ArrayLike, window: Window = "hann") -> Float[Array, "*batch bins"]:
    """Return the one-sided amplitude spectrum: a sinusoid of peak amplitude A on a bin reads A.

    The bins lie at `jnp.fft.rfftfreq(samples, 1 / sample_rate)`. `window` is static under `jit`.
    """
    tapered = _tapered(waveform, window)
    amplitude = jnp.abs(jnp.fft.rfft(tapered))
    return jnp.where(_is_paired(tapered.shape[-1], tapered.ndim), 2 * amplitude, amplitude)


def spectral_lines(
    waveform: ArrayLike,
    frequencies: ArrayLike,
    sample_rate: ArrayLike = 1.0,
    window: Window = "hann",
) -> Float[Array, "*batch lines"]:
    """Return the peak amplitudes at the given frequencies, which need not fall on bins.

    `frequencies` has shape (lines,) and the unit of `sample_rate`; use `vmap` to give each record
    its own. A frequency outside 0 to `sample_rate / 2` cannot be measured and reads NaN.

    >>> tone = 2 * jnp.sin(2 * jnp.pi * 60.4 * jnp.arange(1000) / 1000)
    >>> [round(float(a), 2) for a in spectral_lines(tone, jnp.array([60.4, 120.8]), 1000)]
    [2.0, 0.0]
    """
    tapered = _tapered(waveform, window)
    lines = jnp.atleast_1d(jnp.asarray(frequencies, dtype=tapered.dtype))
    rate = jnp.asarray(sample_rate, dtype=tapered.dtype)
    if lines.ndim != 1 or rate.ndim != 0:
        raise InputError(
            f"frequencies has shape {lines.shape} and sample_rate {rate.shape}: give one list "
            "and one number, and use vmap to vary them between records."
        )
    cycles = lines / rate
    turns = jnp.outer(jnp.arange(tapered.shape[-1], dtype=tapered.dtype), cycles)
    angle = 2 * jnp.pi * (turns - jnp.round(turns))
    real, imaginary = (
        jnp.tensordot(tapered, wave(angle), axes=1, precision=lax.Precision.HIGHEST)
        for wave in (jnp.cos, jnp.sin)
    )
    # Comparing before the division keeps rounding from pushing the Nyquist line out of range.
    sides = jnp.where((lines == 0) | (2 * lines == rate), 1, 2).astype(tapered.dtype)
    measurable = (lines >= 0) & (2 * lines <= rate)
    amplitude = jnp.abs(lax.complex(real, imaginary))
    amplitude *= jnp.broadcast_to(sides, amplitude.shape)
    return jnp.where(jnp.broadcast_to(measurable, amplitude.shape), amplitude, jnp.nan)


def _samples(waveform: ArrayLike) -> Float[Array, "*batch samples"]:
    samples = jnp.asarray(waveform)
    if samples.ndim == 0 or samples.shape[-1] == 0:
        raise InputError(f"The waveform has shape {samples.shape}: put samples on its last axis.")
    if jnp.iscomplexobj(samples):
        raise InputError("The waveform is complex: pass its real part or its magnitude.")
    # Converter counts overflow when squared, and the FFT has no half precision.
    return samples if samples.dtype == jnp.float64 else samples.astype(jnp.float32)


def _tapered(waveform: ArrayLike, window: Window) -> Float[Array, "*batch samples"]:
    """Apply a periodic window that sums to one."""
    samples = _samples(waveform)
    if window not in _WINDOWS:
        raise InputError(f"There is no window {window!r}: choose from {', '.join(_WINDOWS)}.")
    length = samples.shape[-1]
    if length == 1:
        return samples
    angle = 2 * jnp.pi / length * jnp.arange(length, dtype=samples.dtype)
    terms = [weight * jnp.cos(order * angle) for order, weight in enumerate(_WINDOWS[window])]
    taper = jnp.stack(terms).sum(axis=0)
    return samples * lax.broadcast_to_rank(taper / taper.sum(), samples.ndim)


def _is_paired(length: int, rank: int) -> Array:
    """Mark the real-FFT bins that have a negative-frequency twin: all but 0 and Nyquist."""
    index = jnp.arange(length // 2 + 1)
    return lax.broadcast_to_rank((index > 0) & (2 * index < length), rank)
