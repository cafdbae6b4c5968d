import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import shelljax as sj
from shelljax import simulate
from shelljax.model import learning, monitor, weights
from tests import quick

pytestmark = pytest.mark.filterwarnings("ignore::shelljax.DataWarning")
RUN = simulate.machine(160, 4, 2)
CONFIG = monitor.Config(clusters=12)
fit = quick.jit(monitor.fit)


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
        population = model.clusters.population.at[:3].set(0)
        model = model._replace(clusters=model.clusters._replace(population=population))
    if trouble == "zero distance":
        x[128:] = model.reference.manifold.centroids[0]
        y[128:] = monitor.predict(model, x[128:]).expected
    if trouble == "missing cells":
        y[130, 1] = y[131] = x[132] = np.nan
    slope = gradient(jax.tree.map(jnp.log, weights.of(model)), model, x[128:], y[128:])
    assert all(np.isfinite(part).all() for part in slope)
    assert trouble == "zero distance" or np.abs(slope.channels).max() > 0


gradient = quick.jit(jax.grad(loss))


def test_a_models_own_weights_change_nothing():
    model = fit(CONFIG, RUN.conditions[:128], RUN.responses[:128])

    @quick.jit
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


def test_irrelevant_conditions_lose_their_weight_from_any_start():
    run = simulate.machine(1000, 8, 2, irrelevant=8)
    starts = np.exp(0.3 * np.random.default_rng(0).normal(size=(2, 10))).astype(np.float32)

    def experiment(start):
        return learning.learn(
            monitor.Config(clusters=64, condition_weights=start), run.conditions, run.responses
        )

    found = quick.jit(jax.vmap(experiment))(starts).weights.conditions
    assert (found[:, 2:].max(axis=1) < 0.15 * found[:, :2].min(axis=1)).all()
