"""Time the default fit and scoring on the device that JAX finds: `python -m bench.accelerator`.

It prints what to paste into a report: the device's limits, what the work costs, the time that
follows from the two, and the time measured. `--limits` predicts for a device that is not at hand.
"""

import argparse
import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import shelljax as sj
from bench.cases import machine
from bench.counting import Cost, with_cost
from bench.harness import hardware, header, least, line
from bench.speed import machine_limits
from shelljax.core._loops import platform
from shelljax.engine import blas
from shelljax.model import monitor

ROWS, CONDITIONS, CHANNELS, CLUSTERS = 2048, 3, 100, 200


class Limits(NamedTuple):
    """Bytes and operations in a second, then the seconds that one of each other kind takes."""

    bandwidth: float
    rate: float
    launch: float
    eigh: float
    elementwise: float


def _distances(rows, centres):
    """The commonest fused kernel: some arithmetic on each pair, and then a sum."""
    return jnp.sqrt(jnp.abs(rows[:, :, None] - centres[:, None])).sum(axis=2)


def limits(assets):
    """Measure the device."""
    # A sort is never fused, so each turn takes a launch for it and one for its condition.
    spin = jax.jit(lambda n, x: jax.lax.fori_loop(0, n, lambda _, x: -jnp.sort(x), x))
    launch = least(partial(spin, 2000, np.ones(2, np.int32))) / 4000
    draw = partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    square = jax.device_put(draw((assets, CLUSTERS, CLUSTERS)))
    with blas.on_one_thread():
        eigh = least(partial(jax.jit(jnp.linalg.eigh), square)) / assets
    pairs = jax.device_put((draw((assets, ROWS)), draw((assets, CLUSTERS))))
    count = float(with_cost(_distances, *pairs)(*pairs)[0].elementwise)
    elementwise = least(partial(jax.jit(_distances), *pairs)) / count
    return Limits(*machine_limits(), launch, eigh, elementwise)


def predicted(cost, assets, limits):
    """Assets in one batch share the launches, and nothing else."""
    work = cost.traffic / limits.bandwidth + cost.operations / limits.rate
    work += limits.eigh * cost.factorized / CLUSTERS**3 + limits.elementwise * cost.elementwise
    return cost.launches * limits.launch + assets * work


def costs(x, y):
    """Of fitting the first rows of one asset, and of scoring the rest."""
    history, new = (x[:ROWS], y[:ROWS]), (x[ROWS:], y[ROWS:])
    fit = partial(monitor.fit, monitor.Config())
    to_fit, model = with_cost(fit, *history)(*history)
    given = model, monitor.init(model), *new
    return [
        Cost(*map(float, cost)) for cost in (to_fit, with_cost(monitor.scan, *given)(*given)[0])
    ]


def measured(x, y):
    """A fleet's warm seconds for the same, in the accelerators' forms, with the host's part."""
    with platform("gpu" if jax.default_backend() == "cpu" else None):
        fleet = sj.Fleet(devices=jax.devices()[:1])
        fit = least(partial(fleet.fit, x[:, :ROWS], y[:, :ROWS]), 2)
        return fit, least(partial(fleet.score, *jax.device_put((x[:, ROWS:], y[:, ROWS:]))))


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
    units = np.array([1e9, 1e9, 1e-6, 1e-3, 1e-12])
    if arguments.limits:
        # At best, an elementwise operation takes as long as a multiplication with its addition.
        found = Limits(*units * [*arguments.limits, 2e3 / arguments.limits[1]])
    else:
        found = limits(assets)
    print("Assumed:" if arguments.limits else f"{hardware()}.\nMeasured:", end=" ")
    print(
        "{:.0f} GB/s, {:.0f} GFLOP/s, {:.2f} µs a launch, {:.2f} ms an eigendecomposition, "
        "{:.3g} ps an elementwise operation.".format(*found / units)
    )
    times = ["not run"] * 2 if arguments.limits else [f"{t:.3f}" for t in measured(x, y)]
    header(
        f"{ROWS:,} rows × ({CONDITIONS}, {CHANNELS})",
        "Loop turns",
        "Launches",
        "MB an asset",
        "GFLOP an asset",
        f"Prediction for {assets} assets, s",
        "Measured, s",
    )
    for work, cost, seconds in zip(("Fit", "Score"), costs(x[0], y[0]), times, strict=True):
        counts = cost.turns, cost.launches, cost.traffic / 1e6
        line(
            work,
            *(f"{count:,.0f}" for count in counts),
            f"{cost.operations / 1e9:.2f}",
            f"{predicted(cost, assets, found):.3f}",
            seconds,
        )
