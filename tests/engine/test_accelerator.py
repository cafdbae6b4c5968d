"""Whole fits and streams in the accelerators' forms, run on the CPU."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from shelljax import simulate
from shelljax.core._loops import platform
from shelljax.engine import bootstrap, fitting, tiles
from shelljax.engine.devices import Devices
from shelljax.model import monitor
from shelljax.options import Options
from shelljax.values.batch import History
from tests import quick


def test_2048_rows_with_gaps_and_faults_get_the_cpus_verdicts():
    run = simulate.machine(4096, channels=8, conditions=3)
    x, y = np.float32(run.conditions), np.float32(run.responses)
    history, new = (x[:2048], y[:2048]), (x[2048:], y[2048:])
    for start in range(100, 2000, 200):
        new[1][start : start + 50, start % 7] += 1
    new[1][np.random.default_rng(0).random(new[1].shape) < 0.01] = np.nan
    with platform("gpu"):
        model = quick.jit(monitor.fit)(monitor.Config(), *history)
        _, info = quick.jit(monitor.scan)(model, monitor.init(model), *new)
    assert model.summary.ok
    with platform("cpu"):
        _, expected = quick.jit(monitor.scan)(model, monitor.init(model), *new)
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


def test_a_healthy_tile_sends_back_only_its_rows_verdicts(draw, monkeypatch):
    def counting(self, tree):
        sizes.extend(leaf.size for leaf in jax.tree.leaves(tree))
        return fetch(self, tree)

    x, y = (np.float32([draw(256, seed)[part] for seed in range(3)]) for part in range(2))
    sizes, fetch = [], Devices.fetch
    with platform("gpu"):
        fleet = sj.Fleet(false_alarm_rate=1e-6).fit(x, y[..., :7])
        fleet.score(x[:, :100], y[:, :100, :7])
        monkeypatch.setattr(Devices, "fetch", counting)
        assert not fleet.score(x[:, :100], y[:, :100, :7]).alarm.any()
        # A tile has 3 assets of 64 rows, and a verdict is 5 numbers.
        assert max(sizes) == 3 * 64 * 5
        assert fleet.score(x[:, :100], y[:, :100, :7] + 1).alarm.any()
        assert max(sizes) > 3 * 64 * 7


class Card:
    platform, process_index = "gpu", 0
    memory_stats = staticmethod(lambda: {"bytes_limit": 80 * 2**30})


class Rented(Devices):
    feed = fetch = staticmethod(lambda tree: tree)


def batches_of_a_fit(assets, memory=None):
    def function(stages, numbers):
        sizes.extend([] if stages.rehearsal else numbers.shape)
        return numbers

    sizes, rows = [], np.broadcast_to(0.0, (2048, 100))
    samples = [History(rows, rows, rows[:, 0], None, None)] * assets
    options = SimpleNamespace(memory=memory, clusters=Options().clusters)
    found, _ = fitting.in_batches(
        options, Rented((Card(),)), samples, lambda member, _: ((np.int32(member),), None), function
    )
    assert_array_equal(found, np.arange(assets))
    return sizes


@pytest.mark.parametrize(("memory", "calls"), [(None, 1), (1e10, 8)])
def test_batches_are_as_large_as_the_devices_memory_allows(memory, calls):
    # An asset is given 40 MB, so 10 GB hold 250, and the power of two under that is 128.
    assert batches_of_a_fit(1000, memory) == [1024 // calls] * calls


def test_any_count_of_assets_is_fitted_in_one_of_a_few_sizes():
    found = {assets: batches_of_a_fit(assets) for assets in (*range(1, 40), 128, 129, 512, 513)}
    assert {size for sizes in found.values() for size in sizes} == {1, 4, 16, 64, 256, 1024}
    assert all(len(sizes) <= 2 and sum(sizes) < 2 * assets for assets, sizes in found.items())


def large_fleet(assets=10_000):
    model = SimpleNamespace(baseline=SimpleNamespace(noise=np.broadcast_to(0, (assets, 64, 100))))
    return SimpleNamespace(
        model=model, devices=Rented((Card(),)), options=Options(), assets=range(assets)
    )


@pytest.mark.parametrize(("assets", "size"), [(1, 1), (3, 4), (20, 16), (300, 256)])
def test_a_tile_follows_the_batch_and_not_the_fleet(assets, size):
    batch = SimpleNamespace(assets=np.arange(assets), lengths=np.full(assets, 1000))
    assert tiles.shape_of(large_fleet(), batch)[:2] == (size, 1024)


@pytest.mark.parametrize(
    ("name", "rows"), [("gpu", [512, 1024, 2048, 4096]), ("cpu", [512, 1024, 2048, 3072])]
)
def test_a_ragged_fleets_bootstrap_has_a_shape_for_each_doubling(name, rows):
    lengths = np.arange(300, 3001, 3)
    with platform(name):
        jobs = list(bootstrap._jobs(large_fleet(), lengths))
    assert [shape[0] for shape in sorted({(job.rows, job.slots) for job in jobs})] == rows
    assert all(job.rows >= lengths[job.members].max() for job in jobs)
    assert_array_equal(np.concatenate([job.members for job in jobs]), np.arange(len(lengths)))
