import pickle

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import shelljax as sj
from shelljax import simulate
from shelljax.core import _blocks, shell
from shelljax.model import bootstrap, monitor

pytestmark = pytest.mark.filterwarnings("ignore::shelljax.DataWarning")
AT = np.linspace(0.1, 0.9, 16)[:, None]
RUN = simulate.machine(2000)
ROWS = RUN.conditions, RUN.responses


@pytest.fixture(scope="module")
def fitted():
    return sj.Monitor().fit(*ROWS)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_sigma_m_is_within_a_quarter_of_the_true_error(memory):
    errors, estimates, blocks = [], [], []
    for seed in range(10):
        run = simulate.machine(2000, autocorrelation=memory, seed=seed)
        one = sj.Monitor().fit(run.conditions, run.responses)
        errors.append(np.sum((one.predict(AT)[0] - run.manifold(AT)) ** 2, axis=1))
        spread = one.bootstrap(run.conditions, run.responses, at=AT, resamples=64)
        estimates.append(spread.sigma_m**2)
        blocks.append(spread.block)
    assert np.sqrt(np.mean(estimates) / np.mean(errors)) == pytest.approx(1, abs=0.25)
    assert (min(blocks) > 20) if memory else (max(blocks) < 4)


def drift(rng, shape, memory):
    noise = rng.standard_normal((shape[0] + 2000, shape[1]))
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=0)[2000:]


def test_sigma_m_holds_where_a_slow_drift_hides_under_noise():
    errors, estimates = [], []
    for seed in range(12):
        run = simulate.machine(2000, seed=seed)
        y = run.responses + 0.05 * drift(np.random.default_rng(seed), (2000, 8), 0.98)
        one = sj.Monitor().fit(run.conditions, y)
        errors.append(np.sum((one.predict(AT)[0] - run.manifold(AT)) ** 2, axis=1))
        estimates.append(one.bootstrap(run.conditions, y, at=AT, resamples=64).sigma_m ** 2)
    assert np.sqrt(np.mean(estimates) / np.mean(errors)) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("memory", [0.5, 0.9])
def test_the_block_length_is_that_of_theory_for_an_autoregression(memory):
    rng, length = np.random.default_rng(0), jax.jit(_blocks.length)
    series = [drift(rng, (20_000, 1), memory).astype(np.float32) for _ in range(9)]
    found = [length(one, np.ones(one.shape, bool), 20_000) for one in series]
    best = (1.5 * 20_000 * (2 * memory / (1 - memory**2)) ** 2) ** (1 / 3)
    assert np.median(found) == pytest.approx(best, rel=0.25)


def test_the_intervals_hold_the_rate_and_the_limit_that_new_rows_give(draw):
    rates, limits, widths = [], [], []
    for seed in range(10):
        rows = draw(2000, seed=seed)
        one = sj.Monitor(false_alarm_rate=0.01).fit(*rows)
        spread, new = one.bootstrap(*rows, at=AT, resamples=64), one.score(*draw(20_000, seed=99))
        rates.append(spread.false_alarm_rate[0] < new.alarm.mean() < spread.false_alarm_rate[1])
        limits.append(spread.limit[0] < np.quantile(new.score, 1 - 0.008) < spread.limit[1])
        widths.append(np.log(spread.false_alarm_rate[1] / 0.01))
    # At 95 %, three misses of ten come once in 87 times.
    assert sum(rates) >= 8
    assert sum(limits) >= 8
    # Twenty rows are over the limit, and a count of twenty is known to 1.96 / √20.
    assert np.mean(widths) == pytest.approx(1.96 / 20**0.5, rel=0.35)
    assert np.isnan(spread.false_events_per_year).all()


def test_a_budget_gets_an_interval():
    hours = np.datetime64("2024-01-01T00") + np.arange(2000)
    one = sj.Monitor(false_events_per_year=12).fit(*ROWS, time=hours)
    low, high = one.bootstrap(*ROWS, at=AT, resamples=64).false_events_per_year
    assert 1 < low < 12 < high < 144


def test_a_spread_unpacks_into_five_and_keeps_the_rest(fitted):
    spread = fitted.bootstrap(*ROWS, at=AT, resamples=64)
    *_, block = spread
    assert (len(spread), block) == (5, spread.block)
    for copy in (
        pickle.loads(pickle.dumps(spread)),
        spread._replace(block=2),
        jax.device_get(spread),
    ):
        np.testing.assert_array_equal(copy.limit, spread.limit)


def test_the_two_depths_agree(fitted):
    shallow, deep = (
        fitted.bootstrap(*ROWS, at=AT, resamples=64, depth=d) for d in ("reweight", "recluster")
    )
    assert deep.sigma_m.mean() == pytest.approx(shallow.sigma_m.mean(), rel=0.15)
    assert np.ptp(deep.radius) == pytest.approx(np.ptp(shallow.radius), rel=0.5)


