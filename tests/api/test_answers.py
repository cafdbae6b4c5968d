"""Accepting an event, and muting channels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj


def on(result, channel):
    return [event for event in result.events() if event.channels[0].channel == channel][-1]


@pytest.mark.parametrize("above", [0, 0.6])
@pytest.mark.parametrize("how", ["event", "id", "scored"])
def test_an_accepted_change_is_normal(monitor, draw, healthy, tmp_path, above, how):
    x, y = draw(2000)
    change = -0.8 * np.clip((x - above) / 0.3 + (above == 0), 0, 1) * (np.arange(8) == 3)
    y += change
    event = on((monitor.score if how == "scored" else monitor.update)(x[:1000], y[:1000]), "y3")
    monitor.save(tmp_path / "pump.shell")
    sj.load(tmp_path / "pump.shell").accept(event.id if how == "id" else event).save(tmp_path / "b")
    monitor = sj.load(tmp_path / "b")
    assert (monitor.rows_seen, monitor.in_alarm) == (1000 * (how != "scored"), False)
    assert np.abs(monitor.predict(x)[0] - healthy(x) - change).mean(axis=0).max() < 0.03
    result = monitor.score(x[1000:], y[1000:])
    assert result.alarm.mean() < 0.02
    assert not any(one.open and one.id == event.id and one.alarms > 9 for one in result.events())
    assert monitor.score(x[1000:], (y + change)[1000:]).alarm.mean() > 0.3


def test_accepting_one_event_leaves_the_other(monitor, draw):
    x, y = draw(1000)
    y[:, 2] += 1
    y[200:, 5] -= 1
    before = monitor.update(x[:500], y[:500])
    after = monitor.accept(on(before, "y2")).update(x[500:], y[500:])
    assert [event.id for event in after.events() if event.open] == [on(before, "y5").id]
    assert not on(after, "y2").open
    assert after.alarm.all()
    assert monitor.accept(on(after, "y5")).score(x[500:], y[500:]).alarm.mean() < 0.02


def test_an_answer_touches_one_asset_of_a_fleet(history, draw):
    x, y = draw(500)
    y[:, 2] += 1
    fleet = sj.Fleet().fit(*([part] * 2 for part in history), assets=["a:1", "b"])
    fleet.update([x] * 2, [y] * 2)
    before = fleet.score([x] * 2, [y] * 2)
    after = fleet.accept("a:1:0").score([x] * 2, [y] * 2)
    assert after.alarm[0].mean() < 0.02
    assert_array_equal(after.score[1], before.score[1])
    assert fleet.status == {"a:1": "ok", "b": "alarm"}


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("7", "No event 7 is open. Open now: 48"),
        ("x", "no id"),
        (None, "takes an event"),
        ("48", "Too little is known"),
    ],
)
def test_a_refused_answer_changes_nothing(monitor, draw, tmp_path, event, message):
    x, y = draw(50)
    y[48:, 2] += 2
    monitor.update(x, y)
    monitor.save(tmp_path / "before")
    with pytest.raises(sj.InputError, match=message):
        monitor.accept(event)
    monitor.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()


def test_an_event_that_is_over_is_not_accepted(monitor, draw):
    x, y = draw(400)
    y[10:30, 2] += 2
    event, before = on(monitor.update(x, y), "y2"), monitor.predict(x)[0]
    with pytest.warns(sj.DataWarning, match="is over"):
        assert_array_equal(monitor.accept(event).predict(x)[0], before)


def test_a_muted_channel_is_as_if_missing(monitor, draw, tmp_path):
    x, y = draw(1000)
    y[:, 2] += 5
    y[800:, 5] += 0.5
    lost = monitor.score(x[300:], np.where(np.arange(8) == 2, np.nan, y[300:]))
    monitor.update(x[:300], y[:300])
    monitor.adjust(mute=["y2"]).save(tmp_path / "pump.shell")
    monitor = sj.load(tmp_path / "pump.shell")
    assert (monitor.options["mute"], monitor.in_alarm) == (("y2",), False)
    result = monitor.update(x[300:], y[300:])
    assert_allclose(result.score, lost.score, atol=1e-4)
    assert result.alarm[:500].mean() < 0.01
    assert [event.channels[0].channel for event in result.events() if event.open] == ["y5"]
    assert on(monitor.adjust(mute=[]).score(x[:50], y[:50]), "y2").start == 1000


@pytest.mark.parametrize(
    ("mute", "message"),
    [(["Y2"], "Did you mean 'y2'"), ([2], "by name"), ([f"y{j}" for j in range(8)], "every")],
)
def test_bad_names_to_mute(monitor, mute, message):
    with pytest.raises(sj.InputError, match=message):
        monitor.adjust(mute=mute)
    assert monitor.options["mute"] == ()
