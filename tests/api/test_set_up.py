"""What the fit's summary says of a good choice of columns, and of a bad one."""

import numpy as np
import polars as pl
import pytest

import shelljax as sj


def named(values, *names):
    return pl.DataFrame(values, [*names, *(f"y{n}" for n in range(values.shape[1] - len(names)))])


def test_a_good_set_up_gets_no_advice(monitor):
    summary = monitor.summary()
    assert summary.unseen_rows == 800
    assert summary.unseen_outside < 0.04
    np.testing.assert_allclose([*summary.unseen_errors.values()], 0.1, rtol=0.15)
    assert (summary.likely_conditions, summary.doubtful_conditions) == ((), {})
    assert "Last 40 %" in str(summary)
    assert "NEEDLESS" not in str(summary)


def test_a_condition_that_only_memorizes_the_past_looks_bad_at_once(history):
    """The hours explain a slow wander between the rows that were fitted, and say nothing after."""
    x, y = history
    hours = np.arange(2000.0)[:, None]
    wandering = y + np.sin(hours / 150) * (np.arange(8) < 3)
    with_hours = sj.Monitor(counters=[]).fit(np.hstack([x, hours]), wandering).summary()
    without = sj.Monitor().fit(x, wandering).summary()
    assert with_hours.explained["y0"] > without.explained["y0"]
    assert with_hours.unseen_outside > 0.3 > 0.05 > without.unseen_outside
    before, after = with_hours.unseen_errors["y0"]
    assert after > 3 * before
    assert "EXPECT MANY NEEDLESS ALARMS" in str(with_hours)


@pytest.mark.parametrize("name", ["q7", "AmbTemp"])
def test_a_response_that_drives_the_others_is_suggested(history, name):
    x, y = history
    driver = np.random.default_rng(1).uniform(-1, 1, (2000, 1))
    responses = named(np.hstack([driver, y[:, :7] + np.sin(2 * driver + np.arange(7))]), name)
    summary = sj.Monitor().fit(named(x, "load"), responses).summary()
    assert summary.likely_conditions == (name,)
    assert repr(name) in str(summary).split("Suggestion")[1]


@pytest.mark.parametrize(
    ("name", "follows", "doubted"),
    [("q7", 1, True), ("q7", 0, False), ("oil_temp", 0, True), ("speed", 1, False)],
)
def test_a_condition_that_a_fault_would_move_is_doubted(history, name, follows, doubted):
    x, y = history
    other = follows * np.sin(4 * x) + 0.1 * np.random.default_rng(1).normal(size=x.shape)
    summary = sj.Monitor().fit(named(np.hstack([x, other]), "x", name), named(y)).summary()
    assert [*summary.doubtful_conditions] == [name] * doubted
    assert ("A fault may move" in str(summary)) == doubted
