"""The monitor's methods and options."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from tests import rounding


@pytest.fixture(scope="module")
def paper(draw):
    return sj.Monitor(method="paper", bins=20).fit(*draw(2000, seed=0))


def test_predict_recovers_the_manifold(monitor, healthy):
    x = np.linspace(0.02, 0.98, 50)[:, None]
    expected, sigma_m = monitor.predict(x)
    error = np.linalg.norm(expected - healthy(x), axis=1)
    assert error.max() < 0.06
    assert 0.5 < error.mean() / sigma_m.mean() < 2
    assert_allclose(monitor.band(x), 0.1, rtol=0.2)
    expected, far = monitor.predict([0.5, 2.0, np.nan])
    assert far[1] > 10 * far[0]
    assert np.isnan(expected[2]).all()
    assert np.isnan(far[2])


def test_explain_gives_signed_shares(monitor, draw):
    x, y = draw(50)
    y[:, 1] += 2
    y[:, 6] -= 1
    y[0, 3] = np.nan
    shares = monitor.explain(x, y)
    assert np.argwhere(np.isnan(shares)).tolist() == [[0, 3]]
    assert_allclose(np.nansum(np.abs(shares), axis=1), 1, atol=1e-3)
    assert_allclose(shares[:, [1, 6]].mean(axis=0), [0.8, -0.2], atol=0.06)


def test_score_leaves_the_monitor_unchanged(monitor, draw, tmp_path):
    x, y = draw(50)
    monitor.save(tmp_path / "before")
    scored = monitor.score(x, y + 0.3)
    monitor.score(x[0], y[0])
    monitor.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()
    updated = monitor.update(x, y + 0.3)
    assert updated.to_frame().equals(scored.to_frame())
    assert updated.events() == scored.events()


def test_a_result_as_a_frame_and_as_text(monitor, draw):
    x, y = draw(50)
    y[0], y[49] = np.nan, 9
    result = monitor.score(x, y)
    frame = result.to_frame()
    assert frame.columns == ["distance", "score", "trend", "alarm", "status", "priority"]
    assert frame.row(0) == (None, None, None, False, "missing", "none")
    assert_array_equal(frame["score"], result.score)
    assert repr(result) == "Result(50 rows: 48 ok, 1 alarm, 1 missing)"


def test_excluded_rows_are_as_if_absent(history, draw):
    x, y = history
    exclude = np.arange(2000) // 500 == 1
    y[exclude] += 0.5
    masked = sj.Monitor().fit(x, y, exclude=exclude)
    cut = sj.Monitor().fit(x[~exclude], y[~exclude])
    assert masked.summary().rows == 1500
    assert_array_equal(masked.score(*draw(50)).score, cut.score(*draw(50)).score)


def test_rebaseline_accepts_a_shift_and_keeps_watch(monitor, draw):
    shift = np.array([0, 0.8, 0, 0, -2, 0, 0, 0])
    (x, y), (u, v) = draw(200), draw(1000, seed=2)
    before = monitor.predict(x)[0]
    assert monitor.update(x, y + shift).alarm.all()
    monitor.rebaseline(x, y + shift)
    assert_allclose((monitor.predict(x)[0] - before).mean(axis=0), shift, atol=0.03)
    result = monitor.score(u, v + shift)
    assert result.first_row == 0
    assert result.alarm.mean() <= 0.005
    assert monitor.score(u, v).alarm.all()


def test_extend_learns_new_conditions(monitor, healthy, draw):
    x, y = draw(1000, seed=2, low=1.6, high=2)
    assert (monitor.score(x, y).status == "unfamiliar").all()
    monitor.extend(*draw(2000, seed=3, low=1.6, high=2))
    assert (monitor.score(x, y).status == "ok").mean() > 0.99
    assert (monitor.score(*draw(1000)).status == "ok").mean() > 0.99
    assert_allclose(monitor.predict(x[:50])[0], healthy(x[:50]), atol=0.04)
    assert monitor.score(x, y + 1).alarm.all()


def test_extend_does_not_learn_a_fault(monitor, draw):
    x, y = draw(2000)
    y[:, 2] += 1
    before = monitor.predict(x[:50])[0]
    assert_array_equal(monitor.extend(x, y).predict(x[:50])[0], before)
    assert monitor.score(x, y).alarm.all()


@pytest.mark.parametrize("rate", [0.01, 0.05])
def test_adjusting_the_rate_equals_a_fresh_fit(monitor, history, draw, rate):
    later = draw(20_000)
    adjusted = monitor.adjust(false_alarm_rate=rate).score(*later)
    fresh = sj.Monitor(false_alarm_rate=rate).fit(*history)
    assert adjusted.to_frame().equals(fresh.score(*later).to_frame())
    assert (monitor.options, str(monitor.summary())) == (fresh.options, str(fresh.summary()))
    assert rate / 2 < adjusted.alarm.mean() < 1.5 * rate


def test_the_paper_method_alarms_at_four(paper, draw):
    x, y = draw(1000)
    y[900:, 3] += 3
    result = paper.score(x, y)
    assert_allclose([result.limit, result.trend_limit], 4, rtol=1e-5)
    assert result.alarm[:900].mean() < 0.01
    assert result.alarm[900:].all()
    assert result.events()[-1].channels[0].channel == "y3"


def test_the_manifolds_dispersion_widens_the_papers_bound(paper):
    x = np.repeat([[0.5], [1.25]], 150, axis=0)
    expected, sigma_m = paper.predict(x)
    result = paper.score(x, expected + 1)
    assert sigma_m[-1] > 3 * sigma_m[0]
    assert result.distance[-1] == pytest.approx(result.distance[0], rel=1e-4)
    assert result.score[-1] < 0.8 * result.score[0]


def test_bins_are_a_fixed_grid(paper, history):
    x = history[0][:, 0]
    counts, edges = np.histogram(x, 20)
    summary = paper.summary()
    assert_array_equal(summary.populations, counts)
    assert_allclose(summary.centroids[:, 0], np.histogram(x, edges, weights=x)[0] / counts, 1e-4)


def test_a_recent_reference_follows_a_shift_that_the_trend_keeps(history, draw):
    x, y = draw(1000)
    y[200:, 2] += 0.5
    y[900, 6] += 1.5
    result = sj.Monitor(reference="recent").fit(*history).score(x, y)
    over = result.score > result.limit
    assert result.alarm[:200].mean() <= 0.01
    assert over[400:900].mean() <= 0.01
    assert over[900]
    assert result.alarm[220:].all()


def test_the_summary(monitor, history, healthy):
    summary = monitor.summary()
    assert (summary.rows, summary.set_aside, summary.populations.sum()) == (2000, 0, 2000)
    assert summary.independent_rows > 1500
    signal = healthy(history[0]).var(axis=0)
    assert_allclose(list(summary.explained.values()), signal / (signal + 0.01), atol=0.02)
    # The length of eight standard normal numbers has mean 2.74 and standard deviation 0.695.
    assert_allclose([summary.radius, summary.half_thickness], [2.74, 0.695], rtol=0.07)
    assert summary.effective_dimension == pytest.approx(8, abs=1)
    assert summary.held_out_rate <= 3e-3
    assert "2,000 used" in repr(monitor)
    assert "0.1 % asked" in str(summary)


def test_a_rate_that_the_history_cannot_show_warns_at_the_callers_line(monitor, history):
    with pytest.warns(sj.DataWarning, match="too few to show a false-alarm rate of 1e-06") as seen:
        sj.Monitor(false_alarm_rate=1e-6).fit(*history)
        monitor.adjust(false_alarm_rate=1e-6)
    assert [warning.filename for warning in seen] == [__file__] * 2


def test_a_short_history_in_chunks_equals_one_fit(monitor, history, draw):
    chunks = zip(*(np.array_split(part, 7) for part in history), strict=True)
    chunked = sj.Monitor().fit_chunks(chunks)
    assert_array_equal(chunked.score(*draw(50)).score, monitor.score(*draw(50)).score)


def test_a_long_history_reaches_the_clusters(draw, healthy):
    def chunks():
        return (draw(2000, seed=seed) for seed in range(3))

    monitor = sj.Monitor(memory=1e6).fit_chunks(chunks)
    summary = monitor.summary()
    assert summary.rows <= 2048
    # Only the few rows that alarm by chance are left out.
    assert 5980 <= summary.populations.sum() <= 6000
    x, y = draw(200, seed=9)
    assert_allclose(monitor.predict(x)[0], healthy(x), atol=0.03)
    assert monitor.score(x, y).alarm.mean() <= 0.01
    with pytest.raises(sj.InputError, match=r"read twice.*function that yields them afresh"):
        monitor.fit_chunks(chunks())
    assert_array_equal(monitor.summary().populations, summary.populations)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"false_alarm": 0.1}, "Did you mean 'false_alarm_rate'"),
        ({"devices": []}, "no option 'devices'"),
        ({"false_alarm_rate": 0}, "false_alarm_rate must be a number"),
        ({"false_alarm_rate": "1%"}, "false_alarm_rate must be a number"),
        ({"smoothing": np.nan}, "smoothing must be"),
        ({"method": "best"}, "method must be one of"),
        ({"clusters": 2.5}, "clusters must be a whole number"),
        ({"clusters": True}, "clusters must be a whole number"),
        ({"clusters": 10, "bins": 10}, "only one"),
        ({"persistence": (3, 2)}, "persistence's k"),
        ({"persistence": 33}, "persistence's n"),
        ({"noise_floor": -1}, "noise_floor must be"),
        ({"off_below": 5}, "off_below must map"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.Monitor(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_floor": [1, 2]}, "2 values for 8 columns"),
        ({"channel_weights": {"y9": 2}}, "channel_weights names 'y9'"),
        ({"off_below": {"speed": 1}}, "off_below names 'speed'"),
    ],
)
def test_options_that_do_not_suit_the_columns(history, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.Monitor(**options).fit(*history)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x, y: m.adjust(warm_up=3, smoothing=0.1), "smoothing shapes the fit"),
        (lambda m, x, y: m.adjust(warm_up=3, off_below={"speed": 1}), "names 'speed'"),
        (lambda m, x, y: m.fit(x, y, exclude=np.ones(2000, bool)), "at least 30 rows"),
        (lambda m, x, y: m.fit(x, y, exclude=[3, 4]), "exclude must give true or false"),
        (lambda m, x, y: m.fit_chunks([]), "no chunk"),
        (lambda m, x, y: m.fit_chunks([x, y]), "A chunk is"),
        (lambda m, x, y: m.fit_chunks(None), "chunks must be a list"),
        (lambda m, x, y: m.extend(x, y[:, :3]), "3 columns"),
        (lambda m, x, y: m.rebaseline(x[:5], y), "5 rows of conditions"),
        (lambda m, x, y: m.predict(np.zeros((5, 2))), "2 columns"),
        (lambda m, x, y: sj.Monitor().score(x, y), "Call fit"),
    ],
)
def test_a_refused_call_changes_nothing(monitor, history, draw, tmp_path, call, message):
    monitor.update(*draw(50))
    monitor.save(tmp_path / "before")
    with pytest.raises(sj.InputError, match=message):
        call(monitor, *history)
    monitor.save(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()


def test_importing_is_light_and_leaves_jax_alone():
    script = """
