import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from shelljax import InputError
from shelljax.core import _kernels, _process, kriging

RATIONAL = kriging.Kernel("rational", lambda r: 3 * (1 + r**2 / 3) ** -1.5)
PAIRS = {
    "matern32": ("matern32", kernels.Matern(nu=1.5)),
    "matern52": ("matern52", kernels.Matern(nu=2.5)),
    "squared_exponential": ("squared_exponential", kernels.RBF()),
    "rational": (RATIONAL, kernels.RationalQuadratic(alpha=1.5)),
    "exponential": (kriging.Kernel("exponential", lambda r: jnp.exp(-r)), kernels.Matern(nu=0.5)),
}
RNG = np.random.default_rng(0)
X, POINTS = RNG.uniform(size=(24, 2)), RNG.uniform(-0.5, 1.5, (16, 2))
Y, ROWS = np.sin(4 * X[:, :1]) + X[:, 1:], RNG.integers(1, 30, 24)
SCALES = np.array([0.4, 0.9])


@pytest.mark.parametrize("name", PAIRS)
def test_each_kernel_agrees_with_sklearn(name, monkeypatch):
    ours, theirs = PAIRS[name]

    def predict(*given):
        return kriging.predict(kriging.fit(*given, kernel=ours), POINTS)

    for module in (kriging, _process):
        monkeypatch.setattr(module, "JITTER", 1e-12)
    with jax.enable_x64():
        given = X, Y, np.full((1, 1), 0.05), ROWS, SCALES, np.array([2.0])
        mean, sigma_m = jax.device_get(jax.jit(predict)(*given))
    # A constant of variance 1e6 stands for an unknown one to a part in that many.
    kernel = 2.0 * (theirs + kriging.DRIFT * kernels.DotProduct(0, "fixed")) + 1e6
    process = GaussianProcessRegressor(kernel, alpha=0.05 / ROWS, optimizer=None)
    expected, std = process.fit(X / SCALES, Y[:, 0]).predict(POINTS / SCALES, return_std=True)
    assert np.abs((mean[:, 0] - expected) / std).max() < 1e-4
    assert_allclose(sigma_m, std, rtol=1e-4)


@pytest.mark.parametrize("name", ["matern32", "matern52", "squared_exponential"])
def test_built_in_variograms_keep_their_digits_at_short_range(name):
    r = np.geomspace(1e-4, 10, 200)
    got = _kernels.variogram(kriging.Kernel(name), jnp.asarray(r**2, jnp.float32))
    # Where the series hands over, the closed form takes 0.04 from 1, and so loses a factor of 25.
    assert_allclose(got, 1 - PAIRS[name][1](r[:, None], [[0]])[:, 0], rtol=100 * 2.0**-23)


@pytest.mark.parametrize("name", ["matern32", "rational"])
def test_the_search_finds_which_condition_matters(name):
    def scales(y):
        return kriging.fit_length_scales(X, y, np.full((1, 1), 1e-3), ROWS, kernel=PAIRS[name][0])

    found = jax.jit(scales)(np.sin(6 * X[:, :1]))
    assert found[1] > 5 * found[0]


@pytest.mark.parametrize("rows", [[], [0], [1], [0, 1, 0]], ids=str)
def test_without_two_rows_sigma_m_is_infinite(rows):
    count = len(rows)
    given = X[:count], Y[:count], np.zeros((count, 1)), np.array(rows), SCALES
    mean, sigma_m = jax.jit(lambda: kriging.predict(kriging.fit(*given), POINTS))()
    assert np.isfinite(mean).all() and np.isposinf(sigma_m).all()


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"means": Y[:, 0]}, r"means must be \(clusters, channels\)"),
        ({"centroids": X[:, 0]}, r"centroids must be \(clusters, conditions\)"),
        ({"centroids": X[1:]}, "24 clusters"),
        ({"populations": ROWS[:, None]}, "24 clusters"),
        ({"dispersions": np.ones(24)}, "dispersions must be"),
        ({"length_scales": np.ones(3)}, r"length_scales must be \(2,\)"),
        ({"signal": np.ones(3)}, r"signal must be \(1,\)"),
        ({"kernel": "matern_32"}, "Did you mean 'matern32'"),
        ({"kernel": jnp.exp}, r"Kernel\(name, correlation\)"),
        ({"points": POINTS[:, :1]}, r"points must be \(rows, 2\)"),
        ({"points": POINTS[0]}, r"points must be \(rows, 2\)"),
    ],
)
def test_bad_shapes_are_refused(changed, cause):
    given = {"centroids": X, "means": Y, "dispersions": Y**2, "populations": ROWS}
    given |= {"length_scales": SCALES, "points": POINTS} | changed
    points = given.pop("points")
    with pytest.raises(InputError, match=cause):
        jax.eval_shape(lambda: kriging.predict(kriging.fit(**given), points))
