"""Pure models as a `Monitor` or a `Fleet`, and in files."""

from dataclasses import replace
from datetime import timedelta

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from shelljax.core import alarm
from shelljax.model import monitor as functions
from shelljax.model import weights
from tests.rounding import ROUNDING

NAMES = [f"tag {at}" for at in range(8)]
LIMITS = np.array([[-np.inf] * 8, [np.inf] * 7 + [9000.0]])
CONFIG = functions.Config(false_alarm_rate=0.003, alarms=alarm.Config(2, 3), hard_limits=LIMITS)
fit, scan = jax.jit(functions.fit), jax.jit(functions.scan)


@pytest.fixture(scope="module")
def model(draw):
    x, y = draw(2000, seed=0)
    return fit(CONFIG, x, 2000 * y)


@pytest.fixture
def rows(draw):
    x, y = draw(1000)
    y[450:600, 2] += 0.8
    return x, 2000 * y


def test_a_saved_pure_model_goes_on_with_its_own_alarms(model, rows, tmp_path):
    (x, y), path = rows, tmp_path / "pure.shell"
    state, _ = scan(model, functions.init(model), x[:500], y[:500])
    _, info = scan(model, state, x[500:], y[500:])
    sj.Monitor.from_pure(model, state, conditions=["load"], channels=NAMES).save(path)
    opened = sj.load(path)
    result = opened.score(x[500:], y[500:])
    assert_array_equal(result.alarm, info.alarm)
    assert_allclose(result.score, info.score, atol=ROUNDING)
    event = result.events()[0]
    assert (event.start, event.channels[0].channel, event.kind) == (0, "tag 2", "sudden")
    assert event.channels[0].departure == pytest.approx(1600, abs=4 * 200)
    options = opened.options
    assert (options["false_alarm_rate"], options["persistence"]) == (0.003, (2, 3))
    assert options["hard_limits"]["tag 7"] == (None, 9000)
    assert_array_equal(opened.pure().arrays(x, y)[1], np.float32(y))
    assert "2,000 used" in str(opened.summary())


def test_it_is_stored_as_a_fitted_monitor_is(model, monitor):
    adopted = sj.Monitor.from_pure(model).adjust(hard_limits=None)
    ours, theirs = (one._fleet._contents("monitor") for one in (adopted, monitor))
    kinds = (
        {path: (leaf.dtype, leaf.ndim) for path, leaf in jax.tree.leaves_with_path(one[6:8])}
        for one in (ours, theirs)
    )
    assert not next(kinds).items() ^ next(kinds).items()


def test_a_stack_of_models_is_a_fleet(model, rows):
    stack = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model)
    fleet = sj.Fleet.from_pure(stack, assets=["a", "b"])
    expected = sj.Monitor.from_pure(model).score(*rows).alarm
    assert_array_equal(fleet.score(*({"b": part} for part in rows)).alarm[0], expected)
    rates = np.float32([0.01, 0.001])
    with pytest.raises(sj.InputError, match="share one Config"):
        sj.Fleet.from_pure(stack._replace(config=replace(stack.config, false_alarm_rate=rates)))


def test_a_budget_needs_the_interval(model):
    budgeted = model._replace(config=replace(model.config, false_event_rate=np.float32(1e-3)))
    with pytest.raises(sj.InputError, match="give the interval"):
        sj.Monitor.from_pure(budgeted)
    hourly = sj.Monitor.from_pure(budgeted, interval=timedelta(hours=1))
    assert hourly.options["false_events_per_year"] == pytest.approx(8.766)


def test_a_model_from_pure_goes_back_with_its_changes(monitor, draw):
    monitor.update(*draw(1000, seed=2))
    pure, (x, y) = monitor.pure(), draw(1000)
    heavier = weights.of(pure.model)._replace(channels=np.float32([2] + [1] * 7))
    changed = jax.jit(weights.reweigh)(pure.model, heavier)
    back = sj.Monitor.from_pure(replace(pure, model=changed))
    expected = scan(changed, pure.state, *pure.arrays(x, y))[1].score
    assert_allclose(back.score(x, y).score, expected, atol=ROUNDING)
    assert np.abs(expected - monitor.score(x, y).score).max() > 1
    assert back.rows_seen == 1000

    other = changed._replace(config=replace(changed.config, reach=np.float32(9)))
    with pytest.raises(sj.InputError, match="with adjust"):
        sj.Monitor.from_pure(replace(pure, model=other))
    with pytest.raises(sj.InputError, match="units of its own"):
        sj.Monitor.from_pure(changed)


def test_what_does_not_belong_together_is_refused(model):
    state = functions.init(model)
    short = state._replace(priorities=state.priorities._replace(size=np.zeros(3)))
    for given, named, cause in (
        ((model, short), {}, "not one of this model"),
        ((model,), {"channels": NAMES[1:]}, "8 different names"),
        ((model,), {"interval": 60}, "timedelta"),
        ((CONFIG,), {}, "takes a Model"),
    ):
        with pytest.raises(sj.InputError, match=cause):
            sj.Monitor.from_pure(*given, **named)
    with pytest.raises(sj.InputError, match="a stack"):
        sj.Fleet.from_pure(model)
