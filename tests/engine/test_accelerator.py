"""Whole fits and streams in the accelerators' forms, run on the CPU."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from bench.counting import with_cost
from shelljax import simulate
from shelljax.core._loops import platform
from shelljax.engine import fitting, tiles
from shelljax.engine.devices import Devices
from shelljax.model import monitor
from shelljax.options import Options
from shelljax.values.batch import History
from tests import quick


def test_the_counter_sees_nested_and_open_ended_loops():
    def loops(n):
        inner = jax.jit(lambda x: jax.lax.while_loop(lambda y: y < x + n, lambda y: y + 1, x))
        return jax.lax.fori_loop(0, 3, lambda _, x: inner(x), 0)

    cost, result = with_cost(loops, 5)(5)
    assert (cost.turns, result) == (3 + 3 * 5, 15)


def test_2048_rows_take_few_loop_turns_and_get_the_cpus_verdicts():
    run = simulate.machine(4096, channels=8, conditions=3)
    x, y = np.float32(run.conditions), np.float32(run.responses)
    history, new = (x[:2048], y[:2048]), (x[2048:], y[2048:])
    for start in range(100, 2000, 200):
        new[1][start : start + 50, start % 7] += 1
    new[1][np.random.default_rng(0).random(new[1].shape) < 0.01] = np.nan
    fit = partial(monitor.fit, monitor.Config())
    cost, model = with_cost(fit, *history, compiler_options=quick.OPTIONS)(*history)
    assert 2048 / 32 < cost.turns <= 3000
    assert model.summary.ok

    given = model, monitor.init(model), *new
    cost, (_, info) = with_cost(monitor.scan, *given, compiler_options=quick.OPTIONS)(*given)
    assert 0 < cost.turns <= 600
    _, expected = quick.jit(monitor.scan)(*given)
    assert info.opens.sum() >= 10
    for name in ("status", "opens", "closes"):
        assert_array_equal(getattr(info, name), getattr(expected, name))
    assert_allclose(info.trend, expected.trend, rtol=1e-3, atol=1e-3)


def test_a_fleet_gives_the_cpus_results_and_sends_no_rows_back(draw, monkeypatch):
    x, y = (
        np.float32([draw(256, seed)[0] for seed in range(3)]),
        np.float32([draw(256, seed)[1] for seed in range(3)]),
    )
    new = y[:, :100, :7] + np.float32(np.arange(100) > 60)[:, None]
    new[0, 5, 1], new[1, 9, 2], new[2, 20, 3] = np.nan, np.inf, 3e38
    on_cpu = sj.Fleet(false_alarm_rate=0.01).fit(x, y[..., :7])
    expected = on_cpu.score(x[:, :100], new)
    with platform("gpu"):
        fleet = sj.Fleet(false_alarm_rate=0.01).fit(x, y[..., :7])
        from_host = fleet.score(x[:, :100], new)
        monkeypatch.setattr(tiles, "to_device", None)
        found = fleet.score(*jax.device_put((x[:, :100], new)))
    assert found.alarm[:, 61:].all()
    assert_array_equal(found.status, from_host.status)
    assert_allclose(found.score, from_host.score, rtol=1e-4, atol=1e-4)
    # Two fits round apart, and the search for length scales carries that on.
    assert_allclose(found.score, expected.score, rtol=0.02, atol=0.05)


@pytest.mark.parametrize(("memory", "calls"), [(None, 1), (1e10, 4)])
def test_batches_are_as_large_as_the_devices_memory_allows(memory, calls):
    class Card:
        platform, process_index = "gpu", 0
        memory_stats = staticmethod(lambda: {"bytes_limit": 80 * 2**30})

    class Rented(Devices):
        feed = fetch = staticmethod(lambda tree: tree)

    def function(stages, numbers):
        sizes.extend([] if stages.rehearsal else numbers.shape)
        return numbers

    sizes, rows = [], np.broadcast_to(0.0, (2048, 100))
    samples = [History(rows, rows, rows[:, 0], None, None)] * 1000
    options = SimpleNamespace(memory=memory, clusters=Options().clusters)
    found, _ = fitting.in_batches(
        options, Rented((Card(),)), samples, lambda member, _: ((np.int32(member),), None), function
    )
    assert_array_equal(found, np.arange(1000))
    assert sizes == [1000 // calls] * calls
