"""What a plant puts in its columns: counters, modes, angles, stuck and late sensors."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from tests.rounding import ROUNDING


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    with warnings.catch_warnings(action="error", category=sj.DataWarning):
        warnings.simplefilter("error", RuntimeWarning)
        yield


MODES = np.array(["pump", "turbine", "idle"])


def fit(x, y, **options):
    return sj.Monitor(false_alarm_rate=0.01, **options).fit(x[:2000], y[:2000])


def facts(events):
    return sorted((e.id, e.kind, e.end, e.open, e.channels[0].channel) for e in events)


def assert_chunks_agree(monitor, x, y, cuts, path):
    whole, parts = monitor.score(x, y), []
    for a, b in pairwise([0, *cuts, len(y)]):
        parts.append(monitor.update(x[a:b], y[a:b]))
        monitor.save(path / "state")
        monitor = sj.load(path / "state")
    assert_array_equal(np.concatenate([part.status for part in parts]), whole.status)
    assert_allclose(np.concatenate([part.score for part in parts]), whole.score, atol=ROUNDING)
    assert facts({e.id: e for p in parts for e in p.events()}.values()) == facts(whole.events())


@pytest.mark.parametrize("declared", [None, ["y7"]])
def test_a_counter_is_watched_as_a_rate(draw, tmp_path, declared):
    x, y = draw(6000)
    gain = x[:, 0] + 0.01 * np.random.default_rng(0).random(6000)
    gain[5000:] += 0.1
    y[:, 7] = (1e5 + np.cumsum(gain)) % 700
    y[2010, 7] = 0
    monitor = fit(x, y, counters=declared)
    assert monitor.summary().counters == ("y7",)
    assert "'y7', watched as rates" in str(monitor.summary())
    assert_allclose(monitor.predict([0.5])[0][0, 7], 0.505, atol=0.005)
    result = monitor.score(x[2000:], y[2000:])
    assert result.alarm[:3000].mean() < 0.02
    assert result.alarm[3000:].mean() > 0.95
    assert not result.alarm[9:13].any()
    assert_chunks_agree(monitor, x[2000:2060], y[2000:2060], range(1, 14), tmp_path)


def test_a_doubtful_counter_is_pointed_out(history):
    x, y = history
    y[:, 7] = np.arange(2000) // 50
    with pytest.warns(sj.DataWarning) as caught:
        assert fit(x, y).summary().counters == ()
    assert any(
        "running total: 'y7'" in str(w.message) and "counters" in str(w.message) for w in caught
    )


@pytest.mark.parametrize("offset", [None, 50])
def test_a_stuck_sensor_is_one_event_and_hides_nothing(draw, tmp_path, offset):
    x, y = draw(3000)
    if offset:
        y[:, 0] = offset + 0.1 * np.random.default_rng(0).normal(size=3000)
    y[2200:2800, 0] = y[2199, 0]
    y[2300:2303, 0] = np.nan
    y[2500:2550, 3] += 1
    monitor = fit(x, y)
    result = monitor.score(x[2000:], y[2000:])
    stuck, fault = (event for event in result.events() if event.alarms > 9)
    assert (stuck.kind, stuck.end, stuck.open, stuck.channels[0].actual) == (
        "stuck",
        799,
        False,
        y[2199, 0],
    )
    assert 200 <= stuck.start < 210
    assert (fault.start, fault.channels[0].channel) == (500, "y3")
    assert result.alarm[200:500].mean() < 0.03
    with pytest.raises(sj.InputError, match="mute"):
        monitor.accept(stuck)
    assert_chunks_agree(monitor, x[2000:], y[2000:], [201, 202, 205, 206, 301, 799, 800], tmp_path)


def test_a_coarse_or_resting_sensor_may_repeat(draw, healthy):
    warnings.filterwarnings("ignore", "The history is worth", sj.DataWarning)
    x, y = draw(6000)
    slow = 0.5 + 0.5 * np.sin(np.arange(6000) / 60)[:, None]
    y += healthy(slow) - healthy(x)
    y[:, 0] = np.round(4 * slow[:, 0] + y[:, 0] - healthy(slow)[:, 0])
    y[:, 1] = np.minimum(y[:, 1], 0.5)
    y[np.arange(6000) % 2000 < 900, 2] = 0
    for start in range(100, 6000, 300):
        y[start : start + 24, 3] = y[start, 3]
    assert "stuck" not in {e.kind for e in fit(slow, y).score(slow[2000:], y[2000:]).events()}


def test_a_historian_that_interpolates_may_repeat_between_its_points(draw):
    warnings.filterwarnings("ignore", "The history is worth", sj.DataWarning)
    x, y = draw(4000)
    points = np.random.default_rng(0).normal(size=201)
    points[[120, 150, 151]] = points[[119, 149, 149]]
    points[170:] = points[170]
    y[:, 0] = np.interp(np.arange(4000), 20 * np.arange(201), points).round(4)
    events = fit(x, y).score(x[2000:], y[2000:]).events()
    assert [(e.start > 1400, e.open) for e in events if e.kind == "stuck"] == [(True, True)]


def test_a_historian_that_holds_for_much_of_the_time_is_not_stuck(draw):
    x, y = draw(3000)
    for start in (200, 1100, 2300):
        y[start : start + 400, 0] = y[start, 0]
    assert "stuck" not in {event.kind for event in fit(x, y).score(x[2000:], y[2000:]).events()}


def test_a_sensor_that_stuck_in_the_history(draw):
    x, y = draw(3000)
    y[500:700, 0], y[2500:2550, 0] = y[499, 0], y[2499, 0]
    with pytest.warns(sj.DataWarning, match=r"'y0' stuck \(rows 500 to 699\)"):
        monitor = fit(x, y)
    assert_allclose(monitor.band([0.5]), 0.1, rtol=0.15)
    assert "stuck" in {event.kind for event in monitor.score(x[2000:], y[2000:]).events()}


@pytest.fixture(scope="module")
def pumped(draw):
    x, y = draw(6000)
    mode = np.arange(6000) // 23 % 3
    y += np.random.default_rng(0).normal(size=(3, 8))[mode] * (1 + x)
    return x[:, 0], mode, y


@pytest.mark.parametrize("form", ["text", "categorical", "codes", "objects"])
def test_modes(pumped, form):
    load, mode, y = pumped
    cells = {"codes": 10 * mode, "categorical": pd.Categorical(MODES[mode])}.get(form, MODES[mode])
    x = pd.DataFrame({"load": load, "state": cells})
    x = x.to_numpy() if form == "objects" else x
    monitor = fit(x, y, modes=["state"] if form == "codes" else None)
    assert [len(labels) for labels in monitor.summary().modes.values()] == [3]
    assert monitor.summary().centroids.shape[1] == 2
    assert monitor.score(x[2000:], y[2000:]).alarm.mean() < 0.02
    assert monitor.score(x[2000:], y[2000:] + np.eye(8)[2]).alarm.mean() > 0.95
    assert np.abs(monitor.predict(x[:500])[0] - y[:500]).mean() < 0.09


def test_a_new_mode_is_unfamiliar_for_the_asset_that_never_had_it(pumped, tmp_path):
    load, mode, y = pumped
    x = pd.DataFrame({"load": load, "state": MODES[mode]})
    some = np.flatnonzero(mode == 0)[:1500]
    fleet = sj.Fleet(false_alarm_rate=0.01)
    fleet.fit({"a": x[:2000], "b": x.iloc[some]}, {"a": y[:2000], "b": y[some]}).save(
        tmp_path / "f"
    )
    later = x[:69].copy()
    later.loc[:1, "state"] = ["brake", None]
    with pytest.warns(sj.DataWarning, match="never had 'state' at .*'brake'"):
        status = sj.load(tmp_path / "f").score([later] * 2, [y[:69]] * 2).status
    assert status[:, :2].tolist() == [["unfamiliar", "missing"]] * 2
    assert (status[1, 23:] == "unfamiliar").all()
    assert (status[0, 2:] == "ok").mean() > 0.9
    with pytest.raises(sj.InputError, match="no mode 'brake'"):
        fleet.add({"c": later}, {"c": y[:69]})


@pytest.mark.parametrize(
    ("options", "state", "message"),
    [
        ({}, np.arange(2000).astype(str), "2,000 modes.*limit is 64"),
        ({"modes": ["y0"]}, np.zeros(2000), "modes names 'y0', which is no condition"),
        ({"angles": ["State"]}, np.zeros(2000), "Did you mean 'state'"),
        ({"angles": ["y0"], "counters": ["y0"]}, np.zeros(2000), "only one of"),
    ],
)
def test_kinds_that_cannot_be(history, options, state, message):
    with pytest.raises(sj.InputError, match=message):
        fit(pd.DataFrame({"state": state}), history[1], **options)


@pytest.mark.parametrize("low", [0, -180, 720])
def test_an_angle_as_a_response(draw, low):
    x, y = draw(4000)
    heading = low + 5 * np.random.default_rng(0).normal(size=4000) + 180 * (np.arange(4000) >= 3000)
    y[:, 0] = (heading - low) % 360 + low
    alarm = fit(x, y, angles=["y0"]).score(x[2000:], y[2000:]).alarm
    assert alarm[:1000].mean() < 0.03
    assert alarm[1000:].mean() > 0.9
    with pytest.warns(sj.DataWarning, match="like a direction: 'y0'.*angles"):
        fit(x, y)
    fit(x, y, angles=[])


def test_an_angle_as_a_condition_and_one_that_turns_with_it():
    rng = np.random.default_rng(0)
    wind = rng.uniform(0, 360, (4000, 1))
    y = np.sin(np.radians(wind) + np.arange(8)) + 0.1 * rng.normal(size=(4000, 8))
    y[:, 0] = (wind[:, 0] + 2 * rng.normal(size=4000) + 20 * (np.arange(4000) >= 3000)) % 360
    monitor = fit(wind, y, angles=["x0", "y0"])
    result = monitor.score(wind[2000:] - 360, y[2000:])
    assert result.alarm[:1000].mean() < 0.03
    assert result.alarm[1000:].mean() > 0.9
    blame = max(result.events(), key=lambda event: event.alarms).channels[0]
    assert (blame.channel, blame.actual - blame.expected) == ("y0", pytest.approx(20, abs=10))
    assert_allclose(monitor.predict([10, 350])[0][:, 0], [10, 350], atol=1)


def test_a_late_sensor_is_judged_only_where_it_was_seen(draw, healthy):
    x, y = draw(6000)
    season = (np.arange(6000) % 2000 / 2000)[:, None] + 0.01 * x
    y += healthy(season) - healthy(x)
    y[:1500, 0] = np.nan
    monitor = fit(season, y)
    assert monitor.score(season[2000:], y[2000:]).alarm.mean() < 0.03
    assert monitor.score(season[3600:4000], y[3600:4000] + np.eye(8)[0]).alarm.mean() > 0.9
    assert np.isnan(monitor.predict([0.2, 0.9])[0][:, 0]).tolist() == [True, False]


def test_a_late_sensor_is_as_sharp_as_its_own_rows_allow(draw):
    x, y = draw(6000)
    y[:1800, 0] = np.nan
    y[2000::20, 0] += 0.6 * (-1) ** np.arange(200)
    alarm = fit(x, y).score(x[2000:], y[2000:]).alarm.reshape(-1, 20)
    assert alarm[:, 0].mean() > 0.8
    assert alarm[:, 1:].mean() < 0.03


@pytest.mark.parametrize("lost", [2, 4, 6, 7])
def test_channels_lost_after_the_fit(draw, lost):
    x, y = draw(6000)
    monitor = fit(x, y)
    for first in (0, 1):
        left = np.where(np.roll(np.arange(8) < lost, 3 * first), np.nan, y[2000:])
        assert monitor.score(x[2000:], left).alarm.mean() < 0.02


@pytest.mark.parametrize(
    "faults", [[(700, 2, 3)], [(300, 2, 3), (1400, 2, -1)], [(0, 2, 1), (1900, 5, 2)]]
)
def test_faults_in_the_history_are_set_aside(draw, faults):
    x, y = draw(3000)
    for start, channel, size in faults:
        y[start : start + 100, channel] += size
    time = np.datetime64("2024-01-01T00:00") + np.arange(2000) * np.timedelta64(1, "h")
    with pytest.warns(sj.DataWarning, match="set aside: 'y2' faulty.*spells='keep'"):
        monitor = sj.Monitor(false_alarm_rate=0.01).fit(x[:2000], y[:2000], time=time)
    spells = monitor.summary().spells
    assert [spell.channel for spell in spells] == [f"y{channel}" for _, channel, _ in faults]
    assert_allclose([(s.start, s.end) for s in spells], [(f[0], f[0] + 99) for f in faults], atol=3)
    assert spells[0].start_time == time[spells[0].start]
    for _, channel, size in faults:
        assert monitor.score(x[2000:], y[2000:] + size * np.eye(8)[channel]).alarm.mean() > 0.9
    assert monitor.score(x[2000:], y[2000:]).alarm.mean() < 0.03


def test_the_user_can_keep_a_spell_and_a_habit_is_none(history):
    warnings.filterwarnings("ignore", ".*wild|The history is worth", sj.DataWarning)
    x, y = history
    y[700:800, 2] += 3
    assert fit(x, y, spells="keep").summary().spells == ()
    y[:, 2] += 3 * (np.arange(2000) % 300 < 20)
    y[700:800, 2] -= 3
    assert fit(x, y).summary().spells == ()


@pytest.mark.parametrize("wild", [4, -9999])
def test_wild_values_in_a_condition(draw, wild):
    x, y = draw(6000)
    plain = fit(x, y).score(x[2000:], y[2000:])
    x[100:2000:400] = wild
    monitor = fit(x, y)
    assert 0 <= monitor.summary().centroids.min() < monitor.summary().centroids.max() <= 1
    assert np.abs(monitor.score(x[2000:], y[2000:]).score - plain.score).mean() < 0.1


@pytest.mark.parametrize("share", [0.005, 0.025, 0.06])
@pytest.mark.parametrize("size", ["flag", "amount"])
def test_a_channel_that_is_nearly_always_one_value(draw, share, size):
    (x, y), rng = draw(6000), np.random.default_rng(3)
    y[:, 4] = (rng.random(6000) < share) * (1 if size == "flag" else rng.exponential(size=6000))
    monitor = fit(x, y)
    assert monitor.score(x[2000:], y[2000:]).alarm.mean() < 0.02
    assert monitor.score(x[2000:], y[2000:] + 0.6 * np.eye(8)[1]).alarm.mean() > 0.9


def test_a_fit_leaves_out_the_warm_up(draw):
    x, y = draw(6000)
    phase = np.arange(6000) % 200
    running = phase >= 30
    y -= 3 * (running * np.clip(1 - (phase - 30) / 20, 0, 1))[:, None]
    monitor = sj.Monitor(false_alarm_rate=0.01, warm_up=25)
    monitor.fit(x[:2000], y[:2000], running=running[:2000])
    assert monitor.summary().rows == 10 * 145
    for shift, low, high in ((0, 0, 0.03), (0.3, 0.9, 1)):
        alarm = monitor.score(x[2000:], y[2000:] + shift, running=running[2000:]).alarm
        assert low <= alarm[phase[2000:] >= 55].mean() <= high


def test_clean_histories_draw_no_warning(draw):
    x, y = zip(*(draw(1025, seed=seed) for seed in range(30)), strict=True)
    fleet = sj.Fleet(false_alarm_rate=0.01).fit(list(x), list(y))
    assert not any(summary.spells or summary.counters for summary in fleet.summary().values())


def test_a_rounded_feed_is_noticed_row_by_row(healthy, tmp_path):
    warnings.filterwarnings("ignore", "Rounded", sj.DataWarning)
    rng = np.random.default_rng(0)
    x = rng.random((2060, 1))
    y = healthy(x) + 0.02 * rng.standard_normal((2060, 8))
    y[2010:2050, 4] = y[2010:2050, 4].round()
    monitor = fit(x, y)
    assert monitor.score(x[2000:], y[2000:]).alarm[25:].mean() < 0.1
    assert_chunks_agree(monitor, x[2000:], y[2000:], range(1, 60), tmp_path)
