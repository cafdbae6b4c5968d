"""Exponential averages, and each channel given the others, against plain float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from shelljax.core import _adjusted, _averages, _moments
from shelljax.core._loops import platform
from shelljax.core.metric import Metric


@pytest.mark.parametrize("rows", [2, 32, 33, 150])
@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_both_forms_of_the_averages_follow_the_recurrence(form, rows):
    rng = np.random.default_rng(0)
    start, values = rng.normal(size=(2, 3)), rng.normal(size=(rows, 3))
    kept, gain = rng.random((2, rows, 2)) * (rng.random((2, rows, 2)) > 0.1)
    expected = [start]
    for k, g, row in zip(kept, gain, values, strict=True):
        expected.append(k[:, None] * expected[-1] + np.outer(g, row))
    with platform(form):
        given = kept[..., None], gain[..., None], values[:, None]
        last, averages = jax.jit(_averages.scan)(start, *given)
    assert_allclose(averages, expected[1:], atol=1e-5)
    assert_allclose(last, expected[-1], atol=1e-5)


@pytest.mark.parametrize("rows", [7, 6000])
@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_a_clusters_sum_takes_nothing_from_other_rows(form, rows):
    rng = np.random.default_rng(0)
    values, labels = rng.standard_normal((rows, 2, 3), np.float32), rng.integers(-1, 4, rows)
    values[labels == -1], values[0], labels[0] = np.nan, np.inf, 4
    with platform(form):
        found = jax.jit(_moments.totals, static_argnums=2)(values, labels, 6)
    expected = [values[labels == label].sum(axis=0, dtype=float) for label in (0, 1, 2, 3, 5)]
    # Each of the sum's additions rounds a total of about √rows.
    assert_allclose(np.delete(found, 4, axis=0), expected, atol=2.0**-21 * rows)


def test_an_adjusted_residual_is_the_error_of_a_regression_on_the_others():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(5, 8))
    covariance = mixing @ mixing.T
    values, vectors = np.linalg.eigh(covariance)
    factor = vectors / np.sqrt(values) @ vectors.T
    metric = Metric(factor, values**-0.5, 0.0, np.diag(factor @ factor))
    rows = rng.normal(size=(20, 8)) @ mixing.T
    slope = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    deviation = np.sqrt(covariance[0, 0] - slope @ covariance[1:, 0])
    departures = _adjusted.adjust(metric, rows @ factor)
    assert_allclose(departures[:, 0], (rows[:, 0] - rows[:, 1:] @ slope) / deviation, atol=1e-4)

    rows[:, 0] += 100
    limits = np.full(5, 6.0)
    given = _adjusted.adjust(metric, rows @ factor)
    left = _adjusted.explain_away(metric, given, limits)
    assert np.abs(given[:, 1:]).max() > 6 > np.abs(left[:, 1:]).max()
    assert_allclose(left[:, 0], given[:, 0], rtol=1e-5)
