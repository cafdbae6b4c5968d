"""The user's own charts and kernels, in the object API, its files and the pure functions."""

import inspect
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from shelljax.core import chart, cusum, kriging
from shelljax.engine import cache
from shelljax.model import monitor as functions
from tests.rounding import ROUNDING

RATE = 0.01


def _flatness(_, state, row):
    """Grows while a channel scatters too little, which no built-in chart would notice."""
    variance = 0.95 * state["time"] + 0.05 * jnp.minimum(row.adjusted**2, 4)
    return {"time": variance}, jnp.maximum(-jnp.log(variance), 0)


FLAT = chart.Chart(
    "flat",
    lambda rows: jnp.ones(rows.adjusted.shape[1]),
    lambda ones: {"time": ones},
    _flatness,
    0.1,
)
RATIONAL = kriging.Kernel("rational", lambda r: (1 + r**2 / 4) ** -2)
CODE = {"charts": [FLAT], "kernel": RATIONAL}


@pytest.fixture(scope="module")
def narrow(draw):
    """Seven channels, which the engine would pad to eight."""

    def rows(count=2000, seed=1):
        x, y = draw(count, seed)
        return x, y[:, :7]

    return rows


@pytest.fixture(scope="module")
def path(narrow, tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "own.shell"
    sj.Monitor(false_alarm_rate=RATE, **CODE).fit(*narrow(seed=0)).save(path)
    return path


@pytest.fixture
def own(path):
    return sj.load(path, **CODE)


@pytest.fixture
def flattened(narrow, healthy):
    x, y = narrow()
    y[1000:, 3] = 0.8 * healthy(x)[1000:, 3] + 0.2 * y[1000:, 3]
    return x, y


def test_the_cusum_is_short_and_is_pages(draw):
    assert len(inspect.getsource(cusum).splitlines()) < 40
    z = np.random.default_rng(0).normal([0, -1], size=(64, 2)).clip(-3, 3)
    counts, fresh = np.arange(64) % 7 > 0, np.arange(64) == 30
    fitted = {"deviation": jnp.ones(2), "slack": 0.5, "ceiling": 30.0}
    one, rows = cusum.chart(), chart.Residuals(z, z, z == z, counts, fresh)
    high, low, expected = np.zeros(2), np.zeros(2), np.zeros_like(z)
    for row in np.flatnonzero(counts):
        high, low = (
            np.maximum(0, s * ~fresh[row] + w * z[row] - 0.5) for s, w in ((high, 1), (low, -1))
        )
        expected[row] = np.where(high > low, high, -low)
    got = chart.scan(one, fitted, one.init(fitted), jax.tree.map(jnp.asarray, rows))[1]
    assert_allclose(got, expected, atol=64 * 30 * 2.0**-24)


def test_with_a_cusum_the_asked_rate_holds_and_a_small_shift_opens_an_event(draw, tmp_path):
    rates, found = [], 0
    for seed in range(4):
        one = sj.Monitor(false_alarm_rate=RATE, charts=["cusum"]).fit(*draw(2000, 10 + seed))
        rates += [one.score(*draw(2000, 20 + more)).alarm.mean() for more in range(5)]
        x, y = draw(2000, 30 + seed)
        y[1000:, 2] += 0.075
        longest = max(one.score(x, y).events(), key=lambda event: event.alarms)
        found += longest.channels[0].channel == "y2" and longest.alarms > 300
    assert RATE / 2 < np.mean(rates) < 2 * RATE
    assert found == 4
    one.save(tmp_path / "cusum.shell")
    assert sj.load(tmp_path / "cusum.shell").options["charts"] == ("cusum",)


def test_a_limit_on_held_out_residuals_gives_the_asked_rate(draw):
    one = cusum.chart()

    @jax.jit
    def rate(history, new):
        model, held_out = functions.cross_fit(functions.Config(clusters=24), *history)
        fitted = one.fit(held_out)
        limit = chart.limit(
            chart.scan(one, fitted, one.init(fitted), held_out)[1], held_out.counts, RATE
        )
        _, rows = functions.residuals(model, functions.init(model), *new)
        return (jnp.abs(chart.scan(one, fitted, one.init(fitted), rows)[1]).max(1) > limit).mean()

    rates = [rate(draw(2000, seed), draw(8000, 50 + seed)) for seed in range(8)]
    assert RATE / 2 < np.mean(rates) < 2 * RATE


def test_an_own_chart_opens_an_event_on_its_channel(own, monitor, flattened, healthy):
    event = max(own.score(*flattened).events(), key=lambda event: event.alarms)
    assert (event.channels[0].channel, event.open) == ("y3", True)
    assert 1000 < event.start < 1060 and event.alarms > 900
    assert event.reason.endswith("over its limit on the chart flat")


def test_own_code_keeps_the_rate_and_the_manifold(own, narrow, healthy):
    assert (
        RATE / 2
        < np.mean([own.score(*narrow(seed=s)).alarm.mean() for s in range(1, 9)])
        < 2 * RATE
    )
    at = np.linspace(0.05, 0.95, 16)[:, None]
    expected, sigma_m = own.predict(at)
    assert np.mean(np.sum((expected - healthy(at)[:, :7]) ** 2, axis=1) / sigma_m**2) < 2


def test_chunks_a_file_and_pure_give_the_same_alarms(own, flattened, tmp_path):
    x, y = flattened
    whole, pure = own.score(x, y), own.pure()
    info = jax.jit(functions.scan)(pure.model, pure.state, *pure.arrays(x, y))[1]
    assert_array_equal(info.alarm, whole.alarm)
    first = own.update(x[:1025], y[:1025])
    own.save(tmp_path / "again.shell")
    rest = sj.Monitor.load(tmp_path / "again.shell", **CODE).update(x[1025:], y[1025:])
    assert_array_equal(np.append(first.alarm, rest.alarm), whole.alarm)
    assert_allclose(rest.score, whole.score[1025:], atol=ROUNDING)


def test_a_fleet_takes_own_code_and_accepting_restarts_the_chart(path, flattened):
    fleet, (x, y) = sj.Fleet.load(path, **CODE), flattened
    (event,) = (one for one in fleet.update([x], [y]).events() if one.open and one.alarms > 900)
    assert_array_equal(fleet.accept(event).pure().state.charts["flat"]["time"], np.ones((1, 7)))


def test_a_file_asks_for_the_code_by_name_and_holds_none(path):
    with pytest.raises(sj.InputError, match=r"chart 'flat'.*charts=\[\.\.\.\]"):
        sj.load(path, kernel=RATIONAL, charts=[cusum.chart()])
    with pytest.raises(sj.InputError, match="chart 'flat' and the kernel 'rational'"):
        sj.load(path)
    assert sj.load(path, kernel=RATIONAL, charts=replace(FLAT, share=0.6)).options["charts"] == (
        FLAT,
    )
    other = replace(FLAT, init=lambda ones: ones, step=lambda _, state, row: (state, row.adjusted))
    with pytest.raises(sj.InputError, match="not the one that this model was fitted with"):
        sj.load(path, kernel=RATIONAL, charts=[other])
    assert b"_flatness" not in path.read_bytes()


def test_programs_with_own_code_are_not_kept_on_disk(path, narrow, monkeypatch):
    """Two functions can have one name and one address, in two processes."""
    asked = []
    monkeypatch.setattr(cache, "_path", lambda name, _: asked.append(name))
    renewed = replace(FLAT, step=lambda *given: _flatness(*given))
    sj.load(path, charts=[renewed], kernel=RATIONAL).reset()
    assert not [name for name in asked if "flat" in name]


def test_a_built_in_kernel_goes_by_its_name():
    options = sj.Monitor(kernel=kriging.Kernel("matern32"), charts="cusum").options
    assert (options["kernel"], options["charts"]) == ("matern32", ("cusum",))
    assert pickle.loads(pickle.dumps(sj.Monitor(**options))).options == options


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"charts": [_flatness]}, "must be a Chart"),
        ({"charts": [FLAT, FLAT]}, "'flat' is taken"),
        ({"charts": [replace(FLAT, name="ewma")]}, "'ewma' is taken"),
        ({"charts": [replace(FLAT, share=0.8), "cusum"]}, "less than 1"),
        ({"charts": [FLAT], "method": "paper"}, "takes no charts"),
        ({"kernel": "rbf"}, "kernel must be one of"),
        ({"kernel": kriging.Kernel("variogram", lambda r: 1 - jnp.exp(-r))}, "no correlation"),
        ({"kernel": kriging.Kernel("rising", jnp.exp)}, "no correlation"),
        ({"kernel": kriging.Kernel("box", lambda r: 1.0 * (r < 1))}, "positive definite"),
        ({"kernel": kriging.Kernel("numpy", lambda r: np.exp(-r))}, "'numpy' in jax.numpy"),
    ],
)
def test_bad_code_is_refused(options, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.Monitor(**options)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda _, state, row: row.adjusted, r"must return \(state, statistic\)"),
        (lambda _, state, row: (row.adjusted, 0.0), "turned a state of"),
        (lambda _, state, row: (state, row.adjusted[:1]), r"a scalar or \(2,\)"),
        (lambda _, state, row: (state, 1 if row.adjusted[0] else 0), "cannot trace"),
    ],
)
def test_a_bad_step_is_refused(step, cause):
    cells, always = jnp.zeros((3, 2)), jnp.ones(3, bool)
    rows = chart.Residuals(cells, cells, cells == 0, always, ~always)
    with pytest.raises(sj.InputError, match=cause):
        chart.scan(replace(FLAT, step=step), jnp.ones(2), {"time": jnp.ones(2)}, rows)


