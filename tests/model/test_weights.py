from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.test_util import check_grads
from scipy.spatial.distance import cdist

import shelljax as sj
from shelljax import simulate
from shelljax.model import learning, monitor, weights
from tests.rounding import ROUNDING

pytestmark = pytest.mark.filterwarnings("ignore::shelljax.DataWarning")
RUN = simulate.machine(160, 4, 2)
CONFIG = monitor.Config(clusters=12)
fit = jax.jit(monitor.fit)


def loss(logs, model, x, y):
    """The scores and both objectives at once, so that one compilation checks them all."""
    trial = weights.reweigh(model, weights.from_logs(logs))
    info = monitor.scan(trial, monitor.init(trial), x, y)[1]
    faulty = jnp.arange(len(y)) % 4 == 0
    objectives = weights.negative_log_likelihood(trial, x, y) + weights.missed_faults(
        trial, x, y, faulty
    )
    return jnp.nanmean(info.score + info.trend) + objectives


def test_gradients_match_finite_differences():
    with jax.enable_x64():
        model = fit(CONFIG, RUN.conditions[:128], RUN.responses[:128])
        logs = jax.tree.map(jnp.log, weights.of(model))
        function = jax.jit(
            lambda logs: loss(logs, model, RUN.conditions[128:], RUN.responses[128:])
        )
        check_grads(function, (logs,), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize(
    "trouble", ["zero distance", "empty clusters", "missing cells", "repeated eigenvalues"]
)
def test_gradients_stay_finite(trouble):
    x, y = RUN.conditions.copy(), RUN.responses.copy()
    if trouble == "empty clusters":
        x = np.round(x)
    if trouble == "repeated eigenvalues":
        x = np.resize([[0.0, 0], [0, 1], [1, 0], [1, 1]], x.shape)
    model = fit(CONFIG, x[:128], y[:128])
    if trouble == "empty clusters":
        population = model.baseline.clusters.population.at[:3].set(0)
        clusters = model.baseline.clusters._replace(population=population)
        model = model._replace(baseline=model.baseline._replace(clusters=clusters))
    if trouble == "zero distance":
        x[128:] = model.baseline.manifold.centroids[0]
        y[128:] = monitor.predict(model, x[128:]).expected
    if trouble == "missing cells":
        y[130, 1] = y[131] = x[132] = np.nan
    slope = gradient(jax.tree.map(jnp.log, weights.of(model)), model, x[128:], y[128:])
    assert all(np.isfinite(part).all() for part in slope)
    assert trouble == "zero distance" or np.abs(slope.channels).max() > 0


gradient = jax.jit(jax.grad(loss))


def test_a_models_own_weights_change_nothing():
    model = fit(CONFIG, RUN.conditions[:128], RUN.responses[:128])

    @jax.jit
    def scores(model):
        both = model, weights.reweigh(model, weights.of(model))
        return [
            monitor.scan(m, monitor.init(m), RUN.conditions, RUN.responses)[1].score for m in both
        ]

    np.testing.assert_allclose(*scores(model), atol=0.01)


def test_learned_weights_find_faults_on_three_channels_of_a_hundred():
    run = simulate.machine(40_000, 100)
    x, y, faulty = run.conditions, run.responses, run.responses.copy()
    faulty[:, [5, 40, 77]] += 0.25 * np.random.default_rng(0).choice([-1, 1], (len(y), 3))
    marked = np.arange(4000) >= 3500
    rows = np.where(marked[:, None], faulty[:4000], y[:4000])
    tuned = sj.Monitor(false_alarm_rate=0.01, clusters=32).learn_weights(
        x[:4000], rows, faulty=marked
    )
    healthy = tuned.score(x[4000:], y[4000:])
    assert (
        np.mean(tuned.score(x[4000:], faulty[4000:]).score > np.quantile(healthy.score, 0.99))
        > 0.75
    )
    assert healthy.alarm.mean() < 0.02
    learned = tuned.learning.channels
    assert set(sorted(learned, key=learned.get)[-3:]) == {"y5", "y40", "y77"}
    assert np.mean(np.square(list(learned.values()))) == pytest.approx(1, rel=1e-4)
    assert tuned.learning.held_out_loss.min() < tuned.learning.held_out_loss[0, 0]


def test_weights_for_one_fault_leave_the_others_to_be_found(draw):
    x, y = draw(2000, seed=0)
    marked = np.arange(2000) % 10 == 0
    y[marked, 1] += 0.35
    general = sj.Monitor(false_alarm_rate=0.01).fit(x, y, exclude=marked)
    tuned = sj.Monitor(false_alarm_rate=0.01).learn_weights(x, y, faulty=marked)
    assert tuned.learning.status == "added"

    x, y = draw(20_000)
    assert 0.005 < tuned.score(x, y).alarm.mean() < 0.02
    lone = np.arange(len(y)) % 20 == 0

    def found(one, channel, size):
        spiked = y + size * np.outer(lone, np.arange(8) == channel)
        return one.score(x, spiked).alarm[lone].mean()

    assert found(tuned, 1, 0.35) > found(general, 1, 0.35) + 0.05
    assert found(tuned, 5, 0.6) > found(general, 5, 0.6) - 0.03


def test_labels_that_mark_nothing_add_nothing(draw):
    x, y = draw(2000, seed=0)
    marked = np.arange(2000) >= 1500
    tuned = sj.Monitor(false_alarm_rate=0.01).learn_weights(x, y, faulty=marked)
    general = sj.Monitor(false_alarm_rate=0.01).fit(x, y, exclude=marked)
    assert tuned.learning.status == "no gain"
    np.testing.assert_array_equal(*(one.score(*draw(500)).score for one in (tuned, general)))


def test_faults_that_last_get_an_average_that_is_saved_with_the_stream(draw, tmp_path):
    x, y = draw(2000, seed=0)
    rng, marked = np.random.default_rng(0), np.arange(2000) >= 1500
    y[marked] += 0.12 * rng.standard_normal((500, 8))
    tuned = sj.Monitor(false_alarm_rate=0.01).learn_weights(x, y, faulty=marked)
    general = sj.Monitor(false_alarm_rate=0.01).fit(x, y, exclude=marked)
    x, y = draw(500)
    y += 0.12 * rng.standard_normal(y.shape)
    whole = tuned.score(x, y)
    assert whole.alarm.mean() > general.score(x, y).alarm.mean() + 0.2
    tuned.update(x[:250], y[:250])
    tuned.save(tmp_path / "tuned")
    rest = sj.load(tmp_path / "tuned").update(x[250:], y[250:])
    np.testing.assert_allclose(rest.score, whole.score[250:], atol=ROUNDING)


def test_the_pure_function_adds_weights_for_the_faulty_channel():
    run = simulate.machine(256).with_fault(simulate.Fault(start=200, size=3, channels=[1]))
    config = monitor.Config(clusters=12, false_alarm_rate=0.05)
    found = jax.jit(learning.sharpen)(config, run.conditions, run.responses, run.faulty)
    assert found.focus.weights[0].argmax() == 1
    assert found.channel_weights == 1


def test_a_gradient_passes_through_each_part_that_is_estimated_again():
    run = simulate.machine(160, 4, 2, lag=3.0)
    x, y = run.conditions, run.responses
    with jax.enable_x64():
        model = fit(CONFIG, x[:128], y[:128])

        def through(logs, log_constants, softness, shrinkage):
            trial = weights.reweigh(model, weights.from_logs(logs))
            trial = weights.retime(trial, jnp.exp(log_constants), x[:128], y[:128])
            trial = weights.reassign(trial, x[:128], y[:128], softness)
            trial = weights.rewhiten(trial, x[:128], y[:128], shrinkage)
            return weights.negative_log_likelihood(trial, x[128:], y[128:])

        start = jax.tree.map(jnp.log, weights.of(model)), jnp.log(jnp.array([2.0, 9.0])), 0.5, 0.1
        flat, unflatten = ravel_pytree(start)
        both = jax.jit(jax.value_and_grad(lambda values: through(*unflatten(values))))
        steps = 1e-6 * np.eye(len(flat))
        differences = [(both(flat + step)[0] - both(flat - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(both(flat)[1], differences, rtol=1e-4, atol=1e-7)
        assert np.abs(differences).min() > 1e-6


def test_the_soft_assignment_tends_to_the_hard_one():
    x, y = RUN.conditions[:128], RUN.responses[:128]
    model = fit(replace(CONFIG, lags=None), x, y)
    manifold = model.baseline.manifold
    nearest = cdist(*(np.asarray(at / manifold.length_scales) for at in (x, manifold.centroids)))
    labels = nearest.argmin(axis=1)
    hard = [np.hstack([x, y])[labels == one].mean(axis=0) for one in np.unique(labels)]
    means = jax.jit(lambda softness: weights.reassign(model, x, y, softness).baseline.clusters.mean)
    errors = [np.abs(means(s)[np.unique(labels)] - np.array(hard)).max() for s in (1.0, 0.1, 0.0)]
    assert errors[0] > errors[1] > 1e-5 > errors[2]


def test_irrelevant_conditions_lose_their_weight_from_any_start():
    run = simulate.machine(1000, 8, 2, irrelevant=8)
    starts = np.exp(0.3 * np.random.default_rng(0).normal(size=(2, 10))).astype(np.float32)

    def experiment(start):
        return learning.learn(
            monitor.Config(clusters=64, condition_weights=start), run.conditions, run.responses
        )

    found = jax.jit(jax.vmap(experiment))(starts).weights.conditions
    assert (found[:, 2:].max(axis=1) < 0.15 * found[:, :2].min(axis=1)).all()
