"""The kinds of data that users bring, and the right result for each."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import shelljax as sj

RATE = 1e-3
NAMES = ["flow", "head", "power", "speed", "torque", "oil", "inlet", "outlet"]
pytestmark = pytest.mark.filterwarnings("ignore:The history is worth")


def test_a_condition_with_three_values(healthy, draw):
    x, y = draw(2000, seed=0)
    levels = np.round(2 * x) / 2
    monitor = sj.Monitor().fit(levels, y - healthy(x) + healthy(levels))
    at = np.linspace(0, 1, 21)[:, None]
    expected, sigma_m = monitor.predict(at)
    assert np.isfinite(expected).all()
    assert (sigma_m >= 0).all()
    assert_allclose(expected[::10], healthy(at[::10]), atol=0.02)


def test_one_channel_under_two_equal_conditions(healthy, draw):
    x, y = draw(250)
    monitor = sj.Monitor().fit(np.hstack([x, x]), y[:, 0])
    expected, sigma_m = monitor.predict(np.hstack([x, x])[:50])
    assert_allclose(expected, healthy(x)[:50, :1], atol=0.1)
    assert (sigma_m >= 0).all()
    assert monitor.score(np.hstack([x, x]), y[:, 0]).alarm.mean() <= 0.01
    assert monitor.score(np.hstack([x, x]), y[:, 0] + 1.5).alarm.all()


def test_a_constant_condition_is_named_and_ignored(healthy, draw):
    x, y = draw(250)
    both = np.hstack([x, np.full_like(x, 7)])
    with pytest.warns(sj.DataWarning, match="constant in the history: 'x1'"):
        monitor = sj.Monitor().fit(both, y[:, 0])
    expected, sigma_m = monitor.predict(both[:50])
    assert_allclose(expected, healthy(x)[:50, :1], atol=0.1)
    assert (sigma_m >= 0).all()


def test_no_conditions_and_more_channels_than_rows():
    rng = np.random.default_rng(0)
    monitor = sj.Monitor().fit(None, rng.standard_normal((50, 60)))
    later = rng.standard_normal((200, 60))
    assert monitor.score(None, later).alarm.mean() < 0.02
    assert monitor.score(None, later + 3).alarm.all()


def test_too_few_rows():
    with pytest.raises(sj.InputError, match=r"at least 30 rows.*there are 12"):
        sj.Monitor().fit(None, np.random.default_rng(0).standard_normal((12, 60)))


def test_a_constant_channel_alarms_beyond_its_floor(history, draw):
    (x, y), (u, v) = history, draw(1000)
    y[:, 3] = v[:, 3] = 5.0
    monitor = sj.Monitor(noise_floor={"y3": 0.01}).fit(x, y)
    assert monitor.summary().constant == ("y3",)
    moved = np.eye(8)[3]
    assert monitor.score(u, v + 0.005 * moved).alarm.mean() <= 5 * RATE
    assert monitor.score(u, v + 0.05 * moved).alarm.all()
    shares = monitor.explain(u[:50], v[:50] + 0.05 * moved + 5 * np.eye(8)[0])
    assert (np.abs(shares).argmax(axis=1) == 0).all()


def test_a_channel_that_is_always_zero_leaves_the_scores_finite(history, draw):
    (x, y), (u, v) = history, draw(60)
    y[:, 3] = v[:, 3] = 0
    result = sj.Monitor().fit(x, y).score(u, v)
    assert np.isfinite([result.score, result.trend]).all()


def test_all_channels_constant(history):
    x, y = history[0], np.tile(np.arange(8.0), (2000, 1))
    monitor = sj.Monitor().fit(x, y)
    assert (monitor.score(x, y).status == "ok").all()
    y[1990:, 2] += 0.01
    assert_array_equal(monitor.score(x, y).alarm, np.arange(2000) >= 1990)


def test_units_and_offsets_change_nothing(monitor, history, draw):
    def converted(x, y):
        return 1e-6 * x + 40, y * np.logspace(-9, 12, 8) + [0, 0, 5, 1e7, -1e9, 0, 1e15, 0]

    x, y = draw(1000)
    y[500:520, 4] += 0.6
    plain = monitor.score(x, y)
    other = sj.Monitor().fit(*converted(*history)).score(*converted(x, y))
    assert plain.alarm.any()
    assert_array_equal(other.alarm, plain.alarm)
    assert_allclose(other.score, plain.score, atol=0.05)


@pytest.mark.parametrize("gaps_in_history", [False, True])
def test_missing_cells_keep_the_rate(history, draw, gaps_in_history):
    rng = np.random.default_rng(2)
    x, y = draw(20_000)
    y[rng.random(y.shape) < 0.1] = np.nan
    if gaps_in_history:
        history[1][rng.random((2000, 8)) < 0.1] = np.nan
    result = sj.Monitor().fit(*history).score(x, y)
    assert np.isfinite(result.score).all()
    assert result.alarm.mean() <= 3 * RATE


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf])
def test_a_row_is_scored_on_its_other_channels(monitor, draw, gap):
    x, y = draw(50)
    y[:, 0] = gap
    y[49, 5] += 1.5
    assert monitor.score(x, y).status.tolist() == ["ok"] * 49 + ["alarm"]


def test_missing_rows_leave_the_stream_as_it_was(monitor, draw):
    x, y = draw(60)
    y[:, 1] += 0.2
    x[10], y[20] = np.nan, np.nan
    y[10] += 9
    kept = ~np.isin(np.arange(60), [10, 20])
    result, without = monitor.score(x, y), monitor.score(x[kept], y[kept])
    assert result.status[~kept].tolist() == ["missing"] * 2
    assert not result.alarm[~kept].any()
    assert_allclose(result.trend[kept], without.trend, atol=1e-4)


def test_a_channel_never_seen_is_left_out(history, draw):
    history[1][:, 6] = np.nan
    with pytest.warns(sj.DataWarning, match="Left out.*'y6'"):
        monitor = sj.Monitor().fit(*history)
    x, y = draw(1000)
    y[:, 6] = 1e4
    assert monitor.summary().dropped == ("y6",)
    assert monitor.score(x, y).alarm.mean() <= 5 * RATE


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("huge", [6e29, -1e300])
def test_a_huge_reading_touches_only_its_row(monitor, draw, huge):
    x, y = draw(60)
    kept = ~np.isin(np.arange(60), [20, 40])
    y[20, 2], x[40] = huge, huge
    result, without = monitor.score(x, y), monitor.score(x[kept], y[kept])
    assert result.status[~kept].tolist() == ["alarm", "unfamiliar"]
    assert np.isfinite(result.score).all()
    assert result.events()[0].channels[0].channel == "y2"
    assert_array_equal(result.status[kept], without.status)
    assert_allclose(result.trend[kept], without.trend, atol=1e-4)


@pytest.mark.parametrize("part", [0, 1], ids=["condition", "response"])
def test_a_huge_value_in_the_history(monitor, history, draw, part):
    history[part][700, 0] = 6e29
    spoiled, later = sj.Monitor().fit(*history), draw(1000)
    assert spoiled.summary().set_aside == 1
    assert np.abs(spoiled.score(*later).score - monitor.score(*later).score).mean() < 0.1
    assert spoiled.score(*later).alarm.mean() <= 5 * RATE


def test_gross_outliers_are_set_aside(monitor, history, draw):
    history[1][50::100] += 20 * np.random.default_rng(3).standard_normal((20, 8))
    with pytest.warns(sj.DataWarning, match="20 of 2,000 rows were set aside"):
        spoiled = sj.Monitor().fit(*history)
    x, y = draw(50)
    assert_allclose(spoiled.predict(x)[0], monitor.predict(x)[0], atol=0.02)
    assert_allclose(spoiled.score(x, y).limit, monitor.score(x, y).limit, rtol=0.1)


@pytest.mark.parametrize("kind", ["autocorrelated", "heavy-tailed"])
def test_awkward_noise_keeps_the_rate(healthy, kind):
    rates = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = rng.random((22_000, 1))
        if kind == "autocorrelated":
            noise = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=(22_000, 8)), 0)
        else:
            noise = rng.standard_t(3, (22_000, 8))
        y = healthy(x) + 0.1 * noise
        rates.append(sj.Monitor().fit(x[:2000], y[:2000]).score(x[2000:], y[2000:]).alarm.mean())
    assert np.mean(rates) <= 3 * RATE


def test_a_lasting_fault_is_never_learned(monitor, draw):
    x, y = draw(20_000)
    y[:, 2] += 0.4
    assert monitor.update(x, y).alarm[30:].all()


def test_the_trend_finds_a_very_slow_ramp(monitor, draw):
    x, y = draw(20_000)
    y[:, 2] += np.linspace(0, 0.2, 20_000)
    result = monitor.update(x, y)
    assert (result.trend > result.trend_limit)[-2000:].mean() > 0.99
    assert (result.score > result.limit)[-2000:].mean() < 0.1


@pytest.mark.parametrize("noiseless", [True, False])
def test_frozen_responses_are_too_quiet(monitor, healthy, draw, noiseless):
    x, y = draw(1)
    y = healthy(x) if noiseless else y
    result = monitor.score(np.repeat(x, 200, axis=0), np.repeat(y, 200, axis=0))
    assert (result.status[3:] == "too_quiet").all()


def test_far_conditions_are_unfamiliar(monitor, draw):
    result = monitor.score(*draw(200, low=2, high=5))
    assert (result.status == "unfamiliar").all()
    assert result.events() == []


def test_fifty_lengths_compile_little(history, draw):
    compiled = []

    def note(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        jax.jit(lambda value: value + 1)(0)
        assert len(compiled) == 1
        for step in range(50):
            monitor = sj.Monitor().fit(*(part[: 2000 - 7 * step] for part in history))
            assert len(monitor.update(*draw(1 + 13 * step)).score) == 1 + 13 * step
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert len(compiled) <= 10


@pytest.fixture
def precise(healthy):
    """Rows with so little noise that rounding to one decimal dwarfs it."""

    def rows(count, seed):
        rng = np.random.default_rng(seed)
        x = rng.random((count, 1))
        return x, healthy(x) + 0.005 * rng.standard_normal((count, 8))

    return sj.Monitor().fit(*rows(2000, 0)), *rows(1000, 1)


def test_fewer_decimals_warn_and_do_not_flood(precise):
    monitor, x, y = precise
    y[:, 4] = y[:, 4].round(1)
    with pytest.warns(sj.DataWarning, match=r"'y4' \(to 0.1\)"):
        assert monitor.update(x, y).alarm.mean() <= 5 * RATE
    y[:, 4] += 0.5
    result = monitor.update(x, y)
    assert result.alarm.all()
    assert result.events()[-1].channels[0].channel == "y4"


@pytest.mark.filterwarnings("error::shelljax.DataWarning")
@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
def test_a_sensor_stuck_on_a_round_number_is_not_taken_for_rounded(precise, value):
    monitor, x, y = precise
    y[:, 4] = value
    result = monitor.score(x, y)
    (event,) = (one for one in result.events() if one.kind == "stuck")
    assert (event.channels[0].channel, event.open) == ("y4", True)
    assert event.alarms > 950
    # At zero, or beyond its range, the machine may be to blame.
    assert result.alarm.mean() < 0.01 if value == 0.5 else result.alarm.mean() > 0.95


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_frames_are_matched_by_name(monitor, history, draw, library):
    def frames(x, y):
        columns = dict(zip(NAMES, y.T, strict=True))
        return library.DataFrame({"load": x[:, 0]}), library.DataFrame(columns)

    named = sj.Monitor().fit(*frames(*history))
    assert (named.conditions, named.channels) == (("load",), tuple(NAMES))
    x, y = draw(50)
    y[30, 2] += 2
    columns = {"note": ["text"] * 50, "load": x[:, 0]} | dict(zip(NAMES, y.T, strict=True))
    everything = library.DataFrame(dict(reversed(columns.items())))
    result = named.score(everything, everything)
    assert_array_equal(result.score, monitor.score(x, y).score)
    assert_array_equal(result.score, named.score(everything["load"], y).score)
    assert result.events()[0].channels[0].channel == "power"

    with pytest.raises(sj.InputError, match=r"'oil' of the responses holds"):
        named.score(everything, library.DataFrame(columns | {"oil": ["low"] * 50}))
    columns["Torque2"] = columns.pop("torque")
    with pytest.raises(sj.InputError, match=r"lack the column 'torque'.*'Torque2'"):
        named.score(everything, library.DataFrame(columns))


def test_nulls_and_masks_are_missing_cells(monitor, draw):
    x, y = draw(50)
    y[5, 1] = y[:, 7] = np.nan
    expected = monitor.score(x, y).score
    for given in (
        pd.DataFrame(y).astype("Float64"),
        pl.DataFrame(y).fill_nan(None),
        np.ma.array(np.nan_to_num(y), mask=np.isnan(y)),
        np.where(np.isnan(y), None, y).tolist(),
        jnp.asarray(y),
    ):
        assert_allclose(monitor.score(x, given).score, expected, atol=1e-4)


def test_a_row_of_a_pandas_frame_is_matched_by_name(history, draw):
    def frame(x, y):
        return pd.DataFrame(np.hstack([x, y]), columns=["load", *NAMES])

    past, now = frame(*history), frame(*draw(1))
    monitor = sj.Monitor().fit(past[["load"]], past[NAMES])
    row = now.iloc[0].iloc[::-1]
    assert_array_equal(monitor.score(row, row).score, monitor.score(now, now).score)


def test_no_rows(monitor):
    result = monitor.update(np.zeros((0, 1)), np.zeros((0, 8)))
    assert (result.score.shape, result.events(), len(result.to_frame())) == ((0,), [], 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"responses": np.zeros((50, 7))}, "7 columns, but the fit had 8"),
        ({"responses": np.zeros((49, 8))}, "50 rows of conditions, but 49"),
        ({"responses": np.zeros((2, 50, 8))}, "Fleet takes many"),
        ({"responses": np.full((50, 8), "high")}, "real numbers"),
        ({"responses": np.zeros((50, 8), complex)}, "real numbers"),
        ({"responses": [[1, 2], [3]]}, "rectangular"),
        ({"responses": None}, "responses are None"),
        ({"responses": pl.LazyFrame({"a": [1]})}, "eager"),
        ({"conditions": None}, "fit had conditions"),
        ({"running": np.ones(49, bool)}, "running must give true or false for each of the 50"),
        ({"running": np.arange(50)}, "running must give true or false"),
        ({"running": [[True], [True, False]]}, "running must give"),
        ({"time": np.arange(50)}, "time must give a date"),
        ({"time": ["noon"] * 50}, "time must give a date"),
    ],
)
def test_bad_rows_are_refused_and_change_nothing(monitor, draw, change, message):
    x, y = draw(50)
    monitor.update(x, y + 0.1)
    before = monitor.score(x, y)
    with pytest.raises(sj.InputError, match=message):
        monitor.update(**{"conditions": x, "responses": y} | change)
    after = monitor.score(x, y)
    assert after.first_row == 50
    assert_array_equal(after.trend, before.trend)


def test_a_column_in_both_roles_is_pointed_out(history):
    x, y = history
    responses = pd.DataFrame(y[:, :7]).assign(load=x[:, 0])
    with pytest.warns(sj.DataWarning, match="Both a condition and a response.*'load'"):
        sj.Monitor().fit(responses[["load"]], responses)
