"""The timed cases. Shapes are assets × rows × (conditions, channels), and inputs are on the device.

Each has a size for a card, and a small one at which a CPU proves that its peers are right.
Each yields its `Case` before its peers, so a peer that cannot start loses no figure of ours.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import cycle

import jax
import jax.numpy as jnp
import numpy as np

import shelljax as sj
from bench import cases
from bench.cases import Peer, close, reader
from bench.gpu import machines
from shelljax import core
from shelljax.core._loops import platform
from shelljax.model import monitor
from shelljax.model import weights as weighting

CONDITIONS = 3


@dataclass
class Case:
    """One call of `run` does `count` of the `unit`.

    `traffic` and `operations` are the least bytes and arithmetic that the work needs.
    """

    work: str
    size: str
    run: Callable
    traffic: float
    operations: float
    count: int
    unit: str
    target: str


def _size(assets, rows, channels, clusters, conditions=CONDITIONS):
    return f"{assets:,} × {rows:,} × ({conditions}, {channels}), {clusters} clusters"


def _step_operations(channels, clusters):
    """The products of one row: three for kriging, and two with the whitening matrix."""
    return 2 * (clusters**2 + 2 * clusters * channels + 2 * channels**2)


@jax.jit
@jax.vmap
def _scan(model, x, y):
    return monitor.scan(model, monitor.init(model), x, y)


def _scoring(plan):
    """The models and the rows that `scan` and `score` share, and the figures of that work."""
    assets, rows, channels, clusters = (4, 256, 32, 64) if plan.small else (4096, 2048, 100, 64)
    models = machines.copies(machines.model(plan, channels, clusters), assets)
    x, y = machines.rows(assets, rows, CONDITIONS, channels)
    figures = {
        "size": _size(assets, rows, channels, clusters),
        "traffic": x.nbytes + y.nbytes,
        "operations": assets * rows * _step_operations(channels, clusters),
        "count": assets * rows,
        "unit": "rows",
    }
    return models, x, y, figures


def _without_edge(models):
    """The peers make no extrapolation allowance, and without an edge shelljax's comes to zero."""
    return models._replace(baseline=models.baseline._replace(edge=jnp.inf * models.baseline.edge))


def scan(plan):
    models, x, y, figures = _scoring(plan)
    models = _without_edge(models)
    run, baseline = partial(_scan, models, x, y), models.baseline
    target = "100 million rows a second, and twice the peer"
    yield Case("jit(vmap(monitor.scan))", run=run, target=target, **figures)
    if plan.platform != "cpu":
        # This shows whether the parallel forms of the recurrences pay on this device.
        with platform("cpu"):
            looping = _scan.lower(models, x, y).compile()

        def same(ours, theirs):
            return close(ours[1].score, theirs[1].score, 0.02)

        yield Peer("Our own, with plain loops over the rows", partial(looping, models, x, y), same)
    import torch

    from bench.gpu import torch_peers

    def agrees(ours, theirs):
        # The peer's trend never restarts, so it differs for some rows after a false alarm.
        pairs = zip((ours[1].score, ours[1].trend), theirs, strict=False)
        return all(np.mean(np.abs(a - b.cpu().numpy()) < 0.02) > 0.99 for a, b in pairs)

    shells = {name: table.shell for name, table in models.limits.upper.items()}
    parts = baseline._replace(clusters=None, lags=None), models.whitening, models.charts, shells
    given = torch_peers.tensors((*parts, x, y))
    forms = {"PyTorch": partial(torch_peers.monitor, float(models.config.smoothing[0]))}
    if plan.platform != "cpu":
        forms["PyTorch, compiled"] = torch.compile(forms["PyTorch"])
    for name, form in forms.items():
        yield Peer(name, partial(torch_peers.in_batches, form, *given), agrees)


def score(plan):
    models, x, y, figures = _scoring(plan)
    fleet = sj.Fleet.from_pure(models)

    def agrees(alarms, theirs):
        # The two programs round apart, which can move a row that lies at its limit.
        return np.sum(alarms != np.asarray(theirs[1].alarm)) <= 0.01 * alarms.sum()

    yield Case(
        "Fleet.score, up to alarm",
        run=lambda: fleet.score(x, y).alarm,
        target="at most 1.5 times the peer's time, which is a speed-up of 0.67",
        **figures,
    )
    yield Peer("jit(vmap(monitor.scan))", partial(_scan, models, x, y), agrees)


