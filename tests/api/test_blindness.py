"""No input may leave the monitor saying `ok` of rows that it cannot see."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import shelljax as sj
from shelljax.model import monitor as functions

EXTREMES = [3.4028235e38, 1e30, -1.18e42, 1e300, 1e19, 1e-30, 5e-324]


@pytest.fixture(autouse=True)
def _quiet():
    with warnings.catch_warnings(action="ignore", category=sj.DataWarning):
        yield


@pytest.mark.parametrize("dead", EXTREMES)
def test_a_dead_tag_does_not_blind_the_other_channels(draw, dead):
    x, y = draw(2400)
    y[:, 0] = dead
    y[2200:, 4] += 1.5
    result = sj.Monitor().fit(x[:2000], y[:2000]).score(x[2000:], y[2000:])
    assert np.isfinite(result.trend).all()
    assert result.alarm[:200].mean() < 0.02
    assert result.alarm[200:].all()
    assert result.events()[-1].channels[0].channel == "y4"


@pytest.mark.parametrize("seed", range(12))
def test_extreme_values_in_one_column_neither_hide_a_fault_nor_leave_nan_ok(draw, seed):
    rng, (x, y) = np.random.default_rng(seed), draw(2400, seed)
    column, value = rng.integers(4), rng.choice(EXTREMES) * rng.choice([-1, 1])
    with np.errstate(over="ignore"):
        match seed % 4:
            case 0:
                y[:, column] *= value
            case 1:
                y[rng.random(2400) < rng.choice([0.01, 0.3, 0.9]), column] = value
            case 2:
                y[rng.integers(2100) :, column] = value
            case 3:
                y[: rng.integers(2100), column] = value
    y[2200:, 4] += 1.5
    result = sj.Monitor().fit(x[:2000], y[:2000]).score(x[2000:], y[2000:])
    ok = result.status == "ok"
    assert np.isfinite([result.distance[ok], result.score[ok], result.trend[ok]]).all()
    assert not ok[200:].any()


def test_a_nan_anywhere_in_a_model_or_its_state_is_never_ok_with_a_fault(monitor, draw):
    pure, (x, y), scan = monitor.pure(), draw(40), jax.jit(functions.scan)
    y[20:, 4] += 1.5
    arrays, (leaves, tree) = pure.arrays(x, y), jax.tree.flatten((pure.model, pure.state))
    floats = [at for at, leaf in enumerate(leaves) if leaf.dtype.kind == "f"]
    assert len(floats) > 50
    for at in floats:
        spoiled = [*leaves[:at], np.full(leaves[at].shape, np.nan, "f4"), *leaves[at + 1 :]]
        _, info = jax.device_get(scan(*jax.tree.unflatten(tree, spoiled), *arrays))
        ok = info.status == functions.Status.OK
        assert np.isfinite([info.score[ok], info.trend[ok]]).all()
        assert not ok[20:].any(), jax.tree.leaves_with_path((pure.model, pure.state))[at][0]


def test_a_reading_that_was_taken_for_a_counter_alarms_when_it_falls(draw):
    x, y = draw(2100)
    y[:, 0] = 60 + np.linspace(0, 1.05, 2100) ** 1.2
    y[2050:, 0] -= 5
    result = sj.Monitor().fit(x[:2000], y[:2000]).score(x[2000:], y[2000:])
    assert result.alarm[50]
    [event] = [event for event in result.events() if event.start <= 50 <= event.end]
    assert event.channels[0].channel == "y0"


@pytest.mark.parametrize(
    ("after", "alarms"),
    [([0.0], False), ([-1.0], False), ([0.5], True), ([0.05, 0.004], True)],
    ids=["to zero", "rolls over with a sign", "to half", "twice"],
)
def test_only_one_drop_to_near_zero_or_a_roll_over_is_a_reset(draw, after, alarms):
    x, y = draw(2100)
    y[:, 0] = 1e9 + np.cumsum(1 + x[:, 0] + 0.1 * y[:, 0])
    top = y[2049, 0]
    for row, share in enumerate(after, 2050):
        y[row:, 0] += share * top - y[row, 0]
    monitor = sj.Monitor(counters=["y0"]).fit(x[:2000], y[:2000])
    assert monitor.score(x[2000:], y[2000:]).alarm[50:53].any() == alarms


@pytest.mark.parametrize("setting", [0.0, 50.1, 1e9])
def test_a_condition_that_was_constant_and_moves_is_unfamiliar_and_named(draw, setting):
    x, y = draw(2200)
    x = np.column_stack([x, np.full(2200, setting)])
    x[2100:, 1] += 0.5 + 1e-6 * setting
    y[2100:] += 0.5
    monitor = sj.Monitor().fit(x[:2000], y[:2000])
    with pytest.warns(sj.DataWarning, match="Constant in the history.*'x1'"):
        result = monitor.score(x[2000:], y[2000:])
    assert (result.status[:100] == "ok").mean() > 0.95
    assert (result.status[100:] == "unfamiliar").all()
    narrow = monitor.score(x[2000:2100].astype(np.float32), y[2000:2100])
    assert (narrow.status == "ok").mean() > 0.95


def test_threads_that_update_one_fleet_lose_no_row(draw):
    (x, y), names = draw(2300), ["a", "b"]
    fleet = sj.Fleet().fit(dict.fromkeys(names, x[:2000]), dict.fromkeys(names, y[:2000]))
    whole = fleet.score({"a": x[2000:]}, {"a": y[2000:]})

    def stream(name):
        rows = (fleet.update({name: x[[at]]}, {name: y[[at]]}) for at in range(2000, 2300))
        return [row.trend[0, 0] for row in rows]

    with ThreadPoolExecutor(2) as pool:
        trends = list(pool.map(stream, names))
    assert fleet.rows_seen == {"a": 300, "b": 300}
    np.testing.assert_allclose(trends, [whole.trend[0]] * 2, atol=1e-3)
