from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from shelljax import signals
from shelljax.errors import InputError

FEATURES = {
    "decimate": partial(signals.decimate, factor=3),
    "envelope": partial(signals.envelope, decimation=4),
    "mean": signals.mean,
    "peak_to_peak": signals.peak_to_peak,
    "rms": signals.rms,
    "spectral_lines": partial(signals.spectral_lines, frequencies=[0.11, 0.3]),
    "spectrum": signals.spectrum,
}


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize(("length", "factor"), [(200, 1), (201, 1), (200, 8), (203, 5)])
def test_envelope_matches_scipy(length, factor):
    records = noise(2, length) + 0.3
    expected = signal.resample_poly(
        np.abs(signal.hilbert(records)), 1, factor, axis=-1, window="hamming", padtype="reflect"
    )
    with jax.enable_x64():
        assert_allclose(signals.envelope(records, factor), expected, atol=1e-12)
    assert_allclose(signals.envelope(records, factor), expected, atol=1e-5)


def test_envelope_keeps_slow_modulation_and_does_not_alias_fast_modulation():
    n = np.arange(2000)
    slow = 1 + 0.3 * np.cos(2 * np.pi * 0.005 * n)
    record = (slow + 0.3 * np.cos(2 * np.pi * 0.1 * n)) * np.sin(2 * np.pi * 0.25 * n)
    assert_allclose(signals.envelope(record, 10)[10:-10], slow[::10][10:-10], atol=2e-3)


@pytest.mark.parametrize("window", ["hann", "hamming", "flattop", "boxcar"])
@pytest.mark.parametrize("length", [64, 65])
def test_spectrum_and_lines_match_scipy(window, length):
    record = noise(length) + 1
    hertz, power = signal.periodogram(record, 64, window, detrend=False, scaling="spectrum")
    expected = np.sqrt(np.where((hertz > 0) & (hertz < 32), 2, 1) * power)
    assert_allclose(signals.spectrum(record, window), expected, atol=1e-5)
    assert_allclose(signals.spectral_lines(record, hertz, 64, window), expected, atol=5e-5)


@pytest.mark.parametrize("length", [1000, 200_000])
def test_lines_between_bins_and_out_of_range(length):
    angle = 2 * np.pi * np.arange(length) / 1000
    record = 2 * np.sin(60.5013 * angle + 1) + 0.5 * np.cos(333.3021 * angle)
    lines = signals.spectral_lines(record, [60.5013, 333.3021, 200, 501, -1], 1000)
    assert_allclose(lines, [2, 0.5, 0, np.nan, np.nan], atol=1e-3)


def test_statistics_of_an_offset_sinusoid():
    record = 3 + 2 * np.sin(np.pi / 8 * np.arange(64))
    assert_allclose(signals.mean(record), 3, rtol=1e-6)
    assert_allclose(signals.rms(record), np.sqrt(11), rtol=1e-6)
    assert_allclose(signals.peak_to_peak(record), 4, rtol=1e-6)


def test_converter_counts_do_not_overflow_and_nan_is_kept():
    counts = np.array([30_000, -30_000], dtype=np.int16)
    assert signals.peak_to_peak(counts) == 60_000
    assert_allclose(signals.rms(counts), 30_000, rtol=1e-6)
    assert np.isnan(signals.rms(np.array([1, np.nan])))


@pytest.mark.parametrize("name", signals.__all__)
def test_transformations_and_types(name):
    feature, records, step = FEATURES[name], noise(2, 3, 32), 1e-6
    with jax.enable_x64(), jax.numpy_rank_promotion("raise"):
        for dtype in (np.float32, np.float64):
            assert jax.eval_shape(feature, records.astype(dtype)).dtype == dtype
        batched = jax.jit(feature)
        assert_allclose(batched(records), jax.jit(jax.vmap(jax.vmap(feature)))(records))
        gradient = jax.jit(jax.grad(lambda x: feature(x).sum()))
        direction = records[::-1]
        change = batched(records + step * direction) - batched(records - step * direction)
        slope = np.vdot(gradient(records), direction)
        assert_allclose(slope, change.sum() / (2 * step), rtol=1e-5)
        assert np.isfinite(gradient(jnp.zeros_like(records))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: signals.rms(1.0), "last axis"),
        (lambda: signals.mean(np.ones((3, 0))), "last axis"),
        (lambda: signals.envelope(np.ones(8, complex)), "complex"),
        (lambda: signals.envelope(np.ones(8), 0), "decimation"),
        (lambda: signals.spectrum(np.ones(8), "round"), "hann"),
        (lambda: signals.spectral_lines(np.ones(8), np.ones((2, 2))), "vmap"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
