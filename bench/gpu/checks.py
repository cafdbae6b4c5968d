"""The device must give what the CPU gives. Each check returns its findings, or fails.

The CPU works in a process of its own, at the same time. Where the device is a CPU too, it runs
the forms that are written for accelerators, so the two sides still differ.
"""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np

import shelljax as sj
from bench import agreement
from bench.gpu import machines
from bench.gpu.timings import loss_of_weights
from shelljax import simulate
from shelljax.core._loops import platform
from shelljax.model import weights


@contextmanager
def _beside_the_cpu():
    """An executor whose work runs on the CPU, while this process runs as an accelerator."""
    with agreement.reference() as cpu, platform("gpu" if jax.default_backend() == "cpu" else None):
        yield cpu


def _same_answers(job):
    with _beside_the_cpu() as cpu:
        fleet, comparisons = agreement.check(job, cpu)
        again = sj.Fleet(**job.options).fit(**job.history)
    model, twin = (jax.device_get(one.pure().model) for one in (fleet, again))
    pairs = zip(jax.tree.leaves_with_path(model), jax.tree.leaves(twin), strict=True)
    differing = [jax.tree_util.keystr(at) for (at, a), b in pairs if a.tobytes() != b.tobytes()]
    found = "".join(f"\n  Under {name}: {one}" for name, one in comparisons.items())
    assert all(one.agrees and one.events for one in comparisons.values()), found
    assert not differing, f"{found}\n  But two fits on the device differ in {differing}."
    return f"passed.{found}\n  Two fits on the device give the same bits."


def same_turbines(plan):
    if plan.data is None:
        return "skipped, because --data does not say where the turbines' files are."
    return _same_answers(agreement.wind_farm(plan.data))


def same_fleet(plan):
    """A simulated fleet with lags and missing cells, and a fault on every second asset."""
    assets, rows, channels = (4, 256, 8) if plan.small else (16, 2048, 32)
    history, new = ({"conditions": {}, "responses": {}} for _ in range(2))
    for unit in range(assets):
        run = simulate.machine(2 * rows, channels, 3, lag=3.0, seed=unit, unit=unit)
        x, y = run.conditions, run.responses.copy()
        y[np.random.default_rng(unit).random(y.shape) < 0.01] = np.nan
        y[-100:, unit % channels] += 3 * (unit % 2)
        for part, span in ((history, slice(rows)), (new, slice(rows, None))):
            part["conditions"][unit], part["responses"][unit] = x[span], y[span]
    return _same_answers(agreement.Job({}, history, [new]))


def _on_both(work, plan):
    """`work(models, x, y)` on the device and on the CPU, and the rounding of that model."""
    rows, channels, clusters = 2000, 32, 64
    model = machines.model(plan, channels, clusters)
    given = jax.device_get((machines.copies(model, 4), *machines.rows(4, rows, 3, channels)))
    with _beside_the_cpu() as cpu:
        theirs = cpu.submit(work, *given)
        return work(*given), theirs.result(), agreement.rounding(model)


def _spread(models, x, y):
    return sj.Fleet.from_pure(models).bootstrap(x, y, at=x[:, :64], progress=False).sigma_m


def same_bootstrap(plan):
    """One seed draws the same resamples on any device."""
    ours, theirs, tolerance = _on_both(_spread, plan)
    gap = np.abs(ours / theirs - 1).max()
    assert gap <= tolerance, f"σ_M differs by {gap:.2g} of itself, which is over {tolerance:.2g}."
    return f"passed. σ_M differs by {gap:.2g} of itself at most ({tolerance:.2g} is allowed)."


def _gradient(models, x, y):
    def slope(model, x, y):
        return jax.grad(loss_of_weights)(jax.tree.map(jnp.log, weights.of(model)), model, x, y)

    return np.hstack(jax.jit(jax.vmap(slope))(models, x, y))


def same_gradient(plan):
    """The loss's gradient by the weights. It has one form only, so two CPUs agree exactly."""
    ours, theirs, tolerance = _on_both(_gradient, plan)
    gap = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    assert gap <= tolerance, f"It differs by {gap:.2g} of its length, and {tolerance:.2g} may."
    return f"passed. It differs by {gap:.2g} of its length ({tolerance:.2g} is allowed)."
