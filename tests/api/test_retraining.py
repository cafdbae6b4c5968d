"""A refit under a running stream, staleness, and a new machine from its sisters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from tests.rounding import ROUNDING

TIME = np.datetime64("2024-01-01", "us") + np.timedelta64(1, "h") * np.arange(4000)


def error(monitor, healthy, channel):
    """The mean of the model less the truth."""
    x = np.linspace(0.05, 0.95, 50)[:, None]
    return (monitor.predict(x)[0] - healthy(x))[:, channel].mean()


@pytest.mark.parametrize("size", [0.25, 2])
def test_a_refit_keeps_the_stream_and_does_not_learn_an_open_event(monitor, draw, healthy, size):
    x, y = draw(2200)
    y[100:150, 6] -= 2
    y[1400:, 2] += size
    monitor.learn_fault("leak", x[100:150], y[100:150]).mute(["y7"])
    event = max(monitor.update(x[:2000], y[:2000]).events(), key=lambda one: one.alarms)
    monitor.refit(x[:2000], y[:2000])
    assert (monitor.rows_seen, monitor.in_alarm) == (2000, True)
    assert (monitor.faults, monitor.options["mute"]) == (("leak",), ("y7",))
    assert abs(error(monitor, healthy, 2)) < 0.02
    result = monitor.update(x[2000:], y[2000:])
    (same,) = (one for one in result.events() if one.alarms > 3)
    assert (same.id, same.open, same.priority) == (event.id, True, event.priority)
    assert same.alarms >= event.alarms + 195
    assert_allclose(same.channels[0].actual - same.channels[0].expected, size, atol=0.5)
    assert monitor.accept(same.id).score(x[2000:], y[2000:]).alarm.mean() < 0.02


def test_a_refit_keeps_what_an_event_quotes_though_the_units_change(monitor, draw):
    x, y = draw(100)
    y[50:, 2] += 1
    y[60, 2] += 3
    before = monitor.update(x, y).events()[-1].channels[0]
    after = monitor.refit(*draw(2000, 5, high=0.6)).score(x[:1], y[:1]).events()[-1].channels[0]
    assert (after.channel, after.actual) == (before.channel, before.actual)
    assert after.expected == pytest.approx(before.expected, abs=1e-5)


def test_a_refit_opens_no_event_on_a_lagging_machine_and_keeps_a_stuck_one(healthy):
    rng = np.random.default_rng(0)
    x = np.repeat(rng.uniform(size=(110, 1)), 40, axis=0) * np.linspace(1, 1.3, 4400)[:, None]
    warm = np.zeros(4400)
    for row in range(1, 4400):
        warm[row] = warm[row - 1] + (x[row, 0] - warm[row - 1]) / 13
    y = healthy(x) + 3 * warm[:, None] * (np.arange(8) == 0) + 0.1 * rng.normal(size=(4400, 8))
    y[3950:, 4] = y[3950, 4]
    monitor = sj.Monitor(warm_up=5).fit(x[:2000], y[:2000])
    (stuck,) = (e.id for e in monitor.update(x[:4005], y[:4005]).events() if e.kind == "stuck")
    monitor.refit(x[1900:3900], y[1900:3900], keep_events=True)
    through = sj.Monitor(warm_up=5).fit(x[1900:3900], y[1900:3900]).score(x, y)
    result = monitor.update(x[4005:], y[4005:])
    assert [e.id for e in result.events() if e.kind == "stuck"] == [stuck]
    assert_allclose(result.score, through.score[4005:], atol=0.3)
    assert "warming_up" not in result.status


def test_events_are_learned_only_if_the_user_says_so(standard_file, draw, healthy):
    x, y = draw(2000)
    y[500:1700, 2] += 0.3

    def learned(verdict=None, **more):
        monitor = sj.load(standard_file)
        event = max(monitor.update(x, y, time=TIME[:2000]).events(), key=lambda one: one.alarms)
        monitor = monitor.verdict(event, verdict) if verdict else monitor
        return error(monitor.refit(x, y, time=TIME[:2000], **more), healthy, 2) > 0.1

    assert [learned(), learned("expected"), learned("real", keep_events=True)] == [False] * 3
    assert [learned("false"), learned(keep_events=True)] == [True] * 2


@pytest.mark.parametrize("since", [0, 1800, 2000])
def test_an_accept_outlasts_a_refit_on_rows_from_before_it(monitor, draw, healthy, since):
    x, y = draw(2300)
    y[since:, 2] += 1
    events = monitor.update(x, y).events()
    monitor.accept(max(events, key=lambda one: one.alarms)).refit(x[:2000], y[:2000])
    assert error(monitor, healthy, 2) == pytest.approx(1, abs=0.05)
    x, y = draw(500, 2)
    assert monitor.band(x)[:, 2].mean() < 0.12
    assert monitor.score(x, y + (np.arange(8) == 2)).alarm.mean() < 0.02
    # The old level stays normal only for as long as the history holds it.
    assert round(monitor.score(x, y).alarm.mean(), 1) == (since == 0)


def test_rows_that_are_all_in_an_event_are_told(monitor, history, healthy):
    x, y = history
    with pytest.raises(sj.InputError, match="Nearly all of these rows"):
        monitor.refit(x, y + 5, keep_events=False)
    assert not monitor.decisions
    with pytest.warns(sj.DataWarning, match="taken for the new normal"):
        assert error(monitor.refit(x, y + 5), healthy, 0) == pytest.approx(5, abs=0.02)


def test_refits_do_not_tighten_the_limits(monitor, draw):
    monitor.adjust(false_alarm_rate=0.01)
    for seed in range(5):
        monitor.refit(*draw(2000, seed))
    assert monitor.score(*draw(8000, 9)).alarm.mean() < 0.02


def test_a_refit_of_all_assets_learns_a_new_mode(draw):
    def rows(count, seed, modes):
        x, y = draw(count, seed)
        mode = np.random.default_rng(seed).integers(modes, size=(count, 1))
        return np.hstack([mode, x]), y + mode

    monitor, (x, y) = sj.Monitor(modes=["x0"]).fit(*rows(2000, 0, 2)), rows(100, 1, 2)
    y[50:, 2] += 2
    event = monitor.update(x, y).events()[-1]
    x, y = rows(100, 2, 3)
    y[:, 2] += 2
    result = monitor.refit(*rows(2000, 3, 3)).update(x, y)
    assert result.alarm.all()
    assert [one.id for one in result.events() if one.open] == [event.id]


def test_an_asset_with_too_few_rows_keeps_its_model(history, draw):
    (x, y), (new_x, new_y) = history, draw(2000)
    fleet = sj.Fleet().fit([x, x], [y, y])
    before = fleet.predict([x[:5]] * 2)[0]
    with pytest.warns(sj.DataWarning) as caught:
        fleet.refit([new_x, new_x], [new_y, new_y], exclude=[new_x[:, 0] < 0, new_x[:, 0] > 0.001])
    assert any("'1' keeps the model" in str(one.message) for one in caught)
    after = fleet.predict([x[:5]] * 2)[0]
    assert_array_equal(after[1], before[1])
    assert not np.array_equal(after[0], before[0])
    assert [(one.action, one.assets) for one in fleet.decisions] == [("refit", ("0",))]


def test_a_model_goes_stale_by_drifts_and_new_conditions_but_not_by_a_fault(standard_file, draw):
    (x, y), drift = draw(1000), 0.3 * (np.arange(8) == 2)
    fed = [sj.load(standard_file) for _ in range(4)]
    for monitor, rows in zip(fed, ((x, y), (x, y + 30 * drift), (x, y + drift)), strict=False):
        monitor.update(*rows)
    assert [monitor.stale for monitor in fed[:2]] == [None, None]
    # After 1,000 rows, an average over 500 has forgotten all but e⁻² of its start.
    assert fed[2].stale == "0 % of recent rows were unfamiliar, and 86 % in advisory alarm"
    for part in np.split(np.arange(1000), [1, 300]):
        fed[3].update(x[part], y[part] + drift)
    assert fed[3].stale == fed[2].stale
    far = draw(2000, 2, 1.6, 2.5)
    fed[0].update(*far)
    assert fed[0].stale.startswith("9")
    assert fed[0].refit(*far).stale is None


def sister(unit, count, high=1.0):
    """A machine with an offset, a slope and a ripple of its own. Each of them has other units."""
    rng = np.random.default_rng(unit)
    own, x = rng.normal(size=(3, 8)), rng.uniform(0, high, (count, 1))
    y = np.sin(3 * x + np.arange(8)) + 0.3 * own[0] + 0.2 * own[1] * x
    return x, y + 0.1 * np.sin(5 * x + 3 * own[2]) + 0.1 * rng.normal(size=y.shape)


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    x, y = zip(*(sister(unit, 2000, high) for unit, high in enumerate((0.6, 1, 1))), strict=True)
    path = tmp_path_factory.mktemp("family") / "fleet.shell"
    sj.Fleet().fit(x, y, assets=[*"abc"]).save(path)
    return path


@pytest.mark.parametrize("like", ["abc", "b"])
def test_a_newcomer_starts_from_its_sisters_with_honest_bands(family, tmp_path, like):
    fleet, (x, y), units = sj.load(family), sister(9, 1000), [*"pqrs"]
    before = fleet.score([x], [y], assets=["a"]).score
    first = zip(*(sister(unit, 200, 0.3) for unit in range(4, 8)), strict=True)
    fleet.add(*map(list, first), assets=units, like=[*like]).save(tmp_path / "more")
    fleet = sj.load(tmp_path / "more")
    assert_allclose(fleet.score([x], [y], assets=["a"]).score, before, rtol=ROUNDING, atol=ROUNDING)
    assert "Started from theirs and 200 rows" in str(fleet.summary()["p"])

    x, y = map(np.array, zip(*(sister(unit, 1000) for unit in range(4, 8)), strict=True))
    errors, bands = fleet.predict(x, assets=units)[0] - y, fleet.band(x, assets=units)
    seen, far = x[..., 0] < 0.25, x[..., 0] > 0.6
    assert errors[seen].std() < 0.11
    assert bands[seen].mean() < 0.13
    # The channels' own swing is 0.7, which is what its own rows alone would have to guess.
    assert errors[far].std() < 0.3
    assert 0.5 < (errors / bands)[far].std() < 1.3
    assert (fleet.score(x, y, assets=units).status != "ok").mean() < 0.05
    y[..., 3] += 0.8
    assert fleet.score(x, y, assets=units).alarm[seen].mean() > 0.9


def test_a_newcomer_s_own_fit_takes_the_wide_bands_away(family):
    (x, y), fleet = sister(4, 2000), sj.load(family)
    fleet.add({"p": x[x[:, 0] < 0.1]}, {"p": y[x[:, 0] < 0.1]}, like=["b", "c"])
    assert fleet.refit({"p": x}, {"p": y}).band({"p": x}).mean() < 0.11


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"like": ["z"]}, "no asset 'z'"),
        ({"like": []}, "one or more"),
        ({"assets": ["a"]}, "in the fleet already"),
        ({"running": False}, "no row that its sisters"),
    ],
)
def test_a_refused_newcomer_changes_nothing(family, change, message):
    fleet, (x, y) = sj.load(family), sister(4, 200)
    with pytest.raises(sj.InputError, match=message):
        fleet.add([x], [y], **{"assets": ["p"], "like": ["a"]} | change)
    assert (fleet.assets, fleet.decisions) == (("a", "b", "c"), ())
