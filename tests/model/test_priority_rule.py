"""The rule behind warning and critical, against a plain loop in float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shelljax.api.events import steps
from shelljax.core._loops import platform
from shelljax.model import priorities


def plain(bands, restarts):
    average, passed, each = np.zeros(bands.shape[1]), np.zeros(bands.shape[1]), []
    for row, restart in zip(bands, restarts, strict=True):
        average = 0 * average if restart else average
        average += np.nan_to_num((np.log1p(np.minimum(row, 80)) - average) / 5)
        size = np.expm1(average)[:, None]
        passed = np.clip(passed, (size > [20, 40]).sum(axis=1), (size > [10, 20]).sum(axis=1))
        each.append(passed.max())
    return average, passed, each


@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_both_forms_follow_the_rule(form):
    rng = np.random.default_rng(0)
    bands = np.exp(np.repeat(rng.uniform(0, 5, (20, 2)), 20, axis=0) + rng.normal(size=(400, 2)))
    restarts = rng.random(400) < 0.01
    bands[(rng.random(bands.shape) < 0.05) | restarts[:, None]] = np.nan
    with platform(form):
        start = np.zeros(2, np.float32), np.zeros(2, np.int8)
        size, passed, most, *_ = jax.jit(priorities.follow)(*start, np.float32(bands), restarts)
    expected = plain(bands, restarts)
    assert set(expected[2]) == {0, 1, 2}
    assert_allclose(size, expected[0], rtol=1e-5)
    assert_array_equal(passed, expected[1])
    assert_array_equal(most, expected[2])


def test_steps_are_found_alike_in_long_and_short_batches():
    values = 3 + np.random.default_rng(0).normal(size=5000) * 0.8
    values[1500:] += 5
    values[3500:3560] -= 16
    may = np.ones(5000, bool)
    whole, found = steps.scan(steps.start(values[0]), values, may)
    memory, parts = steps.start(values[0]), []
    for rows in np.array_split(np.arange(5000), 1300):
        memory, part = steps.scan(memory, values[rows], may[rows])
        parts.append(part)
    assert (np.flatnonzero(found) // 20 * 20).tolist() == [1500, 3500]
    assert_array_equal(np.concatenate(parts), found)
    assert_allclose(memory, whole, rtol=1e-9)
