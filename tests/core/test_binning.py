import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shelljax.core import binning
from shelljax.errors import InputError


def test_agrees_with_numpy():
    rows = (np.random.default_rng(0).normal(size=(500, 3)) + np.array([0, 0, 1e4])).astype("f4")
    rows[5, 2] = np.nan
    config = binning.Config((3, 2), np.array([-1.5, -1]), np.array([1.5, 2]))
    state, info = jax.device_get(jax.jit(binning.scan)(config, binning.init(config, 3), rows))
    expected = 2 * np.digitize(rows[:, 0], [-0.5, 0.5]) + np.digitize(rows[:, 1], [0.5])
    expected[5] = -1
    assert_array_equal(info.cluster, expected)
    for k in range(6):
        members = rows[expected == k].astype(float)
        assert state.population[k] == len(members)
        assert_allclose(state.mean[k], members.mean(axis=0), rtol=1e-6, atol=1e-6)
        assert_allclose(state.variance[k], members.var(axis=0), rtol=1e-4)


def test_bad_shapes_are_named():
    config = binning.Config((2, 2), 0.0, 1.0)
    with pytest.raises(InputError, match="at least 1"):
        binning.init(binning.Config((0,), 0.0, 1.0), 2)
    with pytest.raises(InputError, match="2 conditions"):
        binning.init(config, 1)
    with pytest.raises(InputError, match="3 columns"):
        binning.scan(config, binning.init(config, 3), np.zeros((4, 1)))
