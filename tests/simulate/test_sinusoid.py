import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from shelljax.errors import InputError
from shelljax.simulate import machine


@pytest.mark.parametrize("rho", [-0.5, 0.99])
def test_autocorrelated_noise_is_the_stationary_recursion(rho):
    white, red = machine(500), machine(500, autocorrelation=rho)
    shocks = white.responses - white.truth
    shocks[1:] *= np.sqrt(1 - rho**2)
    assert_allclose(red.responses - red.truth, lfilter([1], [1, -rho], shocks, axis=0), atol=1e-12)


def test_irrelevant_conditions_come_last_and_change_nothing():
    plain, padded = machine(50, conditions=2), machine(50, conditions=2, irrelevant=3)
    assert padded.conditions.shape == (50, 5)
    assert_array_equal(padded.conditions[:, :2], plain.conditions)
    assert_allclose(padded.responses, plain.responses)


def test_without_conditions_the_manifold_is_a_point():
    run = machine(20, conditions=0)
    assert run.conditions.shape == (20, 0)
    assert not np.ptp(run.truth, axis=0).any()


def test_each_channel_turns_about_three_radians():
    left, middle, right = machine(1, 50).manifold([0.4, 0.5, 0.6])
    assert_allclose(np.arccos((left + right) / (2 * middle)) / 0.1, 3, atol=0.5)


@pytest.mark.parametrize(
    "option", [{"channels": 0}, {"noise": -1}, {"autocorrelation": 2}, {"seed": 0.5}]
)
def test_bad_options(option):
    with pytest.raises(InputError, match=next(iter(option))):
        machine(10, **option)
