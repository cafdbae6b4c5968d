"""Work on some rows alone gives what work on all of them gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from shelljax.core._loops import platform
from shelljax.core._screening import on_rows
from shelljax.model import monitor
from tests.rounding import ROUNDING


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 1])
def test_only_the_rows_in_need_change_under_vmap_too(share):
    rng = np.random.default_rng(0)
    rows, need = rng.random((2, 700, 100), np.float32), rng.random((2, 700)) < share
    need[1, :600] = False

    def doubled(rows, need):
        return on_rows(jnp.multiply, jnp.float32(2), rows, need, rows)

    found = jax.jit(jax.vmap(doubled))(rows, need)
    assert_array_equal(found, np.where(need[..., None], 2 * rows, rows))


def test_the_short_cut_gives_the_verdicts_of_the_full_form():
    """A tile of 2,100 rows is screened, and one of 300 is not."""
    rng = np.random.default_rng(0)
    x = rng.random((4100, 1))
    y = np.sin(3 * x + np.arange(32)) + 0.1 * rng.standard_normal((4100, 32))
    y[:, 1] += 2 * y[:, 0]
    y[:, 2] = 5.0
    new = y[2000:]
    x[2100:2150] += 0.3
    new[300:900][rng.random((600, 32)) < 0.08] = np.nan
    new[1000:1200, 0] += 0.6
    new[1300, 7], new[1400:1405, 2], new[1500], new[1600:1700, 9] = 1e20, 6, np.nan, 0.25
    new[1800:1900, 11] = new[1800:1900, 11].round()
    pure = sj.Monitor().fit(x[:2000], y[:2000]).pure()
    arrays, scan = pure.arrays(x[2000:], new), jax.jit(monitor.scan)
    with platform("cpu"):
        _, whole = scan(pure.model, pure.state, *arrays)
        state, parts = pure.state, []
        for start in range(0, 2100, 300):
            state, info = scan(pure.model, state, *(one[start : start + 300] for one in arrays))
            parts.append(info)
    full = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    assert len({*np.asarray(whole.status)}) >= 4
    assert_array_equal(whole.status, full.status)
    for name in ("distance", "trend", "evidence"):
        assert_allclose(getattr(whole, name), getattr(full, name), 10 * ROUNDING, 10 * ROUNDING)
