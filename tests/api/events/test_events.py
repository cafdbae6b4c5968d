"""From rows over a limit to alarms, statuses and events."""

from dataclasses import astuple
from datetime import datetime
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import shelljax as sj
from tests.rounding import ROUNDING

TIMES = np.datetime64("2024-03-01T00:00") + np.arange(400).astype("timedelta64[m]")


def spiked(draw, rows):
    """Sixty rows, some far over the limit, in opposite directions so that the trend stays low."""
    x, y = draw(60)
    y[rows, 0] += 1.5 * (-1) ** np.arange(len(rows))
    return x, y


@pytest.fixture
def faulty(draw):
    """A short, large fault on y2 that is worst at row 53, and a long, small one on y5."""
    x, y = draw(400)
    y[50:56, 2] += [1.5, -1.5, 1.5, -3, 1.5, -1.5]
    y[250:, 5] -= 0.2
    return x, y


@pytest.mark.parametrize(
    ("options", "alarms"),
    [
        ({}, [10, 30, 32, 33]),
        ({"persistence": 2}, [33]),
        ({"persistence": (2, 3)}, [32, 33]),
        ({"clear_after": 3}, [10, 11, 12, 30, 31, 32, 33, 34, 35]),
        ({"persistence": (3, 4), "clear_after": 2}, [33, 34]),
    ],
)
def test_persistence_and_clearing(history, draw, options, alarms):
    result = sj.Monitor(**options).fit(*history).score(*spiked(draw, [10, 30, 32, 33]))
    assert np.flatnonzero(result.alarm).tolist() == alarms


@pytest.mark.parametrize(("gap", "spans"), [(9, [(10, 10), (20, 20)]), (10, [(10, 20)])])
def test_the_gap_that_ends_an_event(monitor, draw, gap, spans):
    events = monitor.adjust(event_gap=gap).score(*spiked(draw, [10, 20])).events()
    assert [(event.start, event.end) for event in events] == spans


def test_rows_that_are_off_are_not_judged(monitor, draw):
    x, y = draw(60)
    running = np.arange(60) // 20 != 1
    y[~running] = -5
    result = monitor.score(x, y, running=running)
    assert_array_equal(result.status, np.where(running, "ok", "off"))
    assert np.isnan(result.score[~running]).all()
    assert_allclose(result.trend[running], monitor.score(x[running], y[running]).trend, atol=1e-4)


def test_off_below_holds_in_the_fit_and_the_stream(history, draw):
    (x, y), (u, v) = history, draw(60)
    x[500:800] = y[500:800] = u[20:40] = v[20:40] = -5
    monitor = sj.Monitor(off_below={"x0": -1}).fit(x, y)
    assert monitor.summary().rows == 1700
    assert monitor.score(u, v).status.tolist() == ["ok"] * 20 + ["off"] * 20 + ["ok"] * 20
    monitor.adjust(off_below={"y3": -4})
    assert (monitor.score(u, v, running=np.arange(60) >= 5).status == "off").sum() == 25


