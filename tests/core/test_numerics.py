import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from shelljax.core import _loops, _numerics, _reductions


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
    ordered = jax.jit(_reductions.sort_kept)(values, values > -1)
    got = jax.jit(_numerics.quantiles)(ordered, np.sum(values > -1), shares)
    assert_allclose(got, np.quantile(values[values > -1], shares), rtol=1e-5)


def test_row_sums_and_their_gradients():
    rows = np.random.default_rng(0).normal(size=(3, 70))
    rows[0] = 0

    @jax.jit
    def sums(rows):
        (total,), (most,) = _reductions.row_sums((rows**2,), (rows**2,))
        return _reductions.row_sum(rows), total, most

    with jax.enable_x64():
        assert_allclose(sums(rows), [rows.sum(1), (rows**2).sum(1), (rows**2).max(1)])
        check_grads(sums, (rows,), 1, atol=1e-3)


def test_a_cond_on_any_asset_stays_a_branch_under_vmap():
    def choose(flag):
        return jax.lax.cond(_loops.for_any_asset(flag), lambda: 1, lambda: 0)

    flags = np.array([[False, False], [False, True]])
    assert jax.vmap(choose)(flags[0]).tolist() == [0, 0]
    assert jax.vmap(jax.vmap(choose))(flags).tolist() == [[1, 1], [1, 1]]
    assert "cond[" in str(jax.make_jaxpr(jax.vmap(choose))(flags[0]))


def test_a_batch_of_systems_is_solved_and_has_gradients():
    rng = np.random.default_rng(0)
    roots, right = rng.normal(size=(3, 4, 4)), rng.normal(size=(3, 4, 2))

    @jax.jit
    @jax.vmap
    def solved(root, right):
        return _numerics.solve(root @ root.T + jnp.eye(4), right)

    with jax.enable_x64():
        expected = np.linalg.solve(roots @ roots.swapaxes(1, 2) + np.eye(4), right)
        assert_allclose(solved(roots, right), expected, atol=1e-12)
        check_grads(solved, (roots, right), 1)


@pytest.mark.parametrize("rows", [1, 127, 128, 129, 1000])
@pytest.mark.parametrize("share", [0, 0.7, 1])
def test_packing_keeps_the_order_across_blocks(rows, share):
    rng = np.random.default_rng(rows)
    values, keep = rng.normal(size=rows).astype(np.float32), rng.random(rows) < share
    expected = np.append(values[keep], np.full((~keep).sum(), np.inf))
    assert (jax.jit(_reductions.packed)(values, keep) == expected).all()
