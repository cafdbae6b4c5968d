"""Priorities, escalations, directions and hard limits, on the standard machine."""

from dataclasses import astuple
from itertools import pairwise

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from shelljax.model import monitor as functions
from shelljax.report import ranking

ORDER = ["none", "advisory", "warning", "critical"]
ROWS = np.arange(2000)


def main(result, channel="y2"):
    """The events of one channel, without its lone false alarms."""
    return [e for e in result.events() if e.channels[0].channel == channel and e.alarms > 5]


def told(event):
    return [(one.priority, one.channel) for one in event.escalations]


def levels(result):
    return np.array([ORDER.index(name) for name in result.priority])


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_steps_of_either_sign_are_told_within_a_standing_event(monitor, draw, seed):
    x, y = draw(2000, seed)
    y[200:, 2] -= 0.45
    y[600:660, 2] += 0.9
    y[900:960, 2] -= 2.0
    (event,) = main(monitor.score(x, y))
    assert told(event) == [("advisory", "y2"), ("warning", "y2")]
    delays = np.subtract([event.start, *(one.row for one in event.escalations)], [200, 600, 900])
    assert ((delays >= 0) & (delays < 20)).all()


def test_a_step_towards_health_is_told_and_a_recovery_is_not(monitor, draw):
    x, y = draw(2000)
    y[200:1500, 2] += 1.2
    y[800:1500, 2] -= 0.6
    (event,) = main(monitor.score(x, y))
    assert [one.row // 50 for one in event.escalations] == [800 // 50]


def test_spikes_and_a_fault_that_follows_the_load_are_not_steps(monitor, draw):
    x, y = draw(2000)
    y[100:, 2] += 0.8 * (ROWS[100:] % 100 < 60)
    y[[730, 1210, 1211], 2] += 50
    (event,) = main(monitor.score(x, y))
    assert (event.priority, event.escalations) == ("advisory", ())


@pytest.mark.parametrize("channels", [[2], slice(None)], ids=["one", "all"])
def test_a_drift_that_levels_off_stays_advisory(monitor, draw, channels):
    x, y = draw(2000)
    y[:, channels] += 0.5 * np.minimum(ROWS / 600, 1)[:, None]
    result = monitor.score(x, y)
    assert (
        set(result.priority[600:]) == {event.priority for event in result.events()} == {"advisory"}
    )


@pytest.mark.parametrize("shape", [lambda t: t, np.square, lambda t: np.expm1(5 * t) / 147])
def test_a_fault_that_keeps_growing_is_one_event_that_tells_each_priority_once(
    monitor, draw, shape
):
    x, y = draw(2000)
    fault = 6 * shape(ROWS / 2000)
    y[:, 2] += fault
    result = monitor.score(x, y)
    event = main(result)[-1]
    assert fault[event.start] < 0.3
    assert told(event) == [("warning", "y2"), ("critical", "y2")]
    rows = [one.row for one in event.escalations]
    assert_allclose(fault[rows] / monitor.band(x[rows])[:, 2], [20, 40], rtol=0.1)
    assert result.priority[rows].tolist() == ["warning", "critical"]
    assert (np.diff(levels(result)[fault > 0.3]) >= 0).all()
    assert event.reason.endswith("bands high")
    first = event.channels[0]
    assert first.actual - first.expected > 40 * first.band


def test_the_channel_most_at_fault_comes_first(monitor, draw):
    x, y = draw(2000)
    y[100:, 2] += 0.6
    y[105:, 5] += 0.4 + 5 * (ROWS[105:] / 2000) ** 2
    (event,) = main(monitor.score(x, y), "y5")
    assert (event.start, event._opening.channel) == (100, "y2")
    assert told(event) == [("warning", "y5"), ("critical", "y5")]


def test_each_event_has_a_priority_of_its_own(monitor, draw):
    x, y = draw(2000)
    y[100:, 1] += 0.5
    y[500:, 2] -= 9
    y[1000:, 6] += 2.8
    result = monitor.score(x, y)
    worst = ranking.worst_first(result.events())[:3]
    assert [(e.channels[0].channel, e.priority) for e in worst] == [
        *(("y2", "critical"), ("y6", "warning"), ("y1", "advisory"))
    ]


@pytest.mark.parametrize("size", [0.14, 1.95, 3.9])
def test_a_fault_at_a_threshold_does_not_flicker(monitor, draw, size):
    x, y = draw(2000)
    y[:, 2] += size
    result = monitor.score(x, y)
    flips = np.count_nonzero(np.diff(levels(result)[50:]))
    assert flips <= (np.count_nonzero(np.diff(result.alarm[50:])) / 4 if size < 1 else 1)
    assert (result.priority[result.alarm] != "none").all()


def test_a_spike_is_advisory_and_a_priority_ends_with_its_fault(monitor, draw):
    x, y = draw(2000)
    y[100:102, 2] += 100
    y[500:600, 2] += 100
    result = monitor.score(x, y)
    assert levels(result)[:500].max() == 1
    assert set(result.priority[520:600]) == {"critical"}
    assert levels(result)[615:].max() == 1
    assert (result.priority[650:] == "none").mean() > 0.95


def test_any_chunks_give_the_same_priorities_and_escalations(monitor, draw, tmp_path):
    monitor.adjust(hard_limits={"y5": (None, 4), "y7": (-2, None)})
    x, y = draw(2000)
    y[200:, 2] -= 0.45
    y[600:660, 2] += 0.9
    y[900:1100, 2] -= 6
    y[300:, 5] += ROWS[:1700] / 900
    y[1500, 7], y[905:907], y[1300, 0] = -2.5, np.nan, -9999
    time = np.datetime64("2024") + ROWS.astype("timedelta64[h]")
    whole, parts = monitor.score(x, y, time=time), []
    cuts = [0, 203, 604, 605, 609, 610, 650, 903, 906, 909, 912, 1301, 1501, 1510, 2000]
    for a, b in pairwise(cuts):
        parts.append(monitor.update(x[a:b], y[a:b], time=time[a:b]))
        monitor.save(tmp_path / "state")
        monitor = sj.load(tmp_path / "state")
    assert_array_equal(np.concatenate([part.priority for part in parts]), whole.priority)
    merged = {event.id: event for part in parts for event in part.events()}
    assert {e.priority for e in merged.values()} == {"advisory", "critical"}
    for event in whole.events():
        other = merged.pop(event.id)
        for name in ("priority", "escalations", "peak", "kind", "_opening"):
            assert getattr(other, name) == getattr(event, name)
        if event.channels[0].channel == "y5" and event.open:
            assert event.time_left.unit == "hours"
            assert_allclose(astuple(other.time_left)[1:5], astuple(event.time_left)[1:5], rtol=1e-3)
    assert not merged


def test_the_pure_step_gives_the_same_priorities(monitor, draw):
    monitor.adjust(hard_limits={"y7": (-2, None)}, directions={"y1": "low"})
    x, y = draw(300)
    y[20:60, 1] += 9
    y[100:150, 2] += 3
    y[200, 7] = -3
    pure = monitor.pure()
    _, info = jax.jit(functions.scan)(pure.model, pure.state, *pure.arrays(x, y))
    assert_array_equal(info.priority, levels(monitor.score(x, y)))
    assert np.asarray(info.priority)[[50, 140, 200]].tolist() == [1, 2, 3]


def test_the_way_that_does_not_matter_stays_advisory_and_comes_last(monitor, draw):
    x, y = draw(2000)
    y[100:600, 2] -= 9
    y[1200:1230, 2] += 9
    y[1700:1720, 3] += 0.6
    before = monitor.score(x, y)
    result = monitor.adjust(directions={"y?": "high", "y0": "both"}).score(x, y)
    assert_array_equal(result.alarm, before.alarm)
    assert [event.priority for event in main(before)] == ["critical", "critical"]
    assert [event.priority for event in main(result)] == ["advisory", "critical"]
    ordered = [event.start for event in ranking.worst_first(result.events())]
    assert ordered.index(1200) < ordered.index(1700) < ordered.index(100)


def test_a_hard_limit_is_critical_at_any_conditions(monitor, draw):
    monitor.adjust(hard_limits={"y*": (-1.6, 1.6), "y0": (None, 0.95)}, persistence=(3, 5))
    x, y = draw(2000, high=0.1)
    running = ROWS != 900
    x[300], x[500], (x[700], y[700]) = np.nan, 1e4, (0.5, np.sin(1.5 + np.arange(8)))
    y[[100, 300, 500, 900], 3] = -1.7
    result = monitor.score(x, y, running=running)
    events = [event for event in result.events() if event.priority == "critical"]
    assert [(e.start, e.channels[0].channel) for e in events] == [
        *((row, "y3") for row in (100, 300, 500)),
        (700, "y0"),
    ]
    assert {event.reason for event in events[:3]} == {"at -1.7, under its hard limit of -1.6"}
    assert result.alarm[[100, 300, 500, 700]].all()
    assert result.priority[[99, 100, 119, 120, 900]].tolist() == [
        *("none", "critical", "critical", "none", "none")
    ]
    for relaxed in ({"mute": ["y0", "y3"]}, {"mute": [], "hard_limits": None}):
        assert "critical" not in monitor.adjust(**relaxed).score(x, y).priority


def test_the_time_left_holds_the_first_crossing(monitor, draw):
    monitor.adjust(hard_limits={"y2": (None, 3.5)})
    held, widths = [], []
    for seed in range(20):
        x, y = draw(2000, seed + 1)
        y[:, 2] += ROWS / 600
        left = main(monitor.score(x[:1000], y[:1000]))[-1].time_left
        crossing = np.argmax(y[:, 2] > 3.5) - 999
        held.append(left.earliest <= crossing <= left.latest)
        widths.append((left.latest - left.earliest) / crossing)
    assert (left.channel, left.limit, left.unit) == ("y2", 3.5, "rows")
    assert np.mean(held) >= 0.9
    assert np.median(widths) < 1


def test_without_a_trend_the_time_left_is_not_known(monitor, draw):
    monitor.adjust(hard_limits={"y2": (None, 3.5)})
    x, y = draw(1000)
    y[100:, 2] += 1
    y[300:, 4] += ROWS[:700] / 500
    result = monitor.score(x, y)
    assert np.isnan(main(result)[0].time_left.estimate)
    assert main(result, "y4")[-1].time_left is None


@pytest.mark.parametrize("reading", [-9999, 32767, 1e30, -3.4e38])
def test_an_impossible_reading_is_the_sensors_fault(monitor, draw, reading):
    monitor.adjust(hard_limits={"y2": (-5, 5)})
    x, y = draw(1000)
    y[100:140, 2] = reading
    result = monitor.score(x, y)
    events = main(result)
    assert {(e.kind, e.priority) for e in events} == {("sensor", "advisory"), ("stuck", "advisory")}
    assert events[0].reason == f"at {reading:g}, an impossible reading"
    assert set(result.priority[100:140]) == {"advisory"}


def test_accepting_or_muting_ends_a_priority(monitor, draw):
    x, y = draw(1000)
    y[100:, 2] += 6
    y[200:, 5] += 3
    result = monitor.update(x[:500], y[:500])
    monitor.accept(main(result)[0])
    assert set(monitor.update(x[500:550], y[500:550]).priority) == {"warning"}
    assert levels(monitor.adjust(mute=["y5"]).update(x[550:], y[550:])).max() <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"directions": {"y2": "up"}}, "'high', 'low' or 'both' for 'y2', not 'up'"),
        ({"directions": "high"}, "must map channels' names"),
        ({"directions": {"*_temp": "high"}}, r"'\*_temp', which matches no channel"),
        ({"directions": {"y[12]": "high"}}, "matches no channel"),
        ({"hard_limits": {"x0": (0, 1)}}, "'x0', which matches no channel"),
        ({"hard_limits": {"y2": 85}}, r"takes \(low, high\)"),
        ({"hard_limits": {"y2": (np.nan, 1)}}, "each a number or None"),
        ({"hard_limits": {"y2": ("0", 1)}}, "each a number or None"),
        ({"hard_limits": {"y2": (2, 1)}}, "low below high"),
        ({"hard_limits": {"y2": (np.inf, None)}}, "low below high"),
    ],
)
def test_bad_directions_and_limits_are_refused(monitor, history, options, message):
    before = monitor.options
    with pytest.raises(sj.InputError, match=message):
        monitor.adjust(**options)
    assert monitor.options == before
    with pytest.raises(sj.InputError, match=message):
        sj.Monitor(**options).fit(*history)


