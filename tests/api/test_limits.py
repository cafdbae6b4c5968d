"""A budget of events, and rows beyond the history."""

import numpy as np
import pytest

import shelljax as sj
from shelljax import simulate

YEAR = 2000
TIMES = np.datetime64("2020", "s") + np.arange(9 * YEAR) * np.timedelta64(31_557_600 // YEAR, "s")


@pytest.mark.parametrize(("autocorrelation", "season"), [(0, 0), (0.8, 1), (0.95, 0.5)])
def test_the_budget_holds_within_a_factor_of_two(autocorrelation, season):
    events = 0
    for seed in range(4):
        run = simulate.machine(
            9 * YEAR, autocorrelation=autocorrelation, season=season, year=YEAR, seed=seed
        )
        x, y = run.conditions, run.responses
        monitor = sj.Monitor(false_events_per_year=12).fit(x[:YEAR], y[:YEAR], time=TIMES[:YEAR])
        events += len(monitor.score(x[YEAR:], y[YEAR:], time=TIMES[YEAR:]).events())
    assert 6 < events / 32 < 24


def test_a_budget_counts_the_rows_that_run(history):
    running = np.arange(YEAR) % 20 < 10
    monitor = sj.Monitor(false_events_per_year=12).fit(*history, time=TIMES[:YEAR], running=running)
    assert monitor.summary().rows_per_year == pytest.approx(YEAR / 2, rel=0.01)
    assert "12 events in a year" in str(monitor.summary())


def test_a_budget_and_a_rate_replace_each_other(history, draw):
    later = draw(1000)
    monitor = sj.Monitor().fit(*history, time=TIMES[:YEAR])
    by_rate = monitor.score(*later).limit
    fresh = sj.Monitor(false_events_per_year=100).fit(*history, time=TIMES[:YEAR])
    assert monitor.adjust(false_events_per_year=100).options == fresh.options
    assert monitor.score(*later).limit == fresh.score(*later).limit < by_rate
    assert monitor.adjust(false_alarm_rate=1e-3).score(*later).limit == by_rate


def test_a_budget_needs_times_and_no_rate(monitor, history):
    with pytest.raises(sj.InputError, match=r"needs a history with times\. Fit with time="):
        sj.Monitor(false_events_per_year=12).fit(*history)
    with pytest.raises(sj.InputError, match="needs a history with times"):
        monitor.adjust(false_events_per_year=12)
    with pytest.raises(sj.InputError, match="Give only one"):
        sj.Monitor(false_events_per_year=12, false_alarm_rate=0.01)


@pytest.mark.parametrize("frequency", [3, 6, 12])
def test_healthy_rows_just_beyond_the_history_do_not_alarm(frequency):
    rng = np.random.default_rng(frequency)

    def rows(count, low, high):
        x = rng.uniform(low, high, (count, 1))
        return x, np.sin(frequency * x + np.arange(8)) + 0.1 * rng.standard_normal((count, 8))

    monitor = sj.Monitor(false_alarm_rate=0.01).fit(*rows(2000, 0, 1))
    for low in (-0.4, -0.2, 1.0, 1.1, 1.2, 1.3):
        result = monitor.score(*rows(1000, low, low + 0.1))
        assert result.alarm.mean() < 0.1
    assert (result.status == "unfamiliar").mean() > 0.9


def test_a_gross_departure_is_told_far_beyond_the_history(monitor, draw):
    x, y = draw(400, low=2, high=2.2)
    y[200:, 4] += 50
    result = monitor.score(x, y)
    assert result.status.tolist() == ["unfamiliar"] * 200 + ["alarm"] * 200
    assert result.events()[0].channels[0].channel == "y4"