def update(plan):
    assets, channels, clusters = (16, 32, 64) if plan.small else (100_000, 100, 32)
    model = machines.model(plan, channels, clusters)
    stacked = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (assets, *leaf.shape)), model)
    fleet = sj.Fleet.from_pure(stacked)
    x, y = machines.rows(64, assets, CONDITIONS, channels)
    ticks = cycle(zip(x, y, strict=True))
    size = assets * cases.bytes_of_a_tick(model)
    yield Case(
        "Fleet.update",
        _size(assets, 1, channels, clusters),
        lambda: fleet.update(*next(ticks)).alarm,
        size,
        assets * _step_operations(channels, clusters),
        count=assets,
        unit="rows",
        target="at most 3 times the peer's time, which is a speed-up of 0.33",
    )
    yield Peer(f"Reading the models once ({size / 1e6:,.1f} MB)", reader(size))


def _fit_operations(rows, channels, clusters):
    """The products that no fit can spare: each row's held-out step, and the covariance."""
    return rows * (_step_operations(channels, clusters) + 2 * channels**2)


def fit(plan):
    assets, rows, channels, clusters = (4, 256, 8, 25) if plan.small else (4096, 2048, 100, 200)
    x, y = machines.rows(assets, rows, CONDITIONS, channels)
    yield Case(
        "Fleet.fit",
        _size(assets, rows, channels, clusters),
        lambda: sj.Fleet().fit(x, y).status,
        x.nbytes + y.nbytes,
        assets * _fit_operations(rows, channels, clusters),
        count=assets,
        unit="assets",
        target="500 assets a second; `kriging` has its peer",
    )


def kriging(plan):
    """The fit's kriging alone: factorize at given hyperparameters, and predict one fold."""
    assets, points, channels, clusters = (4, 32, 8, 25) if plan.small else (4096, 410, 100, 200)
    centroids, means = machines.rows(assets, clusters, CONDITIONS, channels)
    at, _ = machines.rows(assets, points, CONDITIONS, channels, seed=2)
    noise = jnp.full_like(means, machines.NOISE**2)
    signal = jnp.broadcast_to(jnp.linspace(0.5, 2, channels), (assets, channels))
    given = centroids, means, noise, jnp.ones((assets, CONDITIONS)), signal, at

    @jax.jit
    @jax.vmap
    def krige(centroids, means, noise, length_scales, signal, at):
        manifold = core.kriging.fit(
            centroids, means, noise, jnp.ones(clusters), length_scales, signal
        )
        return core.kriging.predict_channels(manifold, at)

    yield Case(
        "The kriging of a fit",
        _size(assets, points, channels, clusters),
        partial(krige, *given),
        2 * 4 * assets * points * channels,
        2 * assets * clusters * (clusters**2 + points * (clusters + 2 * channels)),
        count=assets,
        unit="assets",
        target="twice the peer",
    )
    from bench.gpu import torch_peers

    # It holds a joint covariance for every channel, which is gigabytes for a few assets.
    some, batch = min(assets, 64), 8

    def agrees(ours, theirs):
        (mean, variance), (expected, spread) = ours, (one.cpu().numpy() for one in theirs)
        # Our float32 factors carry a jitter, which moves a mean by under a tenth of its error.
        near = close((mean[:some] - expected) / np.sqrt(spread), 0, 0.1)
        return near and close(variance[:some] / spread, 1, 0.1)

    theirs = torch_peers.tensors([part[:some] for part in given])
    run = partial(torch_peers.in_batches, torch_peers.gaussian_processes, *theirs, size=batch)
    yield Peer("GPyTorch", run, agrees, some / assets)


def bootstrap(plan):
    assets, rows, channels, clusters = 4 if plan.small else 1024, 2000, 32, 64
    resamples, points = 1000, 64
    models = _without_edge(machines.copies(machines.model(plan, channels, clusters), assets))
    x, y = machines.rows(assets, rows, CONDITIONS, channels)
    fleet, at = sj.Fleet.from_pure(models), x[:, :points]
    options = {"at": at, "resamples": resamples, "block": 1, "progress": False}
    yield Case(
        f"Fleet.bootstrap, {resamples:,} resamples at {points} points",
        _size(assets, rows, channels, clusters),
        lambda: fleet.bootstrap(x, y, **options).sigma_m,
        x.nbytes + y.nbytes,
        2 * assets * resamples * channels * (rows + clusters * points),
        count=assets * resamples,
        unit="resamples",
        target="twice the peer",
    )
    from bench.gpu import torch_peers

    def agrees(ours, theirs):
        # Each side's σ_M has a standard error of 1/√(2·resamples·channels), which is under 1 %.
        return np.mean(np.abs(ours / theirs[0].cpu().numpy() - 1) < 0.04) > 0.99

    given = torch_peers.tensors((models.baseline._replace(clusters=None, lags=None), x, y, at))
    run = partial(torch_peers.in_batches, partial(torch_peers.bootstrap, resamples), *given)
    yield Peer("PyTorch, factorized once", run, agrees)


