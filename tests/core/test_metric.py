import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shelljax.core import metric

whiten = jax.jit(metric.whiten)


@pytest.fixture(scope="module", params=[8, metric.DENSE_CHANNELS + 2], ids=["dense", "low rank"])
def fitted(request):
    """A metric, the covariance that it stands for, the true one, and new healthy rows."""
    channels, rng = request.param, np.random.default_rng(0)
    mixing = rng.normal(size=(2, channels))
    rows = rng.normal(size=(3200, 2)) @ mixing + 0.2 * rng.normal(size=(3200, channels))
    folds = rows[200:].reshape(3, 1000, channels)
    learned, _ = jax.jit(metric.fit)(folds, np.ones((3, 1000), bool), np.full(channels, 1e-4))
    factor, gains, rest, _ = (np.asarray(leaf, float) for leaf in learned)
    matrix = factor if channels == 8 else rest * np.eye(channels) + factor * gains @ factor.T
    true = mixing.T @ mixing + 0.04 * np.eye(channels)
    return learned, np.linalg.inv(matrix @ matrix), true, rows[:200]


def mahalanobis(row, covariance):
    seen = ~np.isnan(row)
    return np.sqrt(row[seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], row[seen]))


def test_whitening_gives_the_mahalanobis_distance(fitted):
    learned, covariance, true, rows = fitted
    distances = np.linalg.norm(whiten(learned, rows), axis=1)
    assert_allclose(distances, [mahalanobis(row, covariance) for row in rows], rtol=1e-3)
    assert_allclose(distances, [mahalanobis(row, true) for row in rows], rtol=0.08)
    assert_allclose(learned.precision, np.diag(np.linalg.inv(covariance)), rtol=1e-3)


def test_missing_cells_are_marginalized(fitted):
    learned, covariance, _, rows = fitted
    lost = np.random.default_rng(1).uniform(size=rows.shape) < np.linspace(0, 1, 200)[:, None]
    rows = np.where(lost, np.nan, rows)
    distances = np.linalg.norm(whiten(learned, rows), axis=1)
    assert_allclose(distances, [mahalanobis(row, covariance) for row in rows], 1e-3, 2e-3)


def test_blame_picks_the_faulty_channel(fitted):
    learned, _, _, rows = fitted
    faulty = np.arange(200) % 8
    rows = rows - 4 * np.eye(rows.shape[1])[faulty]
    shares = np.asarray(jax.jit(metric.blame)(learned, whiten(learned, rows)))
    assert_array_equal(shares.argmin(axis=1), faulty)
    assert_allclose(np.abs(shares).sum(axis=1), 1, rtol=1e-5)


def test_identity_drops_missing_cells_and_discounts_doubtful_ones():
    rows, trust = np.array([[3, np.nan, 4]]), np.array([[np.inf, np.inf, 1]])
    assert_allclose(whiten(metric.identity(3, np.float32), rows), [[3, 0, 4]])
    assert_allclose(whiten(metric.identity(3, np.float32), rows, trust), [[3, 0, 2]])


@pytest.mark.parametrize("channels", [3, 40])
def test_gaps_are_filled_with_their_conditional_means(channels):
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(channels, 2))
    covariance = mixing @ mixing.T + 0.05 * np.eye(channels)
    values, vectors = np.linalg.eigh(covariance)
    root = np.float32(vectors / np.sqrt(values) @ vectors.T)
    learned = metric.Metric(root, None, None, np.sum(root**2, axis=0))
    rows = rng.multivariate_normal(np.zeros(channels), covariance, 90)
    expected = rows.copy()
    for count, (row, wanted) in enumerate(zip(rows, expected, strict=True)):
        gone = rng.permutation(channels) < count % 12
        wanted[gone] = covariance[gone][:, ~gone] @ np.linalg.solve(
            covariance[~gone][:, ~gone], row[~gone]
        )
        row[gone] = np.nan
    found = np.linalg.solve(root, jax.jit(metric.whiten)(learned, rows).T).T
    np.testing.assert_allclose(found, expected, atol=2e-6 * values[-1] / values[0])
