"""The parallel forms that accelerators take give what the CPU's loops give."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shelljax.core import _assignment, alarm, clusterer
from shelljax.core._assignment import plain
from shelljax.core._loops import platform
from shelljax.model.preprocess import activity as _activity

ROWS = 300


def both(function, *arguments):
    """The results of the CPU's forms, and of the accelerators'."""
    results = []
    for name in ("cpu", "gpu"):
        with platform(name):
            results.append(jax.device_get(jax.jit(function)(*arguments)))
    return results


def same(found, tolerance=0):
    jax.tree.map(
        lambda a, b: assert_allclose(np.float64(a), np.float64(b), tolerance, tolerance), *found
    )


def in_two_parts(scan, state, *rows):
    """The second part starts from a state that is in use."""
    parts = jax.tree.map(lambda leaf: leaf.reshape(2, -1, *leaf.shape[1:]), rows)
    return jax.lax.scan(
        lambda state, part: (lambda after, info: (after, (after, info)))(*scan(state, *part)),
        state,
        parts,
    )[1]


def alarms(config, *rows):
    return in_two_parts(lambda *given: alarm.scan(config, *given), alarm.init(config), *rows)


@pytest.mark.parametrize("seed", range(40))
def test_alarms(seed):
    rng = np.random.default_rng(seed)
    window = rng.integers(1, 33 if seed % 2 else 4)
    config = alarm.Config(rng.integers(1, min(window, 4) + 1), window, *rng.integers(1, 8, 2))
    severity = np.exp(rng.normal(-rng.uniform(0, 2), 1, ROWS)).round(1)
    severity[rng.random(ROWS) < 0.2] = np.nan
    same(both(alarms, config, severity, rng.random(ROWS) < 0.03))


def activity(*rows):
    return in_two_parts(_activity.scan, _activity.init(), *rows)


@pytest.mark.parametrize("seed", range(5))
def test_activity(seed):
    rng = np.random.default_rng(seed)
    responses = np.cumsum(rng.random((ROWS, 2)) < 0.1, axis=0, dtype=np.float32)
    same(both(activity, responses, *(rng.random(ROWS) < share for share in (0.8, 0.9, 0.03))))


def clusters(config, rows):
    states, infos = in_two_parts(
        lambda *given: clusterer.scan(config, *given), clusterer.init(config), rows
    )
    labels = clusterer.labels(config, jax.tree.map(jnp.ravel, infos))
    return states._replace(clearance=None), infos, labels


@pytest.mark.parametrize("seed", range(6))
def test_the_clusterer_decides_as_it_does_row_by_row(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(2200, 3))
    rows = np.cumsum(rows, axis=0) if seed % 2 else rows
    rows[rng.random(len(rows)) < 0.05, 2] = np.nan
    config = clusterer.Config(
        12, (True, True, False), cdist=[1.5, 0.5, 3.0][seed % 3], in_use=7 + seed
    )
    with jax.enable_x64():
        found = both(clusters, config, rows)
    assert (found[0][1].fused_into >= 0).any()
    assert_array_equal(found[0][2], found[1][2])
    same(found, 1e-9)


def streams(kind, rng):
    """Rows that fuse often, whose ranges keep growing, that repeat, or that never differ."""
    rows = rng.normal(size=(600, 2))
    if kind == "ties":
        return rng.integers(0, 2, (600, 2)) * 2.0 ** rng.integers(0, 4, (600, 1))
    return {"scattered": rows, "walk": np.cumsum(rows, axis=0), "constant": 0 * rows + 7}[kind]


@pytest.mark.parametrize("kind", ["scattered", "walk", "ties", "constant"])
@pytest.mark.parametrize("form", [_assignment.cpu, _assignment.parallel])
def test_the_fast_forms_take_the_plain_rules_decisions(form, kind):
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        empty = jnp.zeros((2, 40)), jnp.zeros(40, "i4"), jnp.zeros(40), jnp.zeros(2)
        start = _assignment.Sketch(*empty, jnp.full(2, np.inf), jnp.full(2, -np.inf), np.int32(0))
        for slots, cdist, normalize in [(40, 1.5, True), (33, 0.3, True), (3, 1.1, False)]:
            rules = _assignment.Rules(np.int32(slots), cdist, np.array([1, 0.7]), normalize)
            given = rules, start, streams(kind, rng), rng.random(600) < 0.9
            found = [jax.jit(one.decide)(*given) for one in (form, plain)]
            same([(sketch._replace(clearance=None), made) for sketch, made in found], 1e-9)


def test_a_near_tie_goes_to_the_nearer_cluster():
    config = clusterer.Config(64, (True,), normalize=False, cdist=100.0, in_use=2)
    # The last row's squared distances differ only in the six bits that could hold a slot's number.
    rows = np.array([[0.0], [2.4], [0.25], [-0.25], [1.2000002]], np.float32)
    for _, infos in both(partial(clusterer.scan, config), clusterer.init(config), rows):
        assert (infos.cluster[-1], infos.searched[-1]) == (1, False)