import sys, jax
before = dict(jax.config.values)
import shelljax
shelljax.Monitor()
print({name for name in before if jax.config.values[name] != before[name]} or "")
print({"polars", "pandas", "plotly", "narwhals"} & set(sys.modules) or "")
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == []


def test_x64_gives_the_same_verdicts(monitor, history, draw, tmp_path):
    x, y = draw(60)
    y[40:, 2] += 1
    plain = monitor.score(x, y)
    with jax.enable_x64(True):
        wide = sj.Monitor().fit(*history).adjust(event_gap=10)
        first = wide.update(x[:50], y[:50])
        assert first.events()[0].channels[0].channel == "y2"
        wide.save(tmp_path / "wide")
    rest = sj.load(tmp_path / "wide").update(x[50:], y[50:])
    assert_allclose(np.concatenate([first.score, rest.score]), plain.score, atol=0.02)
    assert_array_equal(np.concatenate([first.alarm, rest.alarm]), plain.alarm)


@pytest.mark.parametrize("noise", [0.3, 0.1, 0.01])
def test_single_rows_and_a_batch_differ_by_less_than_the_rounding_bound(healthy, noise):
    rng = np.random.default_rng(0)
    x = rng.random((2300, 1))
    y = healthy(x) + noise * rng.standard_normal((2300, 8))
    monitor = sj.Monitor().fit(x[:2000], y[:2000])
    singly = [monitor.score(*row).score[0] for row in zip(x[2000:], y[2000:], strict=True)]
    allowed = rounding.bound(200, 2000, healthy(x).var(axis=0).max() / noise**2)
    assert_allclose(monitor.score(x[2000:], y[2000:]).score, singly, rtol=0, atol=allowed)


def test_events_that_are_asked_for_late_do_not_depend_on_the_callers_arrays(monitor, draw):
    x, y = draw(200)
    y[100:140, 2] += 2
    time, running = (
        np.datetime64("2025-01-01T00", "us") + 10**6 * np.arange(200),
        np.ones(200, bool),
    )
    expected = monitor.score(x, y, time=time, running=running).events()
    result = monitor.score(x, y, time=time, running=running)
    x[:], y[:], time[:], running[:], result.score[:] = 0, np.nan, time[0], False, 0
    monitor.update(*draw(50))
    assert "y2" in {event.channels[0].channel for event in expected}
    assert result.events() == expected
