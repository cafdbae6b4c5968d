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
from tests.rounding import ROUNDING


def test_2048_rows_with_gaps_and_faults_get_the_cpus_verdicts():
    run = simulate.machine(4096, channels=8, conditions=3)
    x, y = np.float32(run.conditions), np.float32(run.responses)
    history, new = (x[:2048], y[:2048]), (x[2048:], y[2048:])
    for start in range(100, 2000, 200):
        new[1][start : start + 50, start % 7] += 1
    new[1][np.random.default_rng(0).random(new[1].shape) < 0.01] = np.nan
    with platform("gpu"):
        model = jax.jit(monitor.fit)(monitor.Config(), *history)
        _, info = jax.jit(monitor.scan)(model, monitor.init(model), *new)
    assert model.summary.ok
    with platform("cpu"):
        _, expected = jax.jit(monitor.scan)(model, monitor.init(model), *new)
    assert info.opens.sum() >= 10
    for name in ("status", "opens", "closes"):
        assert_array_equal(getattr(info, name), getattr(expected, name))
    assert_allclose(info.trend, expected.trend, rtol=1e-3, atol=1e-3)


@pytest.fixture(scope="module")
def fleet(draw):
    """Three assets of seven channels, fitted in the accelerators' forms; and their rows."""
    x, y = (np.float32([draw(256, seed)[part] for seed in range(3)]) for part in range(2))
    with platform("gpu"):
        return sj.Fleet().fit(x, y[..., :7]), x, y[..., :7]


def told(result):
    return [(e.id, e.end, e.kind, e.channels[0].actual) for e in result.events()]


@pytest.mark.filterwarnings("ignore::shelljax.DataWarning")
@pytest.mark.parametrize("times", ["none", "in order", "with a copy", "reversed"])
def test_rows_on_the_device_get_the_answers_of_rows_on_the_host(fleet, times):
    fleet, x, y = fleet
    x, new = x[:, :100].copy(), y[:, :100] + np.float32(np.arange(100) > 60)[:, None]
    new[0, 5, 1], new[1, 9, 2], new[2, 20, 3], new[1, 30:50, 4] = np.nan, np.inf, 3e38, 0.25
    time = np.datetime64("2025-01-01T00") + np.arange(100)
    if times == "with a copy":
        x[:, 41], new[:, 41], time[41] = x[:, 40], new[:, 40], time[40]
    time = {"none": None, "reversed": time[::-1]}.get(times, time)
    with platform("gpu"):
        from_host = fleet.score(x, new, time=time)
        found = fleet.score(*jax.device_put((x, new)), time=time)
        assert told(found) == told(from_host)
        assert "stuck" in {event.kind for event in found.events()}
    assert found.alarm[:, 61:].all()
    assert_array_equal(found.status, from_host.status)
    assert_allclose(found.score, from_host.score, rtol=1e-4, atol=1e-4)


def test_a_fleet_gives_the_cpus_scores(fleet):
    fleet, x, y = fleet
    with platform("gpu"):
        found = fleet.score(x[:, :100], y[:, :100] + 0.1)
    # Two fits round apart, and the search for length scales carries that on.
    expected = sj.Fleet().fit(x, y).score(x[:, :100], y[:, :100] + 0.1)
    assert_allclose(found.score, expected.score, rtol=0.02, atol=0.05)


def test_only_the_verdicts_and_the_flagged_rows_leave_the_device(fleet, monkeypatch):
    def counting(values, *given, **named):
        sizes.extend([values.size] if isinstance(values, jax.Array) else [])
        return asarray(values, *given, **named)

    (fleet, x, y), sizes, asarray = fleet, [], np.asarray
    spike = np.zeros((3, 100, 7), np.float32)
    spike[1, 95, 2] = 1
    rows = jax.device_put((x[:, :100], y[:, :100] + spike))
    with platform("gpu"):
        fleet.score(*rows)
        monkeypatch.setattr(np, "asarray", counting)
        assert fleet.score(*rows).alarm[1, 95]
    # A tile has 3 assets of 64 rows, and a verdict is 5 numbers. Its readings would be 7 a row.
    assert max(sizes) == 3 * 64 * 5


def test_a_tick_and_a_single_machine_take_rows_on_the_device(fleet):
    fleet, x, y = fleet
    x, y = x[:, 0], y[:, 0] + np.float32([[0], [1], [0]])
    with platform("gpu"):
        on_device, on_host = fleet.score(*jax.device_put((x, y))), fleet.score(x, y)
        alone = fleet.score(*([jax.device_put(part[1:2])] for part in (x, y)), assets=["1"])
    assert on_device.alarm.tolist() == [[False], [True], [False]]
    assert_allclose(on_device.score, on_host.score, rtol=1e-4, atol=1e-4)
    assert_allclose(alone.score[0], on_host.score[1], rtol=ROUNDING)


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