def test_a_scalar_chart_is_named_a_flag_keeps_the_rate_and_no_number_is_never_ok(draw, healthy):
    def together(_, mean, row):
        mean = 0.97 * mean + 0.03 * row.whitened[2] * row.whitened[3]
        return mean, mean + 0 * jnp.sqrt(20 - row.adjusted[0])

    def runs(_, lengths, row):
        lengths = jnp.where(row.adjusted > 0, lengths + 1, 0)
        return lengths, lengths >= 8

    charts = [
        chart.Chart("runs", lambda rows: (), lambda _: jnp.zeros(8, int), runs),
        chart.Chart("together", lambda rows: (), lambda _: 0.0, together),
    ]
    with pytest.warns(sj.DataWarning, match="highest value of the chart 'runs'"):
        one = sj.Monitor(charts=charts).fit(*draw(2000, seed=0))
    # Without its ceiling the flag would be up in 8 / 2⁸ of the rows.
    assert one.score(*draw(2000)).alarm.mean() < 0.01
    x, y = draw(2000)
    y[1000:, 3] = (y - healthy(x))[1000:, 2] + healthy(x)[1000:, 3]
    event = max(one.score(x, y).events(), key=lambda event: event.alarms)
    assert "the chart together raised this" in event.reason
    x, y = draw(2000)
    y[1000, 0] += 5
    assert one.adjust(persistence=(3, 3)).score(x, y).status[1000] == "missing"
