"""The record of decisions, verdicts, and what an accept leaves normal."""

import getpass
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from tests.rounding import ROUNDING

TIME = np.datetime64("2024-01-01", "us") + np.timedelta64(1, "h") * np.arange(1000)
ROW = np.arange(1000)[:, None]


@pytest.fixture
def faulty(monitor, draw):
    """Event 50, on y5, is closed. Event 400, on y2, is open."""
    x, y = draw(600)
    y[50:70, 5] -= 2
    y[400:, 2] += 1
    monitor.update(x, y, time=TIME[:600])
    return monitor


def test_each_decision_is_kept_with_its_time_author_and_note(faulty, history, tmp_path):
    faulty.verdict("50", "real", author="day shift", note="a leak").accept("400", note="repaired")
    faulty.mute(["y7"], author="night shift").adjust(mute=["y6"]).refit(*history, note="spring")
    faulty.save(tmp_path / "state")
    record, user = sj.load(tmp_path / "state").decisions, getpass.getuser()
    assert record == faulty.decisions
    assert [(d.action, d.author, d.note, d.event, d.channels) for d in record] == [
        ("verdict", "day shift", "a leak", "50", ("y5",)),
        ("accept", user, "repaired", "400", ("y2",)),
        ("mute", "night shift", "", None, ("y7",)),
        ("mute", user, "", None, ("y6",)),
        ("unmute", user, "", None, ("y7",)),
        ("refit", user, "spring", None, ()),
    ]
    assert (record[0].verdict, record[0].start_time) == ("real", TIME[50].item())
    assert abs(datetime.now(UTC).replace(tzinfo=None) - record[0].time) < timedelta(minutes=20)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda m: m.accept("50"), "Event 50 is closed.* Open now: 400"),
        (lambda m: m.accept("400", undo=True), "not among those accepted"),
        (lambda m: m.accept("400", note=3), "must be text"),
        (lambda m: m.verdict("51", "real"), "remembers no event 51"),
        (lambda m: m.verdict("50", "maybe"), "real, false or expected"),
        (lambda m: m.mute(["y9"]), "not among its columns"),
        (lambda m: m.mute(["pump:y1"]), "asset 'pump'"),
    ],
)
def test_a_refused_decision_is_not_recorded(faulty, act, message):
    with pytest.raises(sj.InputError, match=message):
        act(faulty)
    assert faulty.decisions == ()


def test_an_accept_can_be_undone_until_the_model_changes(faulty, draw, history, tmp_path):
    x, y = draw(300, 2)
    y[:, 2] += 1
    before = faulty.predict(x)[0], faulty.band(x)
    faulty.accept("400").save(tmp_path / "state")
    undone = sj.load(tmp_path / "state").accept("400", undo=True, note="it was a fault")
    assert_allclose((undone.predict(x)[0], undone.band(x)), before, atol=1e-3)
    result = undone.update(x, y)
    assert result.alarm.all()
    assert result.events()[-1].channels[0].channel == "y2"
    assert [one.action for one in undone.decisions] == ["accept", "undo accept"]
    with pytest.raises(sj.InputError, match="not among those accepted"):
        undone.accept("400", undo=True)
    with pytest.raises(sj.InputError, match="cannot be undone"):
        faulty.refit(*history).accept("400", undo=True)


COURSES = {
    "stays": 1 + 0 * ROW,
    "returns": 0 * ROW,
    "halves": 0.5 + 0 * ROW,
    "fades": 1 - ROW / 1000,
    "comes and goes": ROW // 50 % 2,
}


@pytest.mark.parametrize("size", [0.3, -5])
def test_after_an_accept_only_what_lies_beyond_both_levels_alarms(monitor, draw, size):
    (x, y), (later_x, later_y), y2 = draw(300), draw(1000, 2), np.arange(8) == 2
    events = monitor.update(x, y + size * y2).events()
    monitor.accept(max(events, key=lambda event: event.alarms))
    for name, course in COURSES.items():
        assert monitor.score(later_x, later_y + size * course * y2).alarm.mean() < 0.01, name
    beyond = 0.45 * np.sign(size)
    for level in (size + beyond, -beyond):
        result = monitor.score(later_x, later_y + level * y2)
        assert result.alarm.mean() > 0.95
    # An event beyond the old level is measured from there, and can be accepted in its turn.
    events = monitor.update(later_x, later_y - beyond * y2).events()
    monitor.accept(max((e for e in events if e.open), key=lambda event: event.alarms))
    assert (monitor.predict(later_x)[0] - later_y)[:, 2].mean() == pytest.approx(-beyond, abs=0.05)


def test_an_accepted_channel_scores_alike_in_any_chunks(faulty, draw):
    x, y = draw(1000, 2)
    y += COURSES["comes and goes"] * (np.arange(8) == 2)
    whole = faulty.accept("400").score(x, y).score
    parts = [faulty.update(x[at], y[at]).score for at in np.split(ROW[:, 0], [1, 52, 53, 700])]
    assert_allclose(np.concatenate(parts), whole, rtol=ROUNDING, atol=ROUNDING)


def test_a_mute_can_be_one_assets(history, draw, tmp_path):
    x, y = draw(100)
    y[:, 2] += 2
    fleet = sj.Fleet(mute=["a:1:y2"]).fit(*([part] * 2 for part in history), assets=["a:1", "b"])
    fleet.save(tmp_path / "fleet")
    fleet = sj.load(tmp_path / "fleet")
    assert_array_equal(fleet.score([x] * 2, [y] * 2).alarm.mean(axis=1).round(), [0, 1])
    fleet.mute(["b:y2"]).mute(["a:1:y2"], undo=True).refit({"b": history[0]}, {"b": history[1]})
    assert_array_equal(fleet.score([x] * 2, [y] * 2).alarm.mean(axis=1).round(), [1, 0])
    assert fleet.remove(["b"]).options["mute"] == ()
