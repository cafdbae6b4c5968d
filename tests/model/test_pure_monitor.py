from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from scipy import optimize, stats

import shelljax as sj
from shelljax import simulate
from shelljax.core import _noise
from shelljax.model import monitor
from tests.rounding import ROUNDING

RUN = simulate.machine(300).with_fault(simulate.Fault(280, 8, [1]))
X, Y = jnp.asarray(RUN.conditions[256:]), jnp.asarray(RUN.responses[256:]).at[3, 2].set(jnp.nan)


@pytest.fixture(scope="module")
def model():
    return jax.jit(monitor.fit)(monitor.Config(), RUN.conditions[:256], RUN.responses[:256])


def test_scan_equals_repeated_step(model):
    final, infos = jax.jit(monitor.scan)(model, monitor.init(model), X, Y)
    state, step, stepped = monitor.init(model), jax.jit(monitor.step), []
    for x, y in zip(X, Y, strict=True):
        state, info = step(model, state, x, y)
        stepped.append(info)
    chex.assert_trees_all_close(
        jax.tree.map(lambda *v: np.stack(v), *stepped), infos, rtol=ROUNDING, atol=ROUNDING
    )
    chex.assert_trees_all_close(state, final, rtol=ROUNDING, atol=1e-4)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, monitor.init(model))
    assert infos.alarm[24:].all()


def test_a_new_rate_compiles_nothing(model):
    traces = []

    @jax.jit
    def limit(model):
        traces.append(1)
        return monitor.limits(model)[0]

    low, high = (
        limit(model._replace(config=replace(model.config, false_alarm_rate=jnp.float32(r))))
        for r in (0.1, 1e-5)
    )
    assert low < high
    assert len(traces) == 1


def test_fit_and_scan_trace_under_a_users_shard_map():
    def both(x, y):
        model = monitor.fit(monitor.Config(), x, y)
        return monitor.scan(model, monitor.init(model), x, y)[1].score

    mesh, split = Mesh(np.array(jax.devices()), ("assets",)), PartitionSpec("assets")
    sharded = jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=split, out_specs=split)
    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(sharded, jnp.zeros((2, 64, 1)), jnp.zeros((2, 64, 3))).shape == (
            2,
            64,
        )


def test_noise_is_local_only_where_it_varies():
    rng = np.random.default_rng(0)
    position = np.linspace(0, 1, 20)
    variance = np.stack([np.ones(20), np.where(position > 0.5, 9.0, 1.0)], axis=1)
    squares = variance * rng.chisquare(40, (5, 20, 2))
    apart = jnp.asarray((position[:, None] - position) ** 2)
    table = _noise.fit(
        jnp.asarray(squares), jnp.full(squares.shape, 40.0), apart * 19**2, jnp.zeros(2)
    )[-1]
    np.testing.assert_allclose(table[:, 0], 1, rtol=0.06)
    np.testing.assert_allclose(table[np.array([2, 17]), 1], [(1 + 5) / 2, (9 + 5) / 2], rtol=0.15)


@pytest.mark.parametrize("channels", [14, 100, 1000])
def test_synthetic_truth(channels):
    run = simulate.machine(8000 + 40_960, channels, 2)
    history, test = run[:8000], run[8000:]
    fitted = sj.Monitor(clusters=64).fit(history.conditions, history.responses)
    assert 0.5e-3 < fitted.score(test.conditions, test.responses).alarm.mean() < 2e-3
    limit = stats.chi2.isf(1e-3, channels)
    size = optimize.brentq(lambda s: stats.ncx2.sf(limit, channels, s**2) - 0.8, 1, 100)
    faults = np.random.default_rng(0).normal(size=(4096, channels))
    faults *= 0.1 * size / np.linalg.norm(faults, axis=1, keepdims=True)
    result = fitted.score(test.conditions[:4096], test.responses[:4096] + faults)
    assert np.mean(result.score > result.limit) > 0.7

    # Six standard deviations on one channel, which the norm alone finds in 1 % of rows at N=1000.
    spiked = test.responses[:4096] + 0.6 * (np.arange(channels) == 3)
    result = fitted.score(test.conditions[:4096], spiked)
    assert np.mean(result.score > result.limit) > 0.5


def test_models_and_states_can_be_mapped_in_batches():
    def start(rows):
        model = monitor.fit(monitor.Config(), *rows)
        return model, monitor.init(model)

    rows = np.zeros((4, 64, 1), np.float32), np.zeros((4, 64, 3), np.float32)
    model, state = jax.eval_shape(lambda rows: jax.lax.map(start, rows, batch_size=2), rows)
    assert model.summary.ok.shape == state.alarm.alarm.shape == (4,)
