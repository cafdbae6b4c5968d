import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from tests.model import charting

NOISE = np.random.default_rng(0).normal(size=(300, 4))


def run(rows, counts=True, boost=1.0, bound=np.inf, limit=np.inf):
    given = rows, np.full(300, boost), np.full(300, counts), np.zeros(300, bool)
    found = jax.jit(charting.scan)(charting.start(4), *given, bound=bound, limit=limit, enough=30.0)
    return jax.device_get(found[1])


def test_is_a_linear_filter_of_the_bounded_rows_that_count():
    counts = np.arange(300) % 7 > 0
    info = run(np.where(counts[:, None], NOISE, np.nan), counts, boost=1.5, bound=3.0)
    rows = NOISE[counts]
    bounded = rows * np.minimum(1.5, 3 / np.linalg.norm(rows, axis=1, keepdims=True))
    expected = signal.lfilter([0.05], [1, -0.95], bounded, axis=0)
    assert_allclose(info.average[counts], expected, atol=1e-6)
    assert_allclose(info.statistic[counts], np.linalg.norm(expected, axis=1), atol=1e-6)
    departure = np.linalg.norm(rows[1:] - expected[:-1], axis=1)
    assert_allclose(np.linalg.norm(info.innovation[counts][1:], axis=1), departure, atol=1e-5)


def test_recovers_after_a_fault_and_not_during_it():
    rows = NOISE + 3 * (np.arange(300) < 200)[:, None]
    recovering, lingering = run(rows, limit=1.0).statistic, run(rows).statistic
    assert_allclose(recovering[:200], lingering[:200])
    assert recovering[204:].max() < 1 < lingering[204:225].min()


@pytest.mark.parametrize("channels", [4095, 4096])
def test_compiles_on_both_sides_of_the_widest_kernel(channels):
    given = np.ones((2, channels)), np.ones(2), np.ones(2, bool), np.zeros(2, bool)
    settings = {"bound": np.inf, "limit": np.inf, "enough": 1.0, "smoothing": 0.5}
    _, info = jax.jit(charting.scan)(charting.start(channels), *given, **settings)
    assert_allclose(info.statistic, np.array([0.5, 0.75]) * channels**0.5, rtol=1e-5)
