"""Checks of what XLA compiles with its default settings, which `conftest.py` changes.

`test_compiled.py` runs this file in a process of its own. Each case prints its relative error.
"""

import json
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from shelljax import signals, simulate
from shelljax.core import (
    binning,
    chart,
    clusterer,
    comparator,
    cusum,
    kriging,
    metric,
    online,
    shell,
)
from shelljax.engine.programs import cpu_options
from shelljax.model import monitor, weights

KERNELS = ("matern52", "matern32", "squared_exponential")
# The cube root of the precision balances the rounding of a central difference against its bias.
STEP = 1e-5
# What the optimized programs are held against.
unoptimized = partial(jax.jit, compiler_options=cpu_options("least"))


def report(name, got, expected):
    error = np.abs(got - expected).max() / np.abs(expected).max()
    print(json.dumps([name, float(error)]), flush=True)


def scalar(function):
    """A seeded, weighted sum of all the floats that the function returns."""

    def total(*arguments):
        leaves = [leaf for leaf in jax.tree.leaves(function(*arguments)) if leaf.dtype.kind == "f"]
        rng = np.random.default_rng(0)
        return sum(
            jnp.sum(leaf * rng.normal(size=leaf.shape).astype(leaf.dtype)) for leaf in leaves
        )

    return total


def differences(name, function, *arguments):
    """Compare `jit(grad)` with central differences, along a random direction of each argument."""
    arguments, total = jax.tree.map(jnp.asarray, arguments), scalar(function)
    slopes = jax.jit(jax.grad(total, range(len(arguments))))(*arguments)
    plain, rng, errors = unoptimized(total), np.random.default_rng(1), []
    for at, slope in enumerate(slopes):
        flat, unflatten = ravel_pytree(arguments[at])
        direction = rng.normal(size=flat.shape)
        ends = [
            plain(*arguments[:at], unflatten(flat + step * direction), *arguments[at + 1 :])
            for step in (STEP, -STEP)
        ]
        # A random direction's slope is about the gradient's length, but may be near 0 by chance.
        slope = ravel_pytree(slope)[0]
        errors.append(
            (slope @ direction - (ends[0] - ends[1]) / (2 * STEP)) / np.linalg.norm(slope)
        )
    report(name, np.add(errors, 1), np.ones(len(errors)))


def clusters(seed, count, conditions, channels):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(count, conditions))
    y = np.sin(3 * x @ rng.normal(size=(conditions, channels)))
    noise, rows = rng.uniform(0.01, 0.02, y.shape), rng.uniform(5, 30, count)
    return x, y, noise, rows, np.full(conditions, 0.7), rng.uniform(size=(10, conditions))


def kriged(kernel, *arguments):
    manifold = kriging.fit(*arguments[:-1], kernel=kernel)
    return kriging.predict(manifold, arguments[-1]), kriging.predict_channels(
        manifold, arguments[-1]
    )


def of_kriging():
    rng = np.random.default_rng(0)
    shapes = [(24, 2, 3), (8, 2, 1), *(rng.integers([8, 1, 1], [33, 5, 9]) for _ in range(3))]
    for seed, shape in enumerate(shapes):
        kernel, (*fixed, scales, points) = KERNELS[seed % 3], clusters(seed, *shape)
        if seed % 2 == 0:
            differences(f"kriging {seed}", partial(kriged, kernel), *fixed, scales, points)

        # With all else constant, XLA fuses the gradient of the length scales into one kernel.
        def sigma_m(scales, kernel=kernel, fixed=fixed, points=points):
            given = (part.astype(scales.dtype) for part in fixed)
            return kriging.predict(kriging.fit(*given, scales, kernel=kernel), points)[1].sum()

        plain, steps = unoptimized(sigma_m), STEP * np.eye(len(scales))
        expected = np.array([plain(scales + s) - plain(scales - s) for s in steps]) / (2 * STEP)
        # The first shape is taken in float32.
        name, scales = (
            (f"length scales {seed}", scales) if seed else ("float32", np.float32(scales))
        )
        report(name, jax.jit(jax.grad(sigma_m))(scales), expected)

    # On a square grid with equal length scales, eigenvalues come in equal pairs.
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 2), axis=-1).reshape(-1, 2)
    _, y, noise, _, scales, points = clusters(9, 16, 2, 2)
    differences(
        "grid", partial(kriged, "matern52"), grid, y, noise, np.full(16, 9.0), scales, points
    )

    def shaped(alpha, *given):
        kernel = kriging.Kernel("rational", lambda r: (1 + r**2 / (2 * alpha)) ** -alpha)
        return kriged(kernel, *given)

    differences("own kernel", shaped, 1.5, *clusters(3, 12, 2, 2))


