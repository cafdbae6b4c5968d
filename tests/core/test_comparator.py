import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from shelljax.core import comparator
from shelljax.core.comparator import Config
from tests import reference

step, scan = jax.jit(comparator.step), jax.jit(comparator.scan)


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
@pytest.mark.parametrize("errors", [0.0, 1.0])
@pytest.mark.parametrize(
    "options",
    [{}, {"freeze_after": 20}, {"learn_on_match": True, "warm_up": 9}, {"threshold": 1.5}],
)
def test_agrees_with_the_reference_at_every_step(smoothing, errors, options):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 80, 5))
    x[[30, 55]] += 6
    x[[1, 40], 2], x[41, 0] = np.nan, np.inf
    ex, ey = errors * rng.uniform(0, 2, (2, 80))
    config = Config(smoothing=smoothing, **options)
    plain = reference.Comparator(smoothing=smoothing, **options)
    with jax.enable_x64():
        state = comparator.init(config)
        for row in zip(x, y, ex, ey, strict=True):
            state, info = step(config, state, *row)
            assert bool(info.match) == plain.step(*row)
            assert_allclose(state[:3], (plain.m, plain.shelldist, plain.shellvar), rtol=1e-11)


def test_worked_values():
    state, seen = comparator.init(Config()), []
    for distance in (10.0, 12.0, 11.0, 30.0):
        state, info = step(Config(), state, np.array([distance]))
        seen.append((state.radius, state.variance, info.match))
    assert_allclose(seen, [(10, 0, 1), (11, 4, 1), (11, 2, 1), (15.75, 365 / 3, 0)], rtol=1e-6)


def test_running_mean_moves_past_two_to_the_24():
    count, rows = 2**24 + 1, 100_000
    state = comparator.init(Config())._replace(count=jnp.int32(count), radius=jnp.float32(10))
    state, _ = scan(Config(), state, np.full((rows, 1), 11, np.float32))
    assert int(state.count) == count + rows
    assert_allclose(float(state.radius) - 10, rows / (count + rows), rtol=1e-3)


def test_printed_moving_average_runs_away():
    printed, weight, highest = 0.0, 0.0, 0.0
    for _ in range(100):
        weight = 0.1 + 0.9 * weight
        printed = (0.1 * 10 + 0.9 * printed) / weight
        highest = max(highest, printed)
    assert round(highest) == 39_451
    state, _ = scan(Config(smoothing=0.1), comparator.init(Config()), np.full((100, 1), 10.0))
    assert (float(state.radius), float(state.variance)) == (10, 0)


def test_printed_start_gives_false_alarms():
    distances = np.random.default_rng(1).normal(100, 1, (100_000, 31, 1))
    run = jax.jit(jax.vmap(comparator.scan, (None, None, 0)))
    printed, warmed = (
        1 - np.mean(np.asarray(run(config, comparator.init(config), distances)[1].match), axis=0)
        for config in (Config(), Config(warm_up=30))
    )
    # After two distances the score is Student's t with one degree of freedom, times √(3/4).
    assert_allclose(printed[2], 2 * stats.t.sf(4 / 0.75**0.5, 1), atol=0.004)
    assert_array_equal(warmed[:30], 0)
    assert warmed[30] < 0.001


def test_a_missing_row_leaves_the_gradient_finite():
    x = np.random.default_rng(2).normal(size=(6, 2))
    x[3, 0] = np.nan

    def radius(y, rows):
        return comparator.scan(Config(), comparator.init(Config()), rows, y)[0].radius

    kept = np.delete(x, 3, axis=0)
    expected = -np.mean(kept / np.linalg.norm(kept, axis=1, keepdims=True), axis=0)
    assert_allclose(jax.jit(jax.grad(radius))(np.zeros(2), x), expected, atol=1e-6)
