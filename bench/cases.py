"""The speed cases. Each checks that its peers give the same answer before anything is timed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np

import shelljax as sj
from bench import plain
from shelljax import simulate
from shelljax.core import clusterer, comparator, kriging
from shelljax.engine.devices import Devices
from shelljax.values.stacks import take


@dataclass
class Peer:
    """`run` does `share` of the work, where all would take too long; its time is scaled up."""

    name: str
    run: Callable
    agrees: Callable | None = None
    share: float = 1.0


@dataclass
class Case:
    """`traffic` and `operations` are the least bytes and arithmetic that the work needs."""

    work: str
    size: str
    run: Callable
    traffic: float
    operations: float
    peers: list[Peer] = field(default_factory=list)


def machine(assets, rows, channels, conditions):
    """Assets that share a manifold, each with its own conditions and noise, in float32."""
    rng = np.random.default_rng(0)
    run = simulate.machine(max(rows, 50_000), channels, conditions)
    picks = rng.integers(len(run), size=(assets, rows))
    x, y = run.conditions.astype(np.float32)[picks], run.truth.astype(np.float32)[picks]
    for one in y:
        one += 0.1 * rng.standard_normal(one.shape, np.float32)
    return x, y


def close(ours, theirs, tolerance):
    return np.abs(np.asarray(ours) - theirs).max() <= tolerance


def threads(count, function, *arguments):
    import numba

    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    return function(*arguments)


def in_threads(function, *arguments, device=None):
    """XLA runs a loop on one core, so each thread takes some assets, as in `Fleet`."""
    device, assets = device or jax.devices()[0], len(jax.tree.leaves(arguments)[0])
    devices = Devices((device,))
    shares = np.array_split(np.arange(assets), min(assets, devices.workers))
    parts = jax.device_put([take(arguments, share) for share in shares], device)
    return lambda: list(devices.each(lambda part: jax.block_until_ready(function(*part)), parts))


def compare():
    from bench import by_hand

    rows = np.random.default_rng(0).standard_normal((1024, 256, 100), np.float32)
    references, config = rows.mean(axis=1), comparator.Config()
    ours = jax.jit(jax.vmap(lambda x, y: comparator.scan(config, comparator.init(config), x, y)))

    def agrees(mine, theirs):
        state, info = jax.tree.map(lambda *parts: np.concatenate(parts), *mine)
        return (
            close(state.radius, theirs[0], 1e-3)
            and np.mean(info.match[:, 2:] != theirs[1][:, -254:]) < 1e-4
        )

    peers = [
        Peer("NumPy", partial(plain.comparator, rows, references), agrees),
        Peer("Numba, 2 threads", partial(threads, 2, by_hand.comparator, rows, references), agrees),
    ]
    run = in_threads(ours, rows, references)
    return Case(
        "Comparator, fleet", "A=1,024, T=256, N=100", run, rows.nbytes, 3 * rows.size, peers
    )


def _clusterer(work, assets, count, width, channels, slots, rivals):
    from bench import by_hand

    rows = np.concatenate(machine(assets, count, channels, width), axis=2)
    config = clusterer.Config(slots, (True,) * width + (False,) * channels)
    ours = jax.jit(jax.vmap(lambda rows: clusterer.scan(config, clusterer.init(config), rows)[0]))
    run = in_threads(ours, rows)

    def agrees(mine, theirs):
        # One rounding can send two float32 runs down different paths, so tightness is compared.
        tightness = np.sum(mine[0].population[0][:, None] * mine[0].variance[0, :, :width])
        return close(tightness / np.sum(theirs[2][0, :, :width]), 1, 0.05)

    def numba(count, bounds):
        return partial(
            threads, count, by_hand.clusterer, rows, width, slots, np.float32(1.5), bounds
        )

    peers = [
        *rivals(rows),
        Peer("Numba, 1 thread, every pair", numba(1, False), agrees),
        Peer("Numba, 1 thread, our search", numba(1, True), agrees),
    ]
    if assets > 1:
        peers.append(Peer("Numba, 2 threads, our search", numba(2, True), agrees))
    size = f"A={assets}, T={count:,}, L={width}, N={channels}, K={slots}"
    return Case(
        work, size, run, rows.nbytes, assets * count * (4 * slots * width + 5 * channels), peers
    )


def cluster_stream():
    def river(rows):
        from river.cluster import CluStream

        points = [dict(enumerate(row)) for row in rows[0, :2500, :3].tolist()]

        def run():
            model = CluStream(max_micro_clusters=64, time_gap=10**9, seed=0)
            for point in points:
                model.learn_one(point)

        return [Peer("river `CluStream`, conditions only", run, share=len(points) / rows.shape[1])]

    return _clusterer("Clusterer, one stream", 1, 50_000, 3, 100, 64, river)


def cluster_paper():
    def vmapped(rows):
        step = jax.jit(jax.vmap(partial(plain.clusterer, width=10, slots=200, cdist=1.5)))
        first = jax.device_put(rows[:, :400])
        config = clusterer.Config(200, (True,) * 10 + (False,) * 14)
        short = clusterer.scan(config, clusterer.init(config), first[0])[0].population
        return [
            Peer(
                "`vmap` of the plain step",
                partial(step, first),
                lambda _, theirs: close(short, theirs[0][0], 0),
                200 / 19_800,
            )
        ]

    return _clusterer("Clusterer, fleet, the paper's size", 64, 20_000, 10, 14, 200, vmapped)


def cluster_wide():
    return _clusterer("Clusterer, fleet, wide", 256, 8000, 3, 100, 64, lambda _: [])


def krige():
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    (centroids,), (means,) = machine(1, 64, 100, 3)
    points = np.random.default_rng(1).random((262_144, 3), np.float32)
    ones = np.ones(100, np.float32)
    manifold = kriging.fit(centroids, means, ones[None], np.full(64, 100), ones[:3], ones)
    kernel = (
        kernels.Matern(nu=2.5)
        + kriging.DRIFT * kernels.DotProduct(1.0)
        + kernels.ConstantKernel(1e4)
    )
    process = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(centroids, means)
    peers = [
        Peer(
            "scikit-learn",
            partial(process.predict, points, return_std=True),
            lambda a, b: close(a[0], b[0], 0.01) and close(a[1] / 10 / b[1][:, 0], 1, 0.03),
        ),
        Peer(
            "NumPy and SciPy",
            partial(plain.krige, jax.device_get(manifold), points),
            lambda a, b: close(a[0], b[0], 1e-3) and close(a[1] / b[1], 1, 0.01),
        ),
    ]
    run = partial(jax.jit(kriging.predict), manifold, jax.device_put(points))
    return Case(
        "Kriging, mean and σ_M",
        "262,144 points, K=64, N=100",
        run,
        4 * 104 * len(points),
        2 * 64 * 164 * len(points),
        peers,
    )


def fleet_of(assets, channels, clusters):
    """A fleet whose models are copies of eight fitted ones, since only scoring is timed."""
    fleet = sj.Fleet(clusters=clusters, false_alarm_rate=1e-6).fit(*machine(8, 1024, channels, 3))
    fitted = fleet._live.fitted
    copies = take(fitted.on_host(), np.arange(assets) % 8)
    return fleet._start(fitted.holding(copies, assets=tuple(map(str, range(assets)))))


def without_edge(fleet):
    """The peers make no extrapolation allowance, and without an edge shelljax makes none either."""
    fitted = fleet._live.fitted
    baseline = fitted.fetch(fitted.model.baseline)
    fleet._start(fitted.changing(baseline=baseline._replace(edge=np.inf * baseline.edge)))
    return fleet._live.fitted


def fleet_score():
    fleet, (x, y) = fleet_of(256, 100, 64), machine(256, 1024, 100, 3)
    fitted = without_edge(fleet).on_host()
    singles = [take(fitted, asset) for asset in range(256)]

    def loop():
        return [
            plain.monitor(
                one.model,
                *(
                    (rows - np.float32(s.centre)) / np.float32(s.spread)
                    for rows, s in zip(pair, one[1:3], strict=True)
                ),
            )
            for one, *pair in zip(singles, x, y, strict=True)
        ]

    def agrees(mine, theirs):
        return (
            np.mean(np.abs(np.stack([mine.score, mine.trend], 1) - np.array(theirs)) > 0.02) < 0.01
        )

    peers = [Peer("NumPy, asset by asset", loop, agrees)]
    operations = 2 * 256 * 1024 * (64 * 64 + 2 * 64 * 100 + 100 * 100)
    return Case(
        "`Fleet.score`",
        "A=256, T=1,024, L=3, N=100, K=64",
        partial(fleet.score, x, y),
        y.nbytes,
        operations,
        peers,
    )


def bytes_of_a_tick(model):
    """What a tick must read of a model: not its clusters' moments, nor its whole noise table."""
    baseline = model.baseline._replace(noise=None, clusters=None, lags=None)
    read = baseline, model.whitening, model.charts, model.limits
    return sum(leaf.nbytes for leaf in jax.tree.leaves(read))


