"""One cause, one event; and each channel given the others."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import shelljax as sj


@pytest.fixture(scope="module")
def shared(healthy):
    """All channels share noise of 0.3."""
    rng = np.random.default_rng(0)
    x = rng.random((6000, 1))
    return x, healthy(x) + 0.3 * rng.normal(size=(6000, 1)) + 0.1 * rng.normal(size=(6000, 8))


@pytest.fixture
def correlated(shared):
    return sj.Monitor(false_alarm_rate=0.01).fit(shared[0][:2000], shared[1][:2000])


def lasting(events):
    """The events that are more than the few rows that alarm by chance."""
    return [event for event in events if event.alarms >= 10]


def leads(events):
    return [event.channels[0].channel for event in events]


def test_a_new_fault_opens_its_own_event_while_another_stands(shared, correlated):
    x, y = (part[2000:].copy() for part in shared)
    y[2000:2100, 5] -= 0.6
    alone = lasting(correlated.score(x, y).events())
    y[100:, 2] += 4
    result = correlated.score(x, y)
    events = [event for event in result.events() if event.channels[0].channel in ("y2", "y5")]
    first, second = (event for event in events if event.end >= 100 and event.alarms > 1)
    assert leads([first, second]) == ["y2", "y5"] == leads(lasting(result.events()))
    assert (first.start, first.end, first.open, second.open) == (100, 3999, True, False)
    assert 2000 <= second.start <= alone[0].start + 1
    assert 2095 <= second.end < 2130
    assert first.channels[0].departure == pytest.approx(4, abs=0.6)
    assert second.channels[0].departure < -3 * second.channels[0].departure_band
    assert "y2" not in [blame.channel for blame in second.channels]
    assert result.alarm[100:].all()


def test_overlapping_events_do_not_depend_on_the_chunks(shared, correlated, tmp_path):
    x, y = (part[2000:3000].copy() for part in shared)
    y[100:, 2] += 1.0 * (x[100:, 0] > 0.6)
    y[400:460, 5] -= 0.6
    y[700:720, 5] += 0.8
    whole, found = correlated.score(x, y).events(), {}
    for a, b in pairwise([0, 101, 102, 130, 401, 455, 470, 500, 705, 1000]):
        found |= {event.id: event for event in correlated.update(x[a:b], y[a:b]).events()}
        correlated.save(tmp_path / "pump.shell")
        correlated = sj.load(tmp_path / "pump.shell")

    def facts(events):
        return [(e.start, e.peak, e.end, e.alarms, e.open, e.channels[0].channel) for e in events]

    assert sorted(facts(found.values())) == facts(whole)
    assert leads(lasting(whole)) == ["y2", "y5", "y5"]


def test_a_change_that_shows_only_at_high_load_is_one_event(monitor, draw, healthy):
    x, y = draw(4000)
    windy = np.arange(4000) % 400 < 60
    load = np.where(windy[:, None], 0.8 + 0.2 * x, 0.5 * x)
    y += healthy(load) - healthy(x)
    y[windy, 3] -= 0.8
    (event,) = lasting(monitor.score(load, y).events())
    assert (event.start, event.open, event.channels[0].channel) == (0, True, "y3")
    assert event.alarms >= windy.sum()


def test_a_slow_ramp_is_found_and_never_learned(monitor, draw):
    x, y = draw(4000)
    y[:, 6] += np.minimum(np.arange(4000) / 2000, 1) * 0.4
    result = monitor.score(x, y)
    assert leads(lasting(result.events())) == ["y6"]
    assert result.alarm[1000:].mean() > 0.99


def test_a_fault_on_all_channels_is_one_event(monitor, draw):
    x, y = draw(1000)
    y[200:] += 0.3 * np.minimum(np.arange(800) / 200, 1)[:, None]
    assert len(lasting(monitor.score(x, y).events())) == 1


def test_each_channel_given_the_others(shared, correlated, healthy):
    x, y = (part[2000:3000].copy() for part in shared)
    y[500:, 2] += 4
    y[7, 1] = np.nan
    view = correlated.score(x, y).by_channel(x, y)
    # With a shared variance c and an own one s, m others leave s + 1 / (1/c + m/s).
    assert_allclose(np.nanmean(view.departure_band), (0.01 + 1 / (1 / 0.09 + 700)) ** 0.5, 0.1)
    assert_allclose(np.nanmean(view.band), 0.1**0.5, 0.1)
    residuals = (y - healthy(x))[8:500]
    others = (residuals.sum(axis=1, keepdims=True) - residuals) / (7 + 0.01 / 0.09)
    assert np.abs(view.departure[8:500] - (residuals - others)).mean() < 0.025
    assert_allclose(view.departure[500:].mean(axis=0), 4 * (np.arange(8) == 2), atol=0.1)
    assert (np.abs(view.excess[510:]) > 1).mean(axis=0).round(1).tolist() == [0, 0, 1] + [0] * 5
    assert np.argwhere(np.isnan(view.departure)).tolist() == [[7, 1]]
    with pytest.raises(sj.InputError, match="Pass the data that gave it"):
        correlated.score(x, y).by_channel(x[:5], y[:5])
