import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from shelljax.core import _process, kriging

SCALES, SIGNAL, NOISE = np.array([0.6, 1.1]), np.array([2.0, 0.05]), np.array([[0.3, 0.02]])
POINTS = np.array([[0.5, 0.5], [0.1, 0.8], [0.9, 0.2], [1.5, -0.5], [4.0, 3.0], [0.3, 0.3]])


@jax.jit
def krige(points, *clusters):
    manifold = kriging.fit(*clusters)
    mean, variance = kriging.predict_channels(manifold, points)
    return mean, variance, kriging.predict(manifold, points)[1], manifold.length_scales


def krige64(*arguments):
    with jax.enable_x64():
        return jax.device_get(krige(*arguments))


@pytest.fixture(scope="module", params=[(_process.JITTER, 0.02), (1e-12, 1e-4)], ids=str)
def solver(request):
    """Kriging in float64 and its tolerance: as shipped, and exact without the float32 jitter."""
    jitter, tolerance = request.param
    compiled = jax.jit(lambda *arguments: krige.__wrapped__(*arguments))

    def solve(*clusters):
        with pytest.MonkeyPatch.context() as patch, jax.enable_x64():
            for module in (kriging, _process):
                patch.setattr(module, "JITTER", jitter)
            return jax.device_get(compiled(POINTS, *clusters, SCALES, SIGNAL))

    return solve, tolerance


def clusters():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(24, 2))
    y = np.column_stack([np.sin(4 * x[:, 0]) + x[:, 1], 3 + 0.2 * x.prod(axis=1)])
    return x, y + 0.02 * rng.normal(size=y.shape), rng.integers(1, 40, 24)


def assert_agrees_with_sklearn(got, x, y, population, tolerance):
    for n, signal in enumerate(SIGNAL):
        drift = kriging.DRIFT * kernels.DotProduct(0, "fixed")
        kernel = signal * (kernels.Matern(nu=2.5) + drift) + 1e6
        process = GaussianProcessRegressor(kernel, alpha=NOISE[0, n] / population, optimizer=None)
        mean, std = process.fit(x / SCALES, y[:, n]).predict(POINTS / SCALES, return_std=True)
        assert np.abs((got[0][:, n] - mean) / std).max() < tolerance
        assert_allclose(got[1][:, n], std**2, rtol=tolerance)


def test_agrees_with_sklearn(solver):
    solve, tolerance = solver
    x, y, population = clusters()
    got = solve(x, y, NOISE, population)
    assert_agrees_with_sklearn(got, x, y, population, tolerance)
    assert_allclose(got[2] ** 2, got[1].sum(axis=1))


def test_agrees_with_pykrige(solver):
    pykrige = pytest.importorskip("pykrige")
    solve, tolerance = solver
    x, y, _ = clusters()
    mean, variance, *_ = solve(x, y, NOISE, np.full(24, 10))

    def variogram(parameters, h):
        (signal, nugget), s = parameters, 5**0.5 * h
        return nugget + signal * (1 - (1 + s + s**2 / 3) * np.exp(-s) + kriging.DRIFT * h**2 / 2)

    for n, nugget in enumerate(NOISE[0] / 10):
        model = pykrige.OrdinaryKriging(
            *(x / SCALES).T, y[:, n], "custom", [SIGNAL[n], nugget], variogram
        )
        expected, spread = model.execute("points", *(POINTS / SCALES).T)
        assert np.abs((mean[:, n] - expected) / np.sqrt(spread - nugget)).max() < tolerance
        assert_allclose(variance[:, n], spread - nugget, rtol=tolerance)


def test_coincident_centroids_and_empty_clusters(solver):
    solve, tolerance = solver
    x, y, population = clusters()
    x[1:4] = x[0]
    x[20:], y[20:], population[20:] = np.nan, np.nan, 0
    got = solve(x, y, NOISE, population)
    assert_agrees_with_sklearn(got, x[:20], y[:20], population[:20], tolerance)


