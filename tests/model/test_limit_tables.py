"""The tables' shortcuts, against counting row by row."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shelljax.core import _reductions
from shelljax.model.limits import tables

TABLE = np.linspace(0, 5.4, tables.POINTS, dtype=np.float32)


@pytest.mark.parametrize("gap", [1, 2, 7, 20, 10**6])
def test_spells_are_counted_at_every_limit(gap):
    rng = np.random.default_rng(gap)
    sizes, keep = np.float32(rng.exponential(0.7, 900)), rng.random(900) < 0.8
    rates = np.float32(tables.table_rates())
    found = jax.jit(tables._event_rates)(sizes, keep, TABLE, rates, gap)
    over = [np.flatnonzero(sizes[keep] > limit) for limit in TABLE]
    spells = np.array([(np.diff(rows, prepend=-(10**7)) > gap).sum() for rows in over])
    counted = np.flatnonzero(spells >= min(5, spells.max())).max() + 1
    falling = np.maximum.accumulate(spells[:counted][::-1])[::-1] * 0.999 ** np.arange(counted)
    assert_allclose(found[:counted] * keep.sum(), falling, rtol=1e-4)


def test_one_sort_serves_every_fold():
    rng = np.random.default_rng(0)
    sizes, keep, fold = (
        np.float32(rng.exponential(size=99)),
        rng.random(99) < 0.8,
        np.arange(99) % 5,
    )
    ordered, tags = _reductions.sort_tagged(sizes, keep, fold)
    expected = np.sort(sizes[keep & (fold != 3)])
    expected = np.pad(expected, (0, 99 - len(expected)), constant_values=np.inf)
    assert_allclose(_reductions.packed(ordered, tags != 3), expected, rtol=2**-20)
    passed = jax.jit(tables._passed)(sizes, TABLE[None], 0 * fold)
    assert_array_equal(tables.rows_over(passed, keep), (sizes[keep, None] > TABLE).sum(axis=0))