def test_a_fleet_holds_each_asset_to_the_limit_in_its_own_units(draw):
    (x, y), (new_x, new_y) = draw(2000, seed=0), draw(300)
    fleet = sj.Fleet(hard_limits={"y1": (None, 12)}).fit({"a": x}, {"a": y})
    fleet.add({"b": x}, {"b": 3 * y + 5})
    rows = np.stack([new_y, 3 * new_y + 5])
    rows[:, 100, 1], rows[:, 200, 1] = 11.99, 12.01
    result = fleet.score(np.stack([new_x] * 2), rows)
    assert result.priority[:, [100, 200]].tolist() == [["advisory", "critical"]] * 2


def test_an_events_first_channel_is_quoted_from_a_row_in_which_it_is_at_fault(monitor, draw):
    """Later the whole machine moves, and the event's peak with it, while `y2` has recovered."""
    x, y = draw(2000)
    y[200:260, 2] += 0.6
    y[255:275, [0, 1, 3, 4, 5, 6, 7]] += 0.8 * (-1) ** np.arange(7)
    (event,) = main(monitor.score(x, y))
    first = event.channels[0]
    assert first.departure > 3 * first.departure_band
    assert event.reason.startswith("+")


@pytest.mark.filterwarnings("ignore::shelljax.DataWarning")
def test_a_warning_quotes_its_largest_row_and_not_its_fading_tail(monitor, draw):
    x, y = draw(2000)
    y[200:240, 2] += np.append(np.full(36, 3.0), [2.0, 1.5, 1.3, 1.2])
    (event,) = main(monitor.adjust(false_alarm_rate=1e-9).score(x, y))
    assert event.priority == "warning"
    assert int(event.reason.split()[-3]) > 25


def test_a_visit_beyond_the_history_is_no_step_of_a_standing_fault(monitor, draw, healthy):
    x, y = draw(2000)
    noise = y - healthy(x)
    x[1000:1012] = 1.15
    y = healthy(x) + noise
    y[200:, 2] += 8
    result = monitor.score(x, y)
    bands = result.by_channel(x, y).band[:, 2]
    assert bands[1000] > 1.5 * bands[999]
    assert [told(event) for event in main(result)] == [[("warning", "y2"), ("critical", "y2")]]
