import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from shelljax.core import shell

chi, sphere = jax.jit(shell.chi), jax.jit(shell.sphere)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-6), (np.float64, 1e-8)])
def test_chi_agrees_with_scipy(dtype, tolerance):
    freedom = np.array([1, 2, 3, 4, 10, 50, 1000, 100_000])
    # SciPy's closed form for the variance cancels at large N, so its density is integrated.
    variance = []
    for law in map(stats.chi, freedom):
        grid, weights = np.polynomial.legendre.leggauss(80)
        low, high = max(law.mean() - 9, 0), law.mean() + 9
        grid = low + (grid + 1) * (high - low) / 2
        variance.append(np.average((grid - law.mean()) ** 2, weights=weights * law.pdf(grid)))
    with jax.enable_x64(dtype is np.float64):
        got = chi((freedom + 3).astype(dtype), 3, 2.0)
    assert got.radius.dtype == dtype
    assert_allclose(got.radius, 2 * stats.chi.mean(freedom), rtol=tolerance)
    assert_allclose(got.half_thickness, 2 * np.sqrt(variance), rtol=tolerance)


def test_sphere():
    rows = 5 + 0.3 * noise(4000, 30)
    centre, got = sphere(rows)
    distances = np.linalg.norm(rows - rows.mean(axis=0), axis=1)
    assert_allclose(centre, rows.mean(axis=0), rtol=1e-5)
    assert_allclose(got, (distances.mean(), distances.std()), rtol=1e-5)
    assert_allclose(got, chi(30, 0, 0.3), rtol=0.03)


def test_a_new_row_lies_further_out():
    rows = noise(2000, 6, 100)
    centres, inside = jax.vmap(sphere)(rows[:, :5])
    new = np.linalg.norm(rows[:, 5] - centres, axis=1).mean()
    assert_allclose(np.mean(shell.for_new_row(inside, 5).radius), new, rtol=0.005)


def test_around_a_manifold():
    rows = noise(4000, 30)
    nearest = np.where(np.arange(30) < 10, rows, 0)
    distances = np.linalg.norm(rows[:, 10:], axis=1)
    assert_allclose(jax.jit(shell.around)(rows, nearest), (distances.mean(), distances.std()), 1e-5)


def test_only_kept_distances_count():
    distances = np.array([1, np.nan, 3])
    assert_allclose(jax.jit(shell.of_distances)(distances, np.isfinite(distances)), (2, 1))


def test_printed_radius_is_only_a_limit():
    simulated = np.linalg.norm(noise(200_000, 14 - 10), axis=1).mean()
    assert round(simulated, 2) == 1.88
    assert shell.large_n(14, 10).radius == 2
    assert_allclose(chi(14, 10).radius, simulated, rtol=0.003)
    assert_allclose(shell.large_n(10_010, 10, 3.0), chi(10_010, 10, 3.0), rtol=1e-4)


def test_printed_variance_grows_with_the_conditions():
    simulated = np.linalg.norm(noise(40_000, 100 - 50), axis=1).var()
    printed = 100 / (2 * (100 - 50))
    assert (round(simulated, 1), printed) == (0.5, 1)
    for ours in (chi(100, 50), shell.large_n(100, 50)):
        assert_allclose(ours.half_thickness**2, simulated, rtol=0.02)


def test_pair_distance():
    a, b = noise(2, 2000, 400)
    radius = np.linalg.norm(a[:, 100:], axis=1).mean()
    simulated = np.linalg.norm(a - b, axis=1).mean()
    assert_allclose(shell.pair_distance(radius, 400, 100), simulated, rtol=0.003)


def test_likelihood():
    distances, at = np.linspace(0, 9, 7), shell.Shell(5.0, 0.3)
    expected = stats.norm.logpdf(distances, 5, 0.5)
    assert_allclose(jax.jit(shell.log_likelihood)(at, distances, 0.4), expected, rtol=1e-5)
    assert_allclose(jax.jit(shell.score)(at, distances, 0.4), (distances - 5) / 0.5, rtol=1e-5)


def test_quadrature_overstates_the_thickness():
    rows = noise(4100, 1000)
    error = rows[:100].mean(axis=0)
    got = jax.jit(shell.around)(rows[100:], error[None])
    assumed = 1 / shell.score(shell.Shell(0.0, chi(1000).half_thickness), 1.0, (1000 / 100) ** 0.5)
    assert (round(float(got.half_thickness), 1), round(float(assumed), 1)) == (0.7, 3.2)
    assert_allclose(got.radius, np.hypot(chi(1000).radius, np.linalg.norm(error)), rtol=1e-3)
