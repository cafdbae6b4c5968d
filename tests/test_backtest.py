"""A backtest's findings, its chance figures, and what it keeps from the fit."""

from datetime import date, timedelta
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import shelljax as sj
from shelljax.backtesting import tally

HOUR, START = np.timedelta64(1, "h"), np.datetime64("2024-01-01", "us")
TIME = START + HOUR * np.arange(3000)
PLAN = {"fit_until": TIME[1999], "lead": "5d", "time": TIME}
LOG = {
    "time": TIME[[2900, 500, 2300, 2600]],
    "channels": ["y1", "", "y2", "y*"],
    "note": ["on another channel", "in the history", "found", "without a sign"],
}


@pytest.fixture
def plant(draw):
    """Faults of 48 rows before the failures in the log but one, and a fault that is in no log."""
    x, y = draw(3000, seed=0)
    for start, channel, size in ((452, 0, 3), (2252, 2, 8), (2852, 5, 2), (2050, 7, 2)):
        y[start : start + 48, channel] += size
    return x, y


def run(plant, failures=LOG, **more):
    return sj.backtest(sj.Monitor(false_alarm_rate=1e-6), *plant, failures, **PLAN | more)


def test_each_later_failure_gets_its_first_announcement(plant):
    found = run(plant)
    assert found.failures.select("time", "found", "lead_days", "priority", "channel").rows() == [
        (TIME[2300].item(), True, 2.0, "advisory", "y2"),
        (TIME[2600].item(), False, None, None, None),
        (TIME[2900].item(), False, None, None, None),
    ]
    assert 1.5 < found.failures["critical_lead_days"][0] < 2
    advisory, _, critical = found.totals.to_dicts()
    assert (advisory["failures"], advisory["found"], critical["found"]) == (3, 1, 1)
    assert (advisory["needless"], critical["needless"]) == (1, 0)
    # Of rows 2000 to 2999, those from 120 before each failure to 168 after it are not healthy.
    healthy_hours = 180 + 12 + 12
    assert advisory["needless_per_year"] == pytest.approx(365.25 * 24 / healthy_hours)
    assert 48 <= advisory["time_in_alarm"] * (healthy_hours - 2) < 75
    # A window of 120 hours holds the one event on y2 in so many of its 999 - 120 places.
    last = max(
        one.row for event in found.events for one in event.escalations if one.channel == "y2"
    )
    assert found.failures["chance"][0] == pytest.approx((120 + last - 252) / 879)
    assert "2.0 d ahead: advisory on y2; critical" in str(found)
    assert run(plant, priority="critical").failures["priority"][0] == "critical"


def test_later_rows_and_those_near_a_failure_do_not_reach_the_fit(plant, tmp_path):
    def fitted(x, y, time=TIME):
        model = run((x, y), time=time).model
        model._fleet._start(model._fleet._live.fitted)
        model.save(tmp_path / "model")
        return (tmp_path / "model").read_bytes()

    (x, y), before = plant, fitted(*plant)
    x, y = x.copy(), y.copy()
    x[2000:], y[2000:] = 5 * x[2000:], -100 * y[2000:]
    assert fitted(x, y) == fitted(x[:2400], y[:2400], TIME[:2400]) == before
    near = (np.arange(2000) >= 500 - 120) & (np.arange(2000) <= 500 + 168)
    alone = sj.Monitor(false_alarm_rate=1e-6).fit(
        x[:2000], y[:2000], exclude=near, time=TIME[:2000]
    )
    alone.save(tmp_path / "alone")
    assert (tmp_path / "alone").read_bytes() == before


def test_a_monitor_that_always_alarms_does_no_better_than_chance(plant):
    x, y = plant
    y[np.arange(2000, 3000, 40), np.arange(25) % 8] += 1.2
    totals = run((x, y), {"time": TIME[[2300, 2600]]}).totals.row(0, named=True)
    assert (totals["found"], totals["by_chance"], totals["p_value"]) == (2, 2, 1)


@pytest.mark.parametrize("seed", range(3))
def test_chance_agrees_with_windows_placed_at_random(seed):
    rng = np.random.default_rng(seed)
    told, ends = rng.integers(0, 1000, 8), rng.uniform(70, 1000, (40_000, 1))
    share = ((told <= ends) & (told >= ends - 70)).any(axis=1).mean()
    exact = tally.by_chance([*TIME[told]], 70 * HOUR, START, TIME[1000])
    assert exact == pytest.approx(share, abs=4 * 0.5 / 40_000**0.5)
    chances = rng.uniform(size=4)
    ways = (np.array(way) for way in product([0, 1], repeat=4) if sum(way) >= 2)
    total = sum(np.where(way, chances, 1 - chances).prod() for way in ways)
    assert tally.at_least(2, chances) == pytest.approx(total)


