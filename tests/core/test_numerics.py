import jax
import jax.numpy as jnp
import numpy as np
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from shelljax.core import _numerics


def test_eigh_gradient():
    @jax.jit
    def exponential(matrix):
        values, vectors = _numerics.eigh(matrix)
        return vectors * jnp.exp(values)[None] @ vectors.T

    with jax.enable_x64():
        check_grads(exponential, (np.random.default_rng(0).normal(size=(4, 4)),), 1)


def test_eigh_gradient_at_repeated_eigenvalues():
    def trace(matrix):
        values, vectors = _numerics.eigh(matrix)
        return values.sum() + jnp.sum(vectors**2)

    assert_allclose(jax.jit(jax.grad(trace))(np.diag([1.0, 1.0, 2.0])), np.eye(3), atol=1e-6)


def test_quantiles_of_the_kept_values():
    values, shares = np.random.default_rng(0).normal(size=50), np.array([0, 0.31, 0.5, 1])
    ordered = jax.jit(_numerics.sort_kept)(values, values > 0)
    got = jax.jit(_numerics.quantiles)(ordered, np.sum(values > 0), shares)
    assert_allclose(got, np.quantile(values[values > 0], shares), rtol=1e-5)