def of_blocks():
    rng = np.random.default_rng(0)
    for rows, width in ((40, 2), (70, 5)):
        a, b = rng.normal(size=(2, rows, width))
        sizes, every = rng.uniform(1, 2, rows), np.ones(rows, bool)

        def shells(a, b, sizes, noise):
            fitted = shell.around(a, b)
            closed = shell.large_n(14, 1, noise), shell.chi(14, 1, noise)
            scores = shell.score(fitted, sizes, noise), shell.log_likelihood(fitted, sizes, noise)
            rest = shell.for_new_row(fitted, 40), shell.pair_distance(noise, 14)
            return closed, scores, rest, shell.sphere(a), shell.of_distances(sizes)

        def compared(a, b, sizes, smoothing):
            config = comparator.Config(smoothing=smoothing)
            return comparator.scan(config, comparator.init(config), a, b, sizes)[1]

        def clustered(a):
            config = clusterer.Config(6, (True,) + (False,) * (a.shape[1] - 1))
            bins = binning.Config((3,), -1.0, 1.0)
            binned, _ = binning.scan(bins, binning.init(bins, a.shape[1]), a)
            return clusterer.scan(config, clusterer.init(config), a)[0][1:3], binned

        def whitened(a, b, floor):
            folds = a.reshape(5, -1, a.shape[1])
            learned = metric.fit(folds, jnp.ones(folds.shape[:2], bool), floor)[0]
            rows = metric.whiten(learned, b)
            return rows, metric.blame(learned, rows)

        def charted(a, slack, every=every):
            own, rows = cusum.chart(slack), chart.Residuals(a, a, a == a, every, ~every)
            return chart.scan(own, fitted := own.fit(rows), own.init(fitted), rows)

        def features(a, lines):
            sizes = signals.mean(a.T), signals.rms(a.T), signals.peak_to_peak(a.T)
            spectra = signals.spectrum(a.T), signals.spectral_lines(a.T, lines)
            return sizes, spectra, signals.envelope(a.T), signals.decimate(a.T, 2)

        differences(f"shell {rows}", shells, a, b, sizes, 0.3)
        differences(f"comparator {rows}", compared, a, b, sizes, 0.1)
        differences(f"clusters {rows}", clustered, a)
        differences(f"metric {rows}", whitened, a + a[:, :1], b, np.full(width, 0.01))
        differences(f"chart {rows}", charted, a, 0.4)
        differences(f"signals {rows}", features, a, np.array([0.11, 0.23]))

    # The length scales are searched at row 32 and not again before 128, and the rest is exact.
    run, config = simulate.machine(120, 3, 2), online.Config(8, 8, 1.0)
    x, y = run.conditions, run.responses
    state, _ = unoptimized(online.scan)(config, online.init(config, 2, 3), x[:72], y[:72])
    differences("online", lambda x, y: online.scan(config, state, x, y)[1][:3], x[72:90], y[72:90])


def fitted(rows):
    run = simulate.machine(256 + rows, 3, 2, lag=3.0)
    x, y = run.conditions, run.responses
    return unoptimized(monitor.fit)(monitor.Config(clusters=24), x[:256], y[:256]), x, y


def of_monitor():
    model, x, y = fitted(24)
    history, (x, y) = (x[:256], y[:256]), (x[256:], y[256:])
    logs, faulty = jax.tree.map(jnp.log, weights.of(model)), np.arange(24) % 4 == 0

    def scored(logs, y):
        trial = weights.reweigh(model, weights.from_logs(logs))
        info = monitor.scan(trial, monitor.init(trial), x, y)[1]
        return info[:3], weights.missed_faults(trial, x, y, faulty), monitor.limits(trial)

    def predicted(logs):
        return monitor.predict(weights.reweigh(model, weights.from_logs(logs)), x)

    def asked(x, y):
        rows = monitor.residuals(model, monitor.init(model), x, y)[1]
        return monitor.predict(model, x), monitor.explain(model, x, y), rows

    def refitted(logs, constants, softness, shrinkage):
        trial = weights.retime(weights.reweigh(model, weights.from_logs(logs)), constants, *history)
        trial = weights.rewhiten(weights.reassign(trial, *history, softness), *history, shrinkage)
        return weights.negative_log_likelihood(trial, x, y)

    differences("scan", scored, logs, y)
    differences("predict", predicted, logs)
    differences("explain", asked, x, y)
    differences("weights", refitted, logs, np.array([2.0, 9.0]), 0.5, 0.1)


def of_many_rows():
    """JAX 0.10.2 can miscompile a product and then a sum over more than 32,768 rows."""
    model, x, y = fitted(2**15 + 1 - 256)

    def compare(name, function):
        whole, part = jax.jit(function)(x, y), unoptimized(function)
        ends = (part(x[rows], y[rows]) for rows in (slice(512), slice(-512, None)))
        for end, rows in zip(ends, (slice(256, 512), slice(-256, None)), strict=True):
            # The lags and the averages have forgotten their start after 256 rows.
            got, expected = (
                np.hstack([np.ravel(leaf[at]) for leaf in jax.tree.leaves(tree)])
                for tree, at in ((whole, rows), (end, slice(256, None)))
            )
            report(f"{name} {rows.start}", got, expected)

    manifold, learned = model.baseline.manifold, model.whitening.metric
    compare("many kriged", lambda x, _: kriging.predict_channels(manifold, x))
    compare("many whitened", lambda _, y: jnp.sum(metric.whiten(learned, y) ** 2, axis=1))
    steady = model._replace(baseline=model.baseline._replace(lags=None))
    compare("many scored", lambda x, y: monitor.scan(steady, monitor.init(steady), x, y)[1][:2])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", sys.argv[1] != "of_many_rows")
    globals()[sys.argv[1]]()
