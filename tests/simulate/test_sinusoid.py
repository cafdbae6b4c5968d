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


def test_a_lagging_channel_settles_exponentially_while_the_conditions_dwell():
    run = machine(100, 3, dwell=40, lag=[0, 5, 30])
    assert_array_equal(run.conditions, machine(3).conditions.repeat(40, axis=0)[:100])
    before, after = run.manifold(run.conditions[[0, 40]])
    assert_allclose(run.truth[:40], np.tile(before, (40, 1)))
    left = np.exp(-np.arange(1, 41)[:, None] / [1e-9, 5, 30])
    assert_allclose(run.truth[40:80], after + (before - after) * left)
    plain = machine(100, 3)
    assert_allclose(run.responses - run.truth, plain.responses - plain.truth, atol=1e-12)


def test_a_season_is_one_sinusoid_a_year_and_belongs_to_the_machine():
    def swing(**options):
        run = machine(600, 3, noise=[1, 2, 3], season=[0, 4, 1], year=200, **options)
        return run.truth - run.manifold(run.conditions)

    amplitudes = np.zeros((301, 3))
    amplitudes[3] = 0, 8, 3
    assert_allclose(np.abs(np.fft.rfft(swing(), axis=0)) / 300, amplitudes, atol=1e-9)
    assert_allclose(swing(seed=1), swing(), atol=1e-9)
    assert not np.allclose(swing(unit=1), swing(), atol=0.5)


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
    "option",
    [
        {"channels": 0},
        {"noise": -1},
        {"autocorrelation": 2},
        {"seed": 0.5},
        {"dwell": 0},
        {"lag": -1},
        {"season": [1, 2]},
        {"year": 0},
    ],
)
def test_bad_options(option):
    with pytest.raises(InputError, match=next(iter(option))):
        machine(10, **option)
