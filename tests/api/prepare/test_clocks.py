"""What a plant's times do: outages, other intervals, rows twice, rows out of order."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from shelljax.report import Report
from tests.rounding import ROUNDING


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    with warnings.catch_warnings(action="error", category=sj.DataWarning):
        warnings.simplefilter("error", RuntimeWarning)
        yield


MINUTE = np.timedelta64(1, "m")
TIMES = np.datetime64("2024-01-01T00:00", "us") + np.arange(3000) * 10 * MINUTE


@pytest.fixture
def timed(history):
    return sj.Monitor(false_alarm_rate=0.01).fit(*history, time=TIMES[:2000])


def long_ones(events):
    return [(event.start, event.end, event.open) for event in events if event.alarms > 9]


@pytest.mark.parametrize("cut", [0, 200, 201])
@pytest.mark.parametrize(("hours", "ends"), [(14, False), (64, False), (90 * 24, True)])
def test_only_an_outage_ends_events(timed, draw, hours, ends, cut):
    x, y = draw(400)
    y[100:, 2] += 1
    time = TIMES[2000:2400] + (np.arange(400) >= 200) * np.timedelta64(hours, "h")
    timed.adjust(warm_up=3, false_alarm_rate=0.001)
    parts = [timed.update(x[a:b], y[a:b], time=time[a:b]) for a, b in pairwise([0, cut, 400])]
    events = {event.id: event for part in parts for event in part.events()}.values()
    assert long_ones(events) == (
        [(100, 199, False), (203, 399, True)] if ends else [(100, 399, True)]
    )
    if ends:
        trend = np.concatenate([part.trend for part in parts])
        assert_allclose(trend[203:], timed.reset().score(x[200:], y[200:]).trend[3:], atol=ROUNDING)


@pytest.mark.parametrize(("minutes", "seconds"), [(1, 60), (60, 3600)])
def test_another_interval_is_pointed_out_even_row_by_row(timed, draw, minutes, seconds):
    x, y = draw(20)
    with pytest.warns(sj.DataWarning, match=f"every {seconds} s, and in the history every 600 s"):
        for row in range(20):
            timed.update(x[row], y[row], time=TIMES[2000] + row * minutes * MINUTE)


def test_rows_that_come_twice_count_once(timed, history, draw, tmp_path):
    warnings.filterwarnings("ignore", "Some rows come twice", sj.DataWarning)
    x, y = draw(200)
    y[100:, 2] += 0.3
    y[7, 1] = np.nan
    once = timed.score(x, y, time=TIMES[2000:2200])
    twice, parts = [np.repeat(part, 2, axis=0) for part in (x, y, TIMES[2000:2200])], []
    with pytest.warns(sj.DataWarning, match="come twice"):
        for a, b in pairwise([0, 1, 2, 15, 251, 400]):
            parts.append(timed.update(twice[0][a:b], twice[1][a:b], time=twice[2][a:b]))
            timed.save(tmp_path / "state")
            timed = sj.load(tmp_path / "state")
    assert_array_equal(np.concatenate([part.status for part in parts]), np.repeat(once.status, 2))
    trend = np.concatenate([part.trend for part in parts])
    assert_allclose(trend, np.repeat(once.trend, 2), atol=ROUNDING)
    doubled = [np.repeat(part, 2, axis=0) for part in (*history, TIMES[:2000])]
    again = sj.Monitor(false_alarm_rate=0.01).fit(*doubled[:2], time=doubled[2])
    assert str(again.summary()) == str(timed.summary())


@pytest.mark.parametrize("how", ["shuffled", "reversed"])
def test_rows_are_taken_by_time_and_answered_as_given(timed, history, draw, how):
    warnings.filterwarnings("ignore", "The rows are not in time order", sj.DataWarning)
    x, y = draw(400)
    y[100:200, 2] += 0.3
    order = np.random.default_rng(0).permutation(400) if how == "shuffled" else np.arange(400)[::-1]
    time = TIMES[2000:2400]
    plain = timed.score(x, y, time=time)
    with pytest.warns(sj.DataWarning, match="not in time order"):
        result = timed.score(x[order], pd.DataFrame(y, time).iloc[order])
    assert result.to_frame().equals(plain.to_frame()[order])
    assert result.events() == plain.events()
    view = result.by_channel(x[order], y[order])
    assert_array_equal(view.excess, plain.by_channel(x, y).excess[order])
    pages = [Report(timed).add(*given) for given in ((result, x[order], y[order]), (plain, x, y))]
    assert pages[0].figures()["event 1"] == pages[1].figures()["event 1"]
    order = np.random.default_rng(0).permutation(2000)
    again = sj.Monitor(false_alarm_rate=0.01).fit(*(p[order] for p in history), time=TIMES[order])
    assert str(again.summary()) == str(timed.summary())


def test_a_repeated_hour_keeps_its_order(timed, draw):
    x, y = draw(60)
    time = TIMES[2000:2060] - (np.arange(60) >= 30) * 60 * MINUTE
    assert_array_equal(timed.score(x, y, time=time).trend, timed.score(x, y).trend)


@pytest.mark.parametrize(
    "index", [[pd.NaT] * 3, ["2024", "2024", "2020"], ["2024", pd.NaT, "1800"]]
)
def test_any_datetime_index_is_taken(timed, draw, index):
    warnings.filterwarnings("ignore", "", sj.DataWarning)
    x, y = draw(3)
    assert len(timed.score(x, pd.DataFrame(y, pd.DatetimeIndex(index, tz="UTC"))).score) == 3
