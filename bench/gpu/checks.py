"""The device must give what the CPU gives. Each check returns its findings, or fails.

The CPU works in a process of its own, at the same time. Where the device is a CPU too, it runs
the forms that are written for accelerators, so the two sides still differ.
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import shelljax as sj
from bench import turbines
from bench.gpu import machines
from bench.gpu.timings import loss_of_weights
from shelljax import simulate
from shelljax.core._loops import platform
from shelljax.model import weights
from tests.rounding import bound

# A fit's decisions and searches magnify rounding, by more than any formula can tell. So the CPU
# fits this many times more, with each condition moved by a rounding, to see how far scores move.
_NUDGED_FITS = 3
# The device's fit is one more such draw, and may differ by this many times the largest of those.
_MARGIN = 2
# Two fits are compared on this share of the rows. Any two differ far more on a few remote rows.
_MOST = 0.99


class Fleet(NamedTuple):
    """A fleet's options, and the arguments of its `fit` and of its `score`."""

    options: dict
    history: dict
    new: dict


class Answer(NamedTuple):
    score: np.ndarray
    events: list[sj.Event]


def _only_the_cpu():
    jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", sj.DataWarning)


@contextmanager
def _beside_the_cpu():
    """An executor whose work runs on the CPU, while this process runs as an accelerator."""
    spawn = multiprocessing.get_context("spawn")
    forms = "gpu" if jax.default_backend() == "cpu" else None
    with ProcessPoolExecutor(1, spawn, _only_the_cpu) as cpu, platform(forms):
        yield cpu


def rounding(model):
    """How far float32 may move a score under one model, by the formula of docs/method.md."""
    baseline = model.baseline
    ratio = baseline.manifold.signal / (baseline.noise.max(axis=-2) + baseline.floor**2)
    return float(bound(baseline.noise.shape[-2], np.max(model.summary.rows), ratio.max()))


def distance(ours, theirs, share):
    """The difference within which this share of the scores lie, relative where they are over 1."""
    if not np.array_equal(np.isnan(ours), np.isnan(theirs)):
        return np.inf
    return float(np.nanquantile(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1), share))


def unmatched(events, others, tolerance):
    """The events that none of the others stands for, but for those that barely pass their limit."""

    def alike(one, other):
        same = all(getattr(one, name) == getattr(other, name) for name in ("asset", "priority"))
        during = one.start <= other.end and other.start <= one.end
        return same and during and one.channels[0].channel == other.channels[0].channel

    clear = (one for one in events if not one.severity < 1 + tolerance)
    return [one for one in clear if not any(alike(one, other) for other in others)]


def compare(what, ours, theirs, tolerance, share=1.0):
    """Fail unless two answers agree. Returns a sentence that says how nearly they do."""
    gap = distance(ours.score, theirs.score, share)
    assert gap <= tolerance, f"{what}, scores differ by {gap:.2g}, which is over {tolerance:.2g}."
    lone = unmatched(ours.events, theirs.events, tolerance)
    lone += unmatched(theirs.events, ours.events, tolerance)
    assert not lone, f"{what}, only one side has the events {[event.id for event in lone]}."
    assert theirs.events, "There is no event to compare."
    spans = [{(one.id, one.end) for one in side.events} for side in (ours, theirs)]
    return (
        f"{what}, {share:.0%} of the scores lie within {gap:.2g} ({tolerance:.2g} is allowed). "
        f"The device has {len(ours.events)} events and the CPU {len(theirs.events)}, "
        f"and {len(spans[0] & spans[1])} start and end on the same rows."
    )


def _answer(fleet, new):
    result = fleet.score(**new)
    return Answer(result.score, result.events())


def _fit_and_nudge(given):
    """The answer of a fit, and how far one rounding of its conditions moves the scores."""
    answer, moved = _answer(sj.Fleet(**given.options).fit(**given.history), given.new), 0
    for seed in range(_NUDGED_FITS):
        rng = np.random.default_rng(seed)
        conditions = {
            asset: rows * (1 + 2.0**-23 * rng.uniform(-1, 1, rows.shape))
            for asset, rows in given.history["conditions"].items()
        }
        fleet = sj.Fleet(**given.options).fit(**given.history | {"conditions": conditions})
        nudged = fleet.score(**given.new)
        moved = max(moved, distance(nudged.score, answer.score, _MOST))
    return answer, moved


def _same_answers(given):
    with _beside_the_cpu() as cpu:
        own_fit = cpu.submit(_fit_and_nudge, given)
        fleet, again = (sj.Fleet(**given.options).fit(**given.history) for _ in range(2))
        same_model = cpu.submit(_answer, fleet, given.new)
        ours, (theirs, moved) = _answer(fleet, given.new), own_fit.result()
        model, twin = (jax.device_get(one.pure().model) for one in (fleet, again))
        tight, loose = rounding(model), rounding(model) + _MARGIN * moved
        found = [
            compare("Under the device's model", ours, same_model.result(), tight),
            compare("Under each side's own fit", ours, theirs, loose, _MOST),
        ]
    pairs = zip(jax.tree.leaves_with_path(model), jax.tree.leaves(twin), strict=True)
    differing = [jax.tree_util.keystr(at) for (at, a), b in pairs if a.tobytes() != b.tobytes()]
    assert not differing, f"{' '.join(found)} But two fits on the device differ in {differing}."
    return "\n  ".join(["passed.", *found, "Two fits on the device give the same bits."])


def same_turbines(plan):
    """Three wind turbines, fitted on 2016 and scored on 2017."""
    if plan.data is None:
        return "skipped, because --data does not say where the turbines' files are."
    years = {name: tuple(turbines.years(Path(plan.data), name)) for name in turbines.NAMES}
    history, new = (
        {
            part: {name: getattr(both[at], part) for name, both in years.items()}
            for part in ("conditions", "responses", "time")
        }
        for at in range(2)
    )
    history["exclude"] = {name: both[0].near_failure for name, both in years.items()}
    return _same_answers(Fleet({"false_events_per_year": 12}, history, new))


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
    return _same_answers(Fleet({}, history, new))


def _on_both(work, plan):
    """`work(models, x, y)` on the device and on the CPU, and the rounding of that model."""
    rows, channels, clusters = 2000, 32, 64
    model = machines.model(plan, channels, clusters)
    given = jax.device_get((machines.copies(model, 4), *machines.rows(4, rows, 3, channels)))
    with _beside_the_cpu() as cpu:
        theirs = cpu.submit(work, *given)
        return work(*given), theirs.result(), rounding(model)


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
