"""A fitted object under the user's own `jit` and `vmap` gives the object's alarms."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from shelljax.model import monitor as functions
from tests.rounding import ROUNDING

STATUSES = np.array([status.name.lower() for status in functions.Status])
OPTIONS = {"angles": ["wind", "nacelle"], "counters": ["energy"], "false_alarm_rate": 0.01}


@pytest.fixture(autouse=True)
def _quiet():
    with warnings.catch_warnings(action="ignore", category=sj.DataWarning):
        yield


def plant(seed):
    """Every kind of column, and after the history every kind of trouble with one."""
    rng, rows = np.random.default_rng(seed), 2600
    load, wind, mode = rng.random(rows), 360 * rng.random(rows), rng.choice(["a", "b"], rows)
    mode[2500:2510] = "c"
    time = pd.date_range("2024-01-01", periods=rows + 7, freq="10min").delete(range(2550, 2557))
    noise = 0.05 * rng.standard_normal((6, rows))
    y = {
        "energy": 1e10 + np.cumsum(2 + load + noise[0]),
        "nacelle": (wind + 20 + 40 * noise[1]) % 360,
        "pressure": 1e6 + load + (mode == "b") + noise[2],
        "flow": np.sin(3 * load) + noise[3],
        "heat": np.cos(np.radians(wind)) + noise[4],
        "speed": load**2 + noise[5],
    }
    y["energy"][2100:] -= y["energy"][2100]
    y["flow"][2150:2200] = y["flow"][2150]
    y["heat"][2250:2350] = y["heat"][2250:2350].round()
    y["speed"][2400:2450] += 0.4
    x = pd.DataFrame({"load": load, "wind": wind, "mode": mode}, time)
    return x, pd.DataFrame(y, time)


@pytest.fixture(scope="module")
def fleet():
    with warnings.catch_warnings(action="ignore", category=sj.DataWarning):
        x, y = zip(*(plant(seed) for seed in range(2)), strict=True)
        return sj.Fleet(**OPTIONS).fit([one[:2000] for one in x], [one[:2000] for one in y])


def test_a_monitor_under_jit_gives_its_own_alarms_in_any_chunks():
    x, y = plant(0)
    monitor = sj.Monitor(**OPTIONS).fit(x[:2000], y[:2000])
    monitor.update(x[2000:2040], y[2000:2040])
    result, pure = monitor.score(x[2040:], y[2040:]), monitor.pure()
    assert {"ok", "alarm", "unfamiliar"} <= {*result.status}
    assert "stuck" in {event.kind for event in result.events()}
    assert result.alarm[:350].mean() < 0.05

    state, arrays, parts = pure.state, pure.arrays(x[2040:], y[2040:]), []
    for start in range(0, 560, 140):
        chunk = (part[start : start + 140] for part in arrays)
        state, info = jax.jit(functions.scan)(pure.model, state, *chunk)
        parts.append(info)
    info = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    assert_array_equal(STATUSES[info.status], result.status)
    assert_allclose(info.score, result.score, rtol=ROUNDING, atol=ROUNDING)
    assert monitor.rows_seen == 40


def test_a_fleet_under_vmap_gives_its_own_alarms_with_rows_of_any_length(fleet):
    x, y = ([plant(0)[part][2000:], plant(1)[part][2000:2430]] for part in range(2))
    result, pure = fleet.score(x, y), fleet.pure()
    _, info = jax.jit(jax.vmap(functions.scan))(pure.model, pure.state, *pure.arrays(x, y))
    assert_array_equal(STATUSES[np.asarray(info.status)], result.status)
    assert_allclose(info.trend, result.trend, rtol=ROUNDING, atol=ROUNDING)
    assert all(leaf.size for leaf in jax.tree.leaves((pure.model, pure.state)))


def test_rows_that_cannot_be_converted_are_refused(fleet):
    (x, y), pure = plant(0), fleet.pure()
    with pytest.raises(sj.InputError, match="2 assets"):
        pure.arrays([x], [y])
    with pytest.raises(sj.InputError, match="time order"):
        pure.arrays([x[::-1]] * 2, [y[::-1]] * 2)
    with pytest.raises(sj.InputError, match="Nothing is fitted"):
        sj.Monitor().pure()


def test_a_gradient_passes_from_the_scores_to_the_readings(monitor, draw):
    pure, (x, y) = monitor.pure(), draw(100)
    x, y, *rest = pure.arrays(x, y)

    @jax.jit
    def total(y):
        return functions.scan(pure.model, pure.state, x, y, *rest)[1].distance.sum()

    step = 1e-3 * np.random.default_rng(0).standard_normal(y.shape).astype("f4")
    slope = np.vdot(jax.jit(jax.grad(total))(y), step)
    assert_allclose(slope, (total(y + step) - total(y - step)) / 2, rtol=0.02)
