"""Time the default fit and scoring on the device that JAX finds: `python -m bench.accelerator`.

It prints what to paste into a report: the device's rates, what the work costs, the time that
follows from the two, and the time measured. `--limits` predicts for a device that is not at hand.
"""

import argparse
import time
import warnings
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import shelljax as sj
from bench.cases import machine, reader
from bench.counting import Cost, with_cost
from bench.harness import hardware, header, in_turns, least, line
from shelljax.core._loops import platform
from shelljax.core._numerics import dot
from shelljax.engine import blas
from shelljax.engine.programs import Program
from shelljax.model import monitor

ROWS, CONDITIONS, CHANNELS, CLUSTERS = 2048, 3, 100, 200
# For each count of a `Cost`: how its measured price is printed, and in what unit of seconds.
UNITS = {
    "launches": ("µs a launch", 1e-6),
    "traffic": ("ps a byte", 1e-12),
    "operations": ("ps an operation of a product", 1e-12),
    "factorized": (f"ms an eigendecomposition of {CLUSTERS}", 1e-3 / CLUSTERS**3),
    "elementwise": ("ps an elementwise operation", 1e-12),
    "searched": ("ps a value of an argmin", 1e-12),
    "scattered": ("ns a scattered row", 1e-9),
}


def _spin(pair):
    """A sort is never fused, so each turn takes a launch for it and one for its condition."""
    return jax.lax.fori_loop(0, 2000, lambda _, x: -jnp.sort(x), pair)


def _distances(rows, centres):
    """The commonest fused kernel: some arithmetic on each pair, and then a sum."""
    return jnp.sqrt(jnp.abs(rows[:, None] - centres[None])).sum(axis=1)


def prices(assets):
    """The seconds that one of each count takes on this device, on arrays of the work's size."""
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.standard_normal((assets, *shape), np.float32)

    rows, labels = draw(ROWS, CHANNELS), rng.integers(CLUSTERS, size=(assets, ROWS), dtype="i4")
    probes = {
        "launches": (_spin, draw(2)[:1]),
        "operations": (dot, draw(ROWS, CLUSTERS), draw(CLUSTERS, CHANNELS)),
        "factorized": (jnp.linalg.eigh, draw(CLUSTERS, CLUSTERS)),
        "elementwise": (_distances, draw(ROWS), draw(CLUSTERS)),
        "searched": (partial(jnp.argmin, axis=1), draw(ROWS, CLUSTERS)),
        "scattered": (partial(jax.ops.segment_sum, num_segments=CLUSTERS), rows, labels),
    }
    # A job passes over so many arrays that few stay in a cache, so this read is larger than any.
    works, counts = [reader(4 * 10**8)], [4e8]
    for name, (function, *given) in probes.items():
        batched, given = jax.vmap(function), jax.device_put(given)
        works.append(partial(jax.jit(batched), *given))
        counts.append(float(getattr(with_cost(batched, *given)(*given)[0], name)))
    with blas.on_one_thread():
        jax.block_until_ready([work() for work in works])
        seconds = in_turns(works, seconds=0.3)
    return Cost(**dict(zip(["traffic", *probes], np.divide(seconds, counts), strict=True)))


def assumed(bandwidth, rate, launch, eigh):
    """The prices at best, when every other operation is a multiplication with its addition."""
    each = 2e-9 / rate
    return Cost(0, launch * 1e-6, 1e-9 / bandwidth, each / 2, eigh * 1e-3 / CLUSTERS**3, each, each)


def predicted(cost, assets, price):
    """Assets in one batch share the launches, and nothing else."""
    return cost.launches * price.launches + assets * np.dot(cost._replace(launches=0), price)


def costs(x, y):
    """Of fitting the first rows of one asset, and of scoring the rest."""
    history, new = (x[:ROWS], y[:ROWS]), (x[ROWS:], y[ROWS:])
    fit = partial(monitor.fit, monitor.Config())
    to_fit, model = with_cost(fit, *history)(*history)
    given = model, monitor.init(model), *new
    return [
        Cost(*map(float, cost)) for cost in (to_fit, with_cost(monitor.scan, *given)(*given)[0])
    ]


def timed(work, repeats):
    """The least warm seconds of the work: those in its compiled programs, and those in all."""
    spent, call = [], Program.__call__

    def waiting(program, *arguments):
        start = time.perf_counter()
        result = jax.block_until_ready(call(program, *arguments))
        spent[-1] += time.perf_counter() - start
        return result

    whole = least(work, repeats)
    with mock.patch.object(Program, "__call__", waiting):
        for _ in range(repeats):
            spent.append(0.0)
            work()
    return min(spent), whole


def measured(x, y):
    """A fleet's times for the same, in the accelerators' forms."""
    with platform("gpu" if jax.default_backend() == "cpu" else None):
        fleet = sj.Fleet(devices=jax.devices()[:1])
        fit = partial(fleet.fit, x[:, :ROWS], y[:, :ROWS])
        score = partial(fleet.score, *jax.device_put((x[:, ROWS:], y[:, ROWS:])))
        # Both compile first, so that all times and prices are taken within a short while.
        fit()
        score()
        return timed(fit, 4), timed(score, 20)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, help="by default 256, or 4 on a CPU")
    parser.add_argument(
        "--limits", nargs=4, type=float, metavar=("GB/S", "GFLOP/S", "LAUNCH_US", "EIGH_MS")
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.DataWarning)
    assets = arguments.assets or (
        4 if jax.default_backend() == "cpu" and not arguments.limits else 256
    )
    x, y = machine(1 if arguments.limits else assets, 2 * ROWS, CHANNELS, CONDITIONS)
    times = [()] * 2 if arguments.limits else measured(x, y)
    found = assumed(*arguments.limits) if arguments.limits else prices(assets)
    print("Assumed:" if arguments.limits else f"{hardware()}.\nMeasured:", end=" ")
    print(", ".join(f"{getattr(found, n) / unit:.3g} {text}" for n, (text, unit) in UNITS.items()))
    header(
        f"{ROWS:,} rows × ({CONDITIONS}, {CHANNELS})",
        "Loop turns",
        "Launches",
        "MB an asset",
        "GFLOP an asset",
        f"Prediction for {assets} assets, s",
        *([] if arguments.limits else ["Measured on the device, s", "With the host, s"]),
    )
    for work, cost, seconds in zip(("Fit", "Score"), costs(x[0], y[0]), times, strict=True):
        counts = cost.turns, cost.launches, cost.traffic / 1e6
        line(
            work,
            *(f"{count:,.0f}" for count in counts),
            f"{cost.operations / 1e9:.2f}",
            *(f"{one:.3f}" for one in (predicted(cost, assets, found), *seconds)),
        )
