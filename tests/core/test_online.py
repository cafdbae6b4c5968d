from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shelljax import InputError, simulate
from shelljax.core import clusterer, online

CONFIG = online.Config(clusters=12, period=16)
START = online.init(CONFIG, 1, 8)
scan = jax.jit(online.scan)


def test_a_fleet_catches_the_first_row_of_a_fault():
    fault = simulate.Fault(start=500, size=8, channels=[2])
    runs = [simulate.machine(501, seed=unit, unit=unit).with_fault(fault) for unit in range(256)]
    x, y = np.array([run.conditions for run in runs]), np.array([run.responses for run in runs])
    config = online.Config()
    one = jax.vmap(online.scan, (None, None, 0, 0))
    state, info = jax.device_get(jax.jit(one)(config, online.init(config, 1, 8), x, y))
    assert info.alarm[:, -1].sum() >= 250
    # A distance in eight dimensions passes four of its deviations about twice in 10,000 rows.
    assert info.alarm[:, :-1].sum() < 1e-3 * info.ready.sum()
    assert not info.ready[:, :96].any() and info.ready[:, 200:].all()
    # From 96 rows to 500 in steps of a quarter.
    assert state.factorizations.max() <= 1 + np.log(500 / 96) / np.log(1.25)
    assert_allclose(state.shell.radius.mean(), 0.1 * 7.5**0.5, rtol=0.05)


def test_steps_and_chunks_give_what_one_scan_gives(draw):
    x, y = draw(150)
    y[[3, 77]], y[140, 2] = np.nan, 9
    last, whole = scan(CONFIG, START, x, y)
    assert whole.alarm[140] and not whole.ready[77] and np.isnan(whole.score[77])
    step = jax.jit(online.step)
    state, first = scan(CONFIG, START, x[:50], y[:50])
    infos = [first]
    for row in range(50, 100):
        state, info = step(CONFIG, state, x[row], y[row])
        infos.append(jax.tree.map(lambda leaf: leaf[None], info))
    state, info = scan(CONFIG, state, x[100:], y[100:])
    parts = jax.tree.map(lambda *leaves: np.concatenate(leaves), *infos, info)
    assert_array_equal(parts[-2:], whole[-2:])
    assert state.factorizations == last.factorizations
    # The bound of `tests.rounding` for 12 clusters and 150 rows is 6e-5, and this has ten of them.
    assert_allclose(parts.score, whole.score, atol=6e-4 * 10)


def test_the_clusters_are_those_of_the_rows_without_an_alarm(draw):
    x, y = draw(150)
    y[120:, 2] += 2
    state, info = scan(CONFIG, START, x, y)
    assert info.alarm[120:].all()
    config = clusterer.Config(12, (True,) + (False,) * 8)
    rows = np.where(np.asarray(info.alarm)[:, None], np.nan, np.hstack([x, y]))
    expected, _ = clusterer.scan(config, clusterer.init(config), rows)
    assert_array_equal(state.clusters.population, expected.population)
    assert_allclose(state.clusters.mean, expected.mean, atol=150 * 2.0**-23)


def test_new_conditions_are_not_scored_until_they_are_learned(draw):
    lazy, state = replace(CONFIG, growth=100.0), START
    state, _ = scan(CONFIG, state, *draw(150, high=0.3))
    state, _ = scan(CONFIG, state, *draw(150, seed=2, high=0.3))
    state, info = scan(lazy, state, *draw(150, seed=3, low=0.9))
    assert not info.ready[0] and info.ready[-50:].all()
    assert info.alarm.sum() <= 1


def test_rows_of_another_shape_are_refused(draw):
    x, y = draw(4)
    for rows in ((x[:, 0], y), (x, y[:, 1:]), (x[1:], y)):
        with pytest.raises(InputError, match=r"must be \(rows, 1\) and \(rows, 8\)"):
            online.scan(CONFIG, START, *rows)