def fleet_tick():
    fleet, (x, y) = fleet_of(4096, 100, 32), machine(4096, 64, 100, 3)
    size = bytes_of_a_tick(fleet._live.fitted.model)
    ticks = iter(np.arange(10**4) % 64)

    def run():
        tick = next(ticks)
        return fleet.update(x[:, tick], y[:, tick])

    peers = [Peer(f"reading the models once ({size / 1e6:.0f} MB)", reader(size))]
    return Case("`Fleet.update`, one tick", "A=4,096, L=3, N=100, K=32", run, size, size / 2, peers)


def reader(size):
    """Read this many bytes as fast as the device can."""
    if jax.default_backend() != "cpu":
        return partial(jax.jit(lambda block: block.sum()), jax.numpy.ones(size // 4, "float32"))
    devices = Devices((jax.devices()[0],))
    parts = [np.ones(size // 4 // devices.workers, np.int32) for _ in range(devices.workers)]
    return lambda: list(devices.each(np.max, parts))


def fleet_fit():
    x, y = machine(1024, 2000, 32, 3)

    def loop():
        return [sj.Monitor(clusters=32).fit(*pair) for pair in zip(x[:32], y[:32], strict=True)]

    def agrees(fleet, monitors):
        return close(
            fleet.score(x[:1], y[:1], assets=["0"]).score[0],
            monitors[0].score(x[0], y[0]).score,
            0.1,
        )

    peers = [Peer("a loop of warm `Monitor.fit`", loop, agrees, 32 / 1024)]
    operations = 2 * 1024 * 2000 * 32 * 32 * (3 * 3 + 9)
    return Case(
        "`Fleet.fit`",
        "A=1,024, T=2,000, L=3, N=32, K=32",
        lambda: sj.Fleet(clusters=32).fit(x, y),
        y.nbytes,
        operations,
        peers,
    )


def bootstrap():
    (x,), (y,) = machine(1, 20_000, 100, 3)
    monitor = sj.Monitor(clusters=64).fit(x, y)
    model, *scales = take(without_edge(monitor._fleet).on_host(), 0)[:3]
    u, v = (
        ((rows - s.centre) / s.spread).astype(np.float32)
        for rows, s in zip((x, y), scales, strict=True)
    )

    def agrees(mine, theirs):
        return close(np.linalg.norm(mine.channels / scales[1].spread, axis=1) / theirs, 1, 0.05)

    peers = [
        Peer(name, partial(plain.bootstrap, model, u, v, u[:64], 1000, hoisted), agrees)
        for name, hoisted in (
            ("NumPy and SciPy loop, sparse products", False),
            ("the same, factorized once", True),
        )
    ]
    run = partial(monitor.bootstrap, x, y, at=x[:64], resamples=1000, block=1, progress=False)
    return Case(
        "Bootstrap",
        "B=1,000, T=20,000, N=100, K=64",
        run,
        y.nbytes,
        2 * 1000 * 100 * (20_000 + 2 * 64 * 64),
        peers,
    )


def fleet_bootstrap():
    (x, y), count = machine(256, 2000, 32, 3), 8
    fleet = sj.Fleet(clusters=64).fit(x, y)
    monitors = [
        sj.Monitor(clusters=64).fit(*rows) for rows in zip(x[:count], y[:count], strict=True)
    ]
    plan = {"at": x[0, :64], "resamples": 1000, "progress": False}

    def loop():
        return [one.bootstrap(x[a], y[a], **plan).sigma_m for a, one in enumerate(monitors)]

    def agrees(mine, theirs):
        return close(mine.sigma_m[:count] / np.array(theirs), 1, 0.02)

    return Case(
        "`Fleet.bootstrap`",
        "A=256, B=1,000, T=2,000, N=32, K=64",
        partial(fleet.bootstrap, x, y, **plan),
        y.nbytes,
        2 * 256 * 1000 * 32 * (2000 + 2 * 64 * 64),
        [Peer("a loop of warm `Monitor.bootstrap`", loop, agrees, count / 256)],
    )


CASES = {
    case.__name__: case
    for case in (
        compare,
        cluster_stream,
        cluster_paper,
        cluster_wide,
        krige,
        fleet_score,
        fleet_tick,
        fleet_fit,
        bootstrap,
        fleet_bootstrap,
    )
}