def test_the_radius_interval_has_the_width_of_theory(fitted):
    spread = fitted.bootstrap(*ROWS, at=AT)
    assert np.ptp(spread.radius) == pytest.approx(
        2 * 1.96 * float(shell.chi(8).half_thickness) / 2000**0.5, rel=0.15
    )
    assert spread.half_thickness[0] < fitted.summary().half_thickness < spread.half_thickness[1]


def test_one_seed_gives_one_result_whatever_the_tiling(fitted):
    at = np.linspace(0, 1, 300)[:, None]
    roomy, other = (fitted.bootstrap(*ROWS, at=at, resamples=300, seed=seed) for seed in (1, 2))
    tight = fitted.adjust(memory=1e6).bootstrap(*ROWS, at=at, resamples=300, seed=1)
    fitted.adjust(memory=1e9)
    # An error is the difference of two predictions. Each is a float32 sum over the clusters, and
    # its terms are added in an order that depends on the tile.
    terms, size = len(fitted.summary().centroids), np.ptp(ROWS[1], axis=0).max() / 2
    rounding = np.sqrt(terms) * np.finfo(np.float32).eps * size
    np.testing.assert_allclose(tight.channels, roomy.channels, rtol=0, atol=rounding)
    np.testing.assert_allclose(tight.radius, roomy.radius, rtol=1e-6)
    assert not np.allclose(other.channels, roomy.channels, rtol=1e-2)


def test_progress_goes_to_standard_error(fitted, capsys):
    fitted.bootstrap(*ROWS, at=AT, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


def test_a_monitor_can_use_the_bootstrap_in_place_of_kriging():
    run = simulate.machine(2000, autocorrelation=0.95)
    rows = run.conditions, run.responses
    kriged, swapped = sj.Monitor().fit(*rows), sj.Monitor(sigma_m="bootstrap").fit(*rows)
    measured = kriged.bootstrap(*rows, at=AT).sigma_m
    np.testing.assert_allclose(swapped.predict(AT)[1], measured, rtol=0.15)
    assert kriged.predict(AT)[1].mean() < 0.6 * measured.mean()


def test_run_is_the_summary_of_its_draws():
    x, y = RUN.conditions[:256], RUN.responses[:256]
    sample = bootstrap.prepare(jax.jit(monitor.fit)(monitor.Config(), x, y), x, y)
    key = jax.random.key(3)
    draws = jax.vmap(lambda g: bootstrap.draw(sample, AT, jax.random.fold_in(key, g)))(np.arange(3))
    np.testing.assert_allclose(
        bootstrap.run(sample, AT, key, 96).sigma_m,
        bootstrap.summarize(sample, draws).sigma_m,
        rtol=1e-4,
    )


def test_replicates_are_the_resamples_behind_the_spread(fitted):
    spread = fitted.bootstrap(*ROWS, at=AT, resamples=64, replicates=True)
    single = spread.replicates
    assert single.error.shape == (64, 16, 8) and single.false_alarm_rate.shape == (64,)
    rounding = {"rtol": 64 * 2.0**-23}
    np.testing.assert_allclose(np.sqrt(np.mean(single.error**2, 0)), spread.channels, **rounding)
    np.testing.assert_allclose(
        np.quantile(single.radius, [0.025, 0.975]), spread.radius, **rounding
    )
    assert fitted.bootstrap(*ROWS, at=AT, resamples=64).replicates is None
    # Errors add linearly, so these give an interval for any contrast, here between two points.
    contrast = (fitted.predict(AT)[0] - RUN.manifold(AT))[[3, 12]]
    scores = np.diff(contrast, axis=0) / np.diff(single.error[:, [3, 12]], axis=1).std(axis=0)
    assert 0.1 < np.mean(scores**2) < 3.5  # χ² of 8 degrees of freedom, but for one in 700.


def test_a_history_too_short_for_its_drift_is_told(fitted, draw):
    x, y = draw(2000, seed=0)
    y += 0.07 * np.sin(np.arange(2000)[:, None] / 300 + np.arange(8))
    with pytest.warns(sj.DataWarning, match="too short to show its own drift"):
        assert sj.Monitor().fit(x, y).bootstrap(x, y, at=AT, resamples=64).too_short
    assert not fitted.bootstrap(*ROWS, at=AT, resamples=64).too_short


def test_points_of_the_wrong_shape_are_refused(fitted):
    pure = fitted.pure()
    sample = jax.eval_shape(bootstrap.prepare, pure.model, *pure.arrays(*ROWS)[:2])
    for at in (AT[:, 0], np.hstack([AT, AT])):
        with pytest.raises(sj.InputError, match=r"at must be \(points, 1\)"):
            jax.eval_shape(bootstrap.draw, sample, at, jax.random.key(0))