def test_without_conditions_the_manifold_is_the_mean():
    x, y, population = clusters()
    mean, variance, *_ = krige(POINTS[:, :0], x[:, :0], y, NOISE, population)
    assert_allclose(mean[0], np.average(y, axis=0, weights=population), rtol=1e-5)
    assert_allclose(variance[:1], NOISE / population.sum(), rtol=1e-3)


def test_length_scales_find_an_irrelevant_condition():
    x, _, population = clusters()
    y = np.column_stack([np.sin(7 * x[:, 0]), np.cos(5 * x[:, 0])])
    mean, _, _, scales = krige(POINTS, x, y, np.full((1, 2), 1e-3), population)
    assert scales[1] > 10 * scales[0]
    assert_allclose(mean[:3, 0], np.sin(7 * POINTS[:3, 0]), atol=0.03)


def test_length_scales_find_detail_on_top_of_a_smooth_manifold():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(200, 2))
    y = 5 * x[:, 1:] + 0.2 * np.sin(25 * x[:, :1]) * np.sin(20 * x[:, 1:])
    noisy = y + 0.1 * rng.normal(size=y.shape)
    mean, *_ = krige(x, x, noisy, np.full((1, 1), 0.01), np.ones(200))
    # A plane, which the smooth maximum of the likelihood gives, misses by 0.1.
    assert np.std(mean - y) < 0.07


def test_noisy_channels_do_not_shorten_the_scale_of_clean_smooth_ones():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 44)[:, None]
    smooth = 300 * np.sin(x + rng.uniform(size=30))
    # These clusters differ by more than their stated noise, as under a slow drift.
    y = np.hstack([smooth, 4 * rng.normal(size=(44, 2)), np.zeros((44, 60))]) + rng.normal(
        size=(44, 92)
    )
    assert krige(x, x, y, np.ones((1, 92)), np.ones(44))[3] > 0.3


def test_float32_holds_on_tight_regimes():
    rng = np.random.default_rng(1)
    regimes = rng.uniform(size=(6, 2))
    x = np.repeat(regimes, 4, axis=0) + 1e-4 * rng.normal(size=(24, 2))
    points = regimes + 1e-4 * rng.normal(size=(6, 2))
    sigma, population = np.array([[3e-4, 1e-4]]), np.full(24, 50)

    def truth(x):
        return np.column_stack([np.sin(4 * x[:, 0]) + x[:, 1], np.cos(3 * x.sum(axis=1))])

    y = truth(x) + sigma / 50**0.5 * rng.normal(size=(24, 2))
    assert (y.var(axis=0) / sigma**2).min() > 1e6
    single, double = (run(points, x, y, sigma**2, population) for run in (krige, krige64))
    # What the monitor divides by is the root of the noise's and the manifold's variance.
    width = np.sqrt(sigma**2 + double[1])
    # The smallest eigenvalues are the jitter, give or take the unit roundoff, and their
    # eigenvectors carry the spread inside a regime. So that share of the spread is in doubt.
    inside = np.ptp(y.reshape(6, 4, 2), axis=1).max(axis=0)
    rounding = 2**-24 / _process.JITTER * inside
    assert (np.abs(single[0] - double[0]) < rounding).all()
    assert (rounding < 0.4 * width).all()
    assert_allclose(np.sqrt(sigma**2 + single[1]), width, rtol=0.1)
    # The jitter hides the slope inside so tight a regime, so that much error remains.
    assert np.abs(single[0] - truth(points)).max() < inside.max()


def test_gradients():
    x, y, population = clusters()

    @jax.jit
    def predicted(points, x, y, scales):
        return krige(points, x, y, NOISE, population[:8], scales)[:2]

    with jax.enable_x64():
        check_grads(predicted, (POINTS, x[:8], y[:8], SCALES), 1, ["rev"], 1e-4, 1e-4, 1e-6)
