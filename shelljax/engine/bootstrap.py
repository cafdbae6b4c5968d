"""The bootstrap, tiled to the memory budget and spread over the devices."""

import sys
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from shelljax.engine import blas, tiles
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import Program, at_home
from shelljax.errors import InputError
from shelljax.model import bootstrap
from shelljax.model._fit import FEWEST_ROWS
from shelljax.options import require
from shelljax.values.batch import Batch, Stack
from shelljax.values.stacks import take
from shelljax.values.state import Models

_GROUPS_PER_CALL = 4


def _draw(
    sample: bootstrap.Sample, at: jax.Array, seed: jax.Array, groups: jax.Array, depth: Any
) -> bootstrap.Draws:
    """One device's groups, one after another, so that each is the same program wherever it runs."""
    key, sample = jax.random.key(seed[0]), take(sample, 0)
    return jax.lax.map(
        lambda g: bootstrap.draw(sample, at[0], jax.random.fold_in(key, g), depth), groups
    )


def _with_progress(steps: Iterable[Any], total: int, show: bool | None) -> Iterable[Any]:
    if not (
        sys.stderr.isatty() or "ipykernel" in sys.modules if show is None and total > 16 else show
    ):
        return steps
    from rich.console import Console
    from rich.progress import track

    return track(steps, "Bootstrap", total, console=Console(stderr=True), transient=not show)


class Plan(NamedTuple):
    """The arguments of `Monitor.bootstrap` that are not data."""

    resamples: int
    seed: int
    depth: str
    block: int | None
    progress: bool | None


def run(fitted: Fitted, batch: Batch, points: Stack, plan: Plan) -> bootstrap.Spread:
    """Bootstrap each member of the batch at its own points, in users' units."""
    require("resamples", plan.resamples, 1, 10**8, whole=True)
    require("seed", plan.seed, 0, 2**32 - 1, whole=True)
    require("block", 1 if plan.block is None else plan.block, 1, 10**9, whole=True)
    models = fitted.on_host()
    with blas.on_one_thread():
        spreads = [
            _one(fitted, models, batch, member, at, plan) for member, at in enumerate(points)
        ]
    return jax.tree.map(lambda *parts: np.stack(parts), *spreads)


def _one(
    fitted: Fitted, models: Models, batch: Batch, member: int, at: np.ndarray, plan: Plan
) -> bootstrap.Spread:
    resamples, seed, depth, block, progress = plan
    devices, count = fitted.devices, len(fitted.devices.all)
    model, x_scale, y_scale, *_ = take(models, batch.assets[member])
    rows = max(int(batch.lengths[member]), 256)
    grain = 1 << (rows.bit_length() - 4)
    x, y, *pace = take(
        tiles.cut(fitted, batch, np.array([member]), 0, -(-rows // grain) * grain), 0
    )
    sample = at_home(bootstrap.prepare)(model, x, y, np.int32(block or 0), *pace)
    channels = y.shape[1]
    if int(sample.history.usable) < FEWEST_ROWS:
        if len(fitted.assets) == 1:
            raise InputError(
                f"A bootstrap needs {FEWEST_ROWS} healthy rows. Pass the model's history."
            )
        nothing: Any = np.full((len(at), channels), np.nan)
        unknown: Any = np.full(2, np.nan)
        return bootstrap.Spread(nothing[:, 0], nothing, unknown, unknown, sample.history.block)

    def everywhere(tree: Any) -> Any:
        copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)
        return devices.put(copies)

    groups = -(-resamples // bootstrap.GROUP)
    per_call = count * min(_GROUPS_PER_CALL, -(-groups // (count * devices.workers)))
    most_points = max(
        int(devices.budget(fitted.options.memory) / (16 * bootstrap.GROUP * channels)), 1
    )
    points = min(1 << (len(at) - 1).bit_length(), most_points)
    scaled = np.resize(
        (at - x_scale.centre) / x_scale.spread, (-(-len(at) // points), points, at.shape[1])
    )
    call, shared = Program(devices, partial(_draw, depth=depth)), everywhere(sample)
    seeds = everywhere(np.uint32(seed))

    def work(job: tuple[int, int]) -> bootstrap.Draws:
        part, first = job
        numbers = devices.feed(np.arange(first, first + per_call, dtype=np.uint32))
        drawn = call(shared, everywhere(scaled[part].astype(np.float32)), seeds, numbers)
        return take(devices.fetch(drawn), slice(groups - first))

    jobs = [(part, first) for part in range(len(scaled)) for first in range(0, groups, per_call)]
    squared, shells = np.zeros((len(scaled), points, channels)), []
    outcomes = _with_progress(devices.each(work, jobs), len(jobs), progress)
    for draws, (part, _) in zip(outcomes, jobs, strict=True):
        # Adding group by group in float64 makes the sum the same however the groups were tiled.
        for group in draws.squared_error:
            squared[part] += group
        shells += [draws[1:]] if part == 0 else []
    intervals: Any = [np.concatenate(part) for part in zip(*shells, strict=True)]
    no_points: Any = np.zeros((1, 0, channels), np.float32)
    ends = at_home(bootstrap.summarize, "least")(sample, bootstrap.Draws(no_points, *intervals))
    errors = np.sqrt(squared.reshape(-1, channels)[: len(at)] / groups) * y_scale.spread
    return jax.device_get(ends)._replace(sigma_m=np.linalg.norm(errors, axis=1), channels=errors)
