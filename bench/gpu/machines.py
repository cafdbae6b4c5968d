"""The simulated machines that the cases share, made on the device."""

import pickle
from pathlib import Path

import jax
import numpy as np
from filelock import FileLock

from shelljax import simulate
from shelljax.model import monitor

# The assets draw their rows from one run of this length, so they share a manifold.
_POOL, NOISE = 50_000, 0.1


def rows(assets, count, conditions, channels, seed=1):
    """Healthy conditions and responses, as float32 arrays of (assets, rows, columns)."""
    run = simulate.machine(_POOL, channels, conditions)

    @jax.jit
    def draw(key, x, truth):
        place, noise = jax.random.split(key)
        picks = jax.random.randint(place, (assets, count), 0, _POOL)
        return x[picks], truth[picks] + NOISE * jax.random.normal(noise, (*picks.shape, channels))

    return draw(jax.random.key(seed), np.float32(run.conditions), np.float32(run.truth))


def model(plan, channels, clusters):
    """One asset's model, on the host. It is fitted on the CPU, once in a run."""
    path = Path(plan.folder, f"model-{channels}-{clusters}.pickle")
    with FileLock(path.with_suffix(".lock")), jax.default_device(jax.devices("cpu")[0]):
        if not path.exists():
            (x,), (y,) = rows(1, 2048, 3, channels, seed=0)
            fitted = jax.jit(monitor.fit)(monitor.Config(clusters=clusters), x, y)
            path.write_bytes(pickle.dumps(jax.device_get(fitted)))
    return pickle.loads(path.read_bytes())


def copies(tree, assets):
    """A stack of copies on the device. Each has its own memory, as different models would."""
    return jax.jit(jax.vmap(lambda tree: tree, None, axis_size=assets))(tree)
