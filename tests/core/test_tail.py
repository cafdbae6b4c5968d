import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from shelljax.core import _tail

limits = jax.jit(_tail.limits, static_argnames="bounded")
RATES = np.array([0.05, 1e-2, 1e-3, 1e-4])


def ideal(law):
    """A sample without sampling error, padded as the model pads it."""
    return np.append(law.ppf((np.arange(4000) + 0.5) / 4000), np.full(96, np.inf))


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("channels", [1, 5, 100])
def test_limits_of_gaussian_noise(channels, bounded):
    law = stats.chi(channels)
    assert_allclose(limits(ideal(law), 4000, 1.0, RATES, bounded=bounded), law.isf(RATES), 0.06)


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(0.5), stats.pareto(4)])
def test_limits_of_heavy_tails_keep_the_rate(law):
    ratios = law.sf(limits(ideal(law), 4000, 1.0, RATES, bounded=False)) / RATES
    assert_allclose(ratios[:2], 1, rtol=0.1)
    assert np.abs(np.log(ratios)).max() < np.log(3)


def test_independent_share_of_an_autoregression():
    series = 50 + signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=20_000))
    assert_allclose(jax.jit(_tail.independent_share)(series, series > 0), 0.4 / 1.6, rtol=0.05)


def test_gross_rows_lie_beyond_gaussian_noise():
    ordered = ideal(stats.chi(5))
    ordered[3960:4000] = 1000
    gross = jax.jit(_tail.gross_beyond)(ordered, 4000)
    assert stats.chi(5).isf(1e-6) < gross < 20