def test_warm_up_follows_every_start(monitor, draw):
    x, y = draw(60)
    y[:5] += 3
    y[30:35] += 3
    result = monitor.adjust(warm_up=5).score(x, y, running=np.arange(60) // 10 != 2)
    warm = ["warming_up"] * 5
    assert result.status.tolist() == warm + ["ok"] * 15 + ["off"] * 10 + warm + ["ok"] * 25


def test_events_say_when_and_what(monitor, healthy, faulty):
    x, y = faulty
    result = monitor.score(x, y, time=TIMES)
    sudden, slow = result.events()
    assert (sudden.id, sudden.start, sudden.peak, sudden.end, sudden.alarms) == (
        ("50", 50, 53, 55, 6)
    )
    assert (sudden.kind, sudden.open, sudden.asset) == ("sudden", False, None)
    assert (sudden.start_time, sudden.peak_time, sudden.end_time) == tuple(
        datetime(2024, 3, 1, 0, minute) for minute in (50, 53, 55)
    )
    assert (sudden.score, sudden.trend) == (result.score[53], result.trend[53])
    (blame,) = sudden.channels
    assert (blame.channel, blame.actual) == ("y2", y[53, 2])
    assert blame.share < -0.9
    assert blame.expected == pytest.approx(healthy(x)[53, 2], abs=0.03)
    assert blame.band == pytest.approx(0.1, rel=0.15)

    assert (slow.kind, slow.open, slow.end) == ("slow", True, 399)
    assert 250 <= slow.start < 290
    assert slow.channels[0].channel == "y5"
    assert slow.channels[0].share < -0.5


@pytest.mark.filterwarnings("error")
def test_zoned_times_become_utc(monitor, faulty):
    zoned = pd.Series(TIMES).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    assert_array_equal(monitor.score(*faulty, time=zoned).time, TIMES)


@pytest.mark.parametrize(
    ("cuts", "reload"),
    [(range(401), False), ([0, 51, 53, 54, 60, 300, 400], False), ([0, 52, 54, 300, 400], True)],
    ids=["singly", "unevenly", "saved-and-loaded"],
)
def test_any_chunking_gives_one_result(monitor, faulty, tmp_path, cuts, reload):
    x, y = faulty
    whole = monitor.score(x, y, time=TIMES)
    results = []
    for start, stop in pairwise(cuts):
        results.append(monitor.update(x[start:stop], y[start:stop], time=TIMES[start:stop]))
        if reload:
            monitor.save(tmp_path / "pump.shell")
            monitor = sj.Monitor.load(tmp_path / "pump.shell")
    for name in ("distance", "score", "trend"):
        joined = np.concatenate([getattr(result, name) for result in results])
        assert_allclose(joined, getattr(whole, name), atol=ROUNDING)
    assert_array_equal(np.concatenate([result.status for result in results]), whole.status)

    def flat(event):
        return jax.tree.leaves(astuple(event), is_leaf=lambda field: field is None)

    latest = {event.id: event for result in results for event in result.events()}
    assert list(latest) == [event.id for event in whole.events()]
    for event in whole.events():
        close = [pytest.approx(v, abs=ROUNDING) if type(v) is float else v for v in flat(event)]
        assert flat(latest[event.id]) == close


@pytest.mark.parametrize("channel", [0, 3, 7])
def test_blame_finds_the_channel_among_correlated_ones(healthy, channel):
    rng = np.random.default_rng(4)
    x = rng.random((2060, 1))
    y = healthy(x) + 0.1 * rng.normal(size=(2060, 1)) + 0.01 * rng.normal(size=(2060, 8))
    # The fault hides within the scatter that the channels share.
    y[2050, channel] += 0.15
    result = sj.Monitor().fit(x[:2000], y[:2000]).score(x[2000:], y[2000:])
    (event,) = result.events()
    assert (event.peak, event.channels[0].channel) == (50, f"y{channel}")
    assert event.channels[0].share > 0.5


def test_the_trend_clears_soon_after_a_large_fault(monitor, draw):
    x, y = draw(400)
    y[100:300] += 5
    alarm = monitor.score(x, y).alarm
    assert alarm[100:300].all()
    assert not alarm[310:].any()


def test_reset_forgets_the_alarm(monitor, draw):
    x, y = draw(60)
    fresh = monitor.score(x, y)
    assert monitor.update(x, y + 0.3).events()[-1].open
    again = monitor.reset().score(x, y)
    assert (again.first_row, again.events()) == (0, [])
    assert_array_equal(again.trend, fresh.trend)


def test_a_wandering_channel_does_not_hide_a_drift_in_a_steady_one(draw):
    x, y = draw(6000, seed=0)
    noise = np.random.default_rng(5).normal(size=6000)
    y[:, 0] += signal.lfilter([0.3 * (1 - 0.98**2) ** 0.5], [1, -0.98], noise)
    y[5000:, 4] += 0.15
    alarm = sj.Monitor().fit(x[:2000], y[:2000]).score(x[2000:], y[2000:]).alarm
    assert alarm[:3000].mean() < 0.003
    assert alarm[3100:].mean() > 0.8


def test_a_row_scores_the_same_beside_incomplete_ones(monitor, faulty):
    x, y = faulty
    whole = monitor.score(x, y)
    y[-1, 3] = np.nan
    assert_allclose(monitor.score(x, y).score[:-1], whole.score[:-1], atol=1e-4)


def test_a_monitor_tells_where_its_stream_stands(monitor, faulty):
    assert (monitor.in_alarm, monitor.rows_seen, monitor.last_time) == (False, 0, None)
    monitor.update(*faulty, time=TIMES)
    assert (monitor.in_alarm, monitor.rows_seen, monitor.last_time) == (True, 400, TIMES[-1].item())


@pytest.mark.parametrize("persistence", [(1, 1), (3, 5), (20, 30)])
@pytest.mark.parametrize("size", [0.8, 3.0])
def test_a_step_is_sudden_however_long_persistence_waits(monitor, draw, persistence, size):
    x, y = draw(60)
    y[20:, 2] += size
    (event,) = monitor.adjust(persistence=persistence).score(x, y).events()
    assert (event.start, event.kind) == (19 + persistence[0], "sudden")


@pytest.mark.parametrize("early", [0, 1])
def test_no_event_is_lost_when_assets_of_one_tile_first_alarm_in_different_tiles(draw, early):
    (x, y), history = draw(200), draw(2000, seed=0)
    fleet = sj.Fleet().fit(*([part] * 2 for part in history))
    ys = np.stack([y, y])
    ys[early, 10, 1] += 3
    ys[:, 100, 5] += 3
    found = {(e.asset, e.start, e.end) for e in fleet.score(np.stack([x, x]), ys).events()}
    assert found >= {(str(early), 10, 10), ("0", 100, 100), ("1", 100, 100)}


def test_many_events_of_one_asset_are_each_described_at_their_own_peak(monitor, draw):
    (x, y), rows = draw(1000), np.arange(10, 1000, 25)
    y[rows, rows % 8] += 3
    events = {event.start: event.channels[0] for event in monitor.score(x, y).events()}
    expected = monitor.predict(x)[0][rows, rows % 8]
    assert [events[row].channel for row in rows] == [f"y{row % 8}" for row in rows]
    np.testing.assert_allclose([events[row].expected for row in rows], expected, atol=1e-3)
    np.testing.assert_allclose([events[row].departure for row in rows], 3, atol=0.5)
