"""Responses that follow their conditions late."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import shelljax as sj
from tests.rounding import ROUNDING

MINUTES = np.datetime64("2024-03-01T00:00") + np.arange(6000).astype("timedelta64[m]")


@pytest.fixture(scope="module")
def slow(healthy):
    """The condition steps every 40 rows, and y0 is 4 times its average over 10 rows."""
    rng = np.random.default_rng(0)
    x = np.repeat(rng.random((150, 1)), 40, axis=0)
    truth = healthy(x)
    truth[:, 0] = 4 * signal.lfilter([0.1], [1, -0.9], x[:, 0], zi=0.9 * x[0])[0]
    return x, truth + 0.1 * rng.standard_normal(truth.shape), truth


@pytest.fixture
def lagging(slow):
    x, y, _ = slow
    return sj.Monitor(false_alarm_rate=0.01).fit(x[:2000], y[:2000], time=MINUTES[:2000])


def test_a_step_on_a_lagging_channel_is_found(slow, lagging):
    x, y, _ = (part[2000:].copy() for part in slow)
    y[2000:, 0] += 0.6
    result = lagging.score(x, y)
    assert result.alarm[:2000].mean() < 0.03
    assert result.alarm[2000:].mean() > 0.9
    blame = max(result.events(), key=lambda event: event.alarms).channels[0]
    assert blame.channel == "y0"
    assert blame.actual - blame.expected == pytest.approx(0.6, abs=0.4)


def test_the_summary_gives_the_time_constant(lagging, monitor):
    assert lagging.summary().time_constants == {"y0": pytest.approx(-1 / np.log(0.9), rel=0.15)}
    assert "Lags" in str(lagging.summary())
    assert monitor.summary().time_constants == {}


def test_predict_is_steady_and_results_follow_the_lag(slow, lagging):
    x, y, truth = (part[2000:3000] for part in slow)
    assert_allclose(lagging.predict(x)[0][:, 0], 4 * x[:, 0], atol=0.1)
    expected = lagging.score(x, y).by_channel(x, y).expected
    assert np.abs(expected - truth)[100:, 0].mean() < 0.03


@pytest.mark.parametrize(("lags", "found"), [(None, []), ([10], ["y0"])])
def test_lags_as_the_user_gives_them(slow, lags, found):
    monitor = sj.Monitor(lags=lags, false_alarm_rate=0.01).fit(slow[0][:256], slow[1][:256])
    assert list(monitor.summary().time_constants) == found


def test_the_lags_survive_chunks_gaps_and_a_file(slow, lagging, tmp_path):
    x, y, _ = (part[2000:2400].copy() for part in slow)
    y[75:90], x[118:123] = np.nan, np.nan
    running, time = np.arange(400) // 30 != 5, MINUTES[2000:2400]
    whole, parts = lagging.score(x, y, running=running, time=time), []
    for a, b in pairwise([0, 41, 42, 80, 121, 165, 400]):
        parts.append(lagging.update(x[a:b], y[a:b], running=running[a:b], time=time[a:b]))
        lagging.save(tmp_path / "slow.shell")
        lagging = sj.load(tmp_path / "slow.shell")
    assert_allclose(np.concatenate([part.score for part in parts]), whole.score, atol=ROUNDING)
    assert_array_equal(np.concatenate([part.status for part in parts]), whole.status)
    assert whole.alarm.mean() < 0.03


def test_times_tell_the_lags_of_a_pause(slow, lagging):
    # Each pause hides a step of the condition, so the machine has moved on unseen.
    kept = 2000 + np.flatnonzero((np.arange(4000) + 55) % 120 >= 60)
    x, y = slow[0][kept], slow[1][kept]
    assert lagging.score(x, y, time=MINUTES[kept]).alarm.mean() < 0.05
    assert lagging.score(x, y).alarm.mean() > 0.25


def test_a_datetime_index_is_the_time(slow):
    x, y = (pd.DataFrame(part[:2100], MINUTES[:2100]) for part in slow[:2])
    x = x.add_prefix("x")
    monitor = sj.Monitor(false_events_per_year=1000).fit(x[:2000], y[:2000])
    assert monitor.summary().rows_per_year == pytest.approx(365.25 * 1440)
    assert_array_equal(monitor.score(x[2000:], y[2000:]).time, MINUTES[2000:2100])
    assert_array_equal(monitor.score(x[2000:], y[2000:], time=MINUTES[:100]).time, MINUTES[:100])


@pytest.mark.parametrize("lags", ["fast", [0], [np.nan], list(range(1, 20)), True])
def test_bad_lags(lags):
    with pytest.raises(sj.InputError, match="lags"):
        sj.Monitor(lags=lags)