def test_every_form_of_log_and_table_gives_one_result(plant, tmp_path):
    expected, log = run(plant).failures, pl.DataFrame(LOG)
    log.write_csv(tmp_path / "log.csv", separator=";", datetime_format="%d.%m.%Y %H:%M")
    log.write_excel(tmp_path / "log.xlsx")
    zoned = log.to_pandas().assign(time=lambda f: f.time.dt.tz_localize("UTC").dt.tz_convert("EST"))
    for form in (log, zoned, log.to_dicts(), tmp_path / "log.csv", tmp_path / "log.xlsx"):
        assert run(plant, form).failures.equals(expected)
    names = ["load"], [f"y{n}" for n in range(8)]
    frames = [pd.DataFrame(part, TIME, own) for part, own in zip(plant, names, strict=True)]
    assert run(frames, time=None, lead=timedelta(days=5)).failures.equals(expected)
    frames = [pl.from_pandas(frame) for frame in frames]
    assert run(frames, lead="120 hours").failures.equals(expected)


def test_a_date_includes_its_day(plant):
    assert run(plant, fit_until=date(2024, 3, 23)).model.rows_seen == 3000 - 83 * 24
    assert run(plant, fit_until="2024-03-23 00:00").model.rows_seen == 3000 - 82 * 24 - 1


def test_in_a_fleet_a_failure_is_its_own_assets(plant, draw):
    log = {"time": TIME[[2300, 2300, 2300]], "Unit ID": ["b", "a", "c"], "part": ["fan"] * 3}
    x, y = zip(plant, draw(3000), strict=True)
    with pytest.warns(sj.DataWarning) as caught:
        found = sj.backtest(sj.Fleet(false_alarm_rate=1e-6), x, y, log, assets=["a", "b"], **PLAN)
    assert any("not fitted: 'c'" in str(one.message) for one in caught)
    assert found.failures.select("asset", "found", "note", "watched_days").rows() == [
        ("b", False, "fan", 5),
        ("a", True, "fan", 5),
        ("c", False, "fan", 0),
    ]
    assert found.totals["failures"][0] == 2


def test_verdicts_stand_in_for_a_log(plant, tmp_path):
    watched = run(plant).model
    for event, verdict in (("50", "expected"), ("252", "false"), ("252", "real"), ("852", "false")):
        watched.verdict(event, verdict, note=verdict)
    watched.save(tmp_path / "state")
    for source in (watched.decisions, tmp_path / "state"):
        found = run(plant, source, exclude=np.isin(TIME, TIME[400:600]))
        assert found.failures.select("found", "channel", "note").rows() == [(True, "y2", "real")]
        assert found.totals["needless"][0] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lead": 60}, "as 60d"),
        ({"lead": "3m"}, "as 60d"),
        ({"lead": "0d"}, "as 60d"),
        ({"fit_until": "soon"}, "not a time"),
        ({"fit_until": 2016}, "must be a date"),
        ({"fit_until": "2020-01-01"}, "No row lies up to"),
        ({"fit_until": "2030-01-01"}, "No row lies after"),
        ({"time": None}, "needs the rows' times"),
        ({"priority": "high"}, "advisory, warning or critical"),
        ({"failures": {"when": ["2024-04-01"]}}, "no column `time`"),
        ({"failures": {"time": [None]}}, "must be a date"),
        ({"failures": {"time": TIME[:2], "asset": ["a", "b"]}}, "data is of one machine"),
        ({"failures": 3}, "must be a frame"),
    ],
)
def test_bad_input_is_refused_before_the_fit(plant, change, message):
    with pytest.raises(sj.InputError, match=message):
        run(plant, **change)


def test_the_model_that_is_given_stays_as_it_is(monitor, plant):
    before = monitor.predict(plant[0][:5])
    assert sj.backtest(monitor, *plant, **PLAN).failures.is_empty()
    assert monitor.rows_seen == 0
    assert_array_equal(monitor.predict(plant[0][:5])[0], before[0])