def comparator(plan):
    shape = assets, rows, _ = (16, 256, 100) if plan.small else (65_536, 256, 100)
    x = jax.jit(partial(jax.random.normal, shape=shape))(jax.random.key(0))
    config = core.comparator.Config()
    compare = jax.jit(jax.vmap(partial(core.comparator.scan, config, core.comparator.init(config))))
    yield Case(
        "Comparator",
        "{:,} × {} × {}".format(*shape),
        partial(compare, x, x.mean(axis=1)),
        x.nbytes,
        3 * x.size,
        count=assets * rows,
        unit="rows",
        target="60 % of the bandwidth",
    )
    yield Peer("Reading the rows once", partial(jax.jit(jnp.sum), x))


def clusterer(plan):
    assets, count, slots = (2, 200, 12) if plan.small else (4096, 20_000, 200)
    width, channels = (3, 2) if plan.small else (10, 14)
    rows = jnp.concatenate(machines.rows(assets, count, width, channels), axis=2)
    config = core.clusterer.Config(slots, (True,) * width + (False,) * channels)
    start = core.clusterer.init(config)
    cluster = jax.jit(jax.vmap(lambda rows: core.clusterer.scan(config, start, rows)[0]))
    yield Case(
        "Clusterer",
        _size(assets, count, channels, slots, width),
        partial(cluster, rows),
        rows.nbytes,
        assets * count * (4 * slots * width + 5 * channels),
        count=assets * count,
        unit="rows",
        target="level with the peer",
    )
    simulated = plan.platform == "cpu"
    os.environ["NUMBA_ENABLE_CUDASIM"] = str(int(simulated))
    from bench.gpu import numba_peer

    def agrees(ours, theirs):
        population, _, scatter = (part.copy_to_host() for part in theirs)
        # One rounding can send two long runs down different paths, which end equally tight.
        tightness = np.sum(ours.population[..., None] * ours.variance, axis=(1, 2))
        same = not plan.small or np.array_equal(ours.population, population)
        return same and close(np.median(tightness / scatter.sum(axis=(1, 2))), 1, 0.01)

    run = numba_peer.clusterer(rows, width, slots, config.cdist)
    yield Peer("Numba CUDA" + ", in its simulator" * simulated, run, agrees)


def loss_of_weights(logs, model, x, y):
    """What the learning of weights descends on."""
    trial = weighting.reweigh(model, weighting.from_logs(logs))
    return weighting.negative_log_likelihood(trial, x, y)


def weights(plan):
    import optax

    assets, rows, channels, clusters = (4, 256, 32, 64) if plan.small else (1024, 1024, 32, 64)
    model, adam = machines.model(plan, channels, clusters), optax.adam(0.1)
    logs = jax.tree.map(jnp.log, weighting.of(model))
    start = machines.copies((logs, adam.init(logs), model), assets)
    given = *start, *machines.rows(assets, rows, CONDITIONS, channels)

    @jax.jit
    @jax.vmap
    def step(logs, memory, model, x, y):
        loss, slope = jax.value_and_grad(loss_of_weights)(logs, model, x, y)
        change, memory = adam.update(slope, memory)
        return loss, optax.apply_updates(logs, change), memory

    on_cpu = cases.in_threads(step, *jax.device_get(given), device=jax.devices("cpu")[0])

    def agrees(ours, theirs):
        return close(ours[0], np.concatenate([part[0] for part in theirs]), 1e-3)

    yield Case(
        "One step of learning weights",
        _size(assets, rows, channels, clusters),
        partial(step, *given),
        given[-1].nbytes,
        # The backward pass takes two products for each of the forward pass.
        3 * assets * rows * _step_operations(channels, clusters),
        count=assets,
        unit="assets",
        target="50 times the peer",
    )
    yield Peer(f"The same on {os.cpu_count()} CPU cores", on_cpu, agrees)


_FIRST_ANSWER = """
import shelljax as sj
from bench.gpu import machines

x, y = machines.rows({assets}, 2 * {rows}, {conditions}, {channels})
fleet = sj.Fleet(false_alarm_rate=0.01).fit(x[:, :{rows}], y[:, :{rows}])
assert fleet.score(x[:, {rows}:], y[:, {rows}:].at[0, -100:, 1].add(1)).events()
"""


def first_answer(plan):
    assets, rows, channels, clusters = (4, 256, 8, 25) if plan.small else (256, 2048, 100, 200)
    code = _FIRST_ANSWER.format(assets=assets, rows=rows, conditions=CONDITIONS, channels=channels)
    uncached = os.environ | {"SHELLJAX_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-W", "ignore", "-c", code]
    yield Case(
        "First answer from an empty cache: start Python, fit, score and list the events",
        _size(assets, rows, channels, clusters),
        lambda: subprocess.run(command, env=uncached, check=True).returncode,
        2 * 4 * assets * rows * channels,
        assets
        * (_fit_operations(rows, channels, clusters) + rows * _step_operations(channels, clusters)),
        count=assets,
        unit="assets",
        target="60 s",
    )
