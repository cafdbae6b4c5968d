"""A baseline and limits that hold after the history, where the machine has a slow drift."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.linear_model import Ridge

import shelljax as sj
from bench.ablation import without


@pytest.fixture(autouse=True)
def _quiet():
    with warnings.catch_warnings(action="ignore", category=sj.DataWarning):
        yield


def seasonal(seed, drift, bend=0.0):
    """Half a year of a condition that follows the season, and then the other half."""
    rng, rows = np.random.default_rng(seed), 4000

    def wander(memory, count):
        noise = rng.normal(size=(rows, count))
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)

    x = np.sin(np.arange(rows) / 650 + seed)[:, None] + 0.1 * wander(0.98, 1)
    y = x * rng.normal(size=8) + bend * np.sin(6 * x + np.arange(8)) + drift * wander(0.995, 8)
    y += 0.1 * rng.normal(size=y.shape)
    return (x[:2000], y[:2000]), (x[2000:], y[2000:])


def test_a_straight_machine_is_extrapolated_about_as_well_as_by_ridge_regression():
    ratios = []
    for history, (x, y) in (seasonal(seed, 0.1) for seed in range(6)):
        ours = sj.Monitor().fit(*history).predict(x)[0]
        theirs = Ridge().fit(*history).predict(x)
        ratios.append(np.mean((y - ours) ** 2, axis=0) / np.mean((y - theirs) ** 2, axis=0))
    assert np.sqrt(np.median(ratios)) < 1.05


def test_a_real_bend_is_kept():
    (x, y), _ = seasonal(0, 0.0, bend=0.5)
    assert np.std(y - sj.Monitor().fit(x, y).predict(x)[0], axis=0).max() < 0.11


def test_the_forward_test_cuts_false_alarms_in_the_next_season():
    def share(maker):
        runs = (seasonal(seed, 0.05) for seed in range(6))
        return np.mean([maker(false_alarm_rate=0.01).fit(*a).score(*b).alarm for a, b in runs])

    assert share(sj.Monitor) < 0.9 * share(without("drift"))
