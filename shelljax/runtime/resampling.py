"""The bootstrap of one asset, tiled to the memory budget and spread over the devices."""

import sys
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import jax
import numpy as np

from shelljax.errors import InputError
from shelljax.model import bootstrap
from shelljax.model._fit import FEWEST_ROWS
from shelljax.runtime.bank import Bank, Fitted, take
from shelljax.runtime.inputs import Batch

_GROUPS_PER_CALL = 4


@cache
def _draws(depth: Any) -> Callable[..., bootstrap.Draws]:
    """One device's groups, one after another, so that each is the same program wherever it runs."""

    def draw(sample: bootstrap.Sample, at: jax.Array, seed: jax.Array, groups: jax.Array) -> Any:
        key = jax.random.key(seed[0])
        sample = take(sample, 0)
        return jax.lax.map(
            lambda g: bootstrap.draw(sample, at[0], jax.random.fold_in(key, g), depth), groups
        )

    return draw


def _with_progress(steps: Iterable[Any], total: int, show: bool | None) -> Iterable[Any]:
    if not (
        sys.stderr.isatty() or "ipykernel" in sys.modules if show is None and total > 16 else show
    ):
        return steps
    from rich.console import Console
    from rich.progress import track

    return track(steps, "Bootstrap", total, console=Console(stderr=True), transient=not show)


def spread(
    bank: Bank,
    fitted: Fitted,
    batch: Batch,
    which: np.ndarray,
    member: int,
    at: np.ndarray,
    *,
    resamples: int,
    seed: int,
    depth: str,
    block: int | None,
    progress: bool | None,
) -> bootstrap.Spread:
    """Bootstrap the batch's asset `member` at some conditions, in users' units."""
    placement, devices = bank.placement, len(bank.placement.devices)
    model, x_scale, y_scale = take(fitted, which[member])
    rows = max(int(batch.lengths[member]), 256)
    grain = 1 << (rows.bit_length() - 4)
    x, y, running = take(
        bank.tile(batch, which, np.array([member]), 0, -(-rows // grain) * grain), 0
    )
    sample = bootstrap.prepare(model, x, y, np.int32(block or 0), running)
    channels = y.shape[1]
    if int(sample.history.usable) < FEWEST_ROWS:
        if len(bank.assets) == 1:
            raise InputError(
                f"A bootstrap needs {FEWEST_ROWS} healthy rows. Pass the model's history."
            )
        nothing: Any = np.full((len(at), channels), np.nan)
        unknown: Any = np.full(2, np.nan)
        return bootstrap.Spread(nothing[:, 0], nothing, unknown, unknown, sample.history.block)

    def everywhere(tree: Any) -> Any:
        copies = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (devices, *np.shape(leaf))), tree)
        return placement.put(copies)

    groups = -(-resamples // bootstrap.GROUP)
    per_call = devices * min(_GROUPS_PER_CALL, -(-groups // (devices * placement.workers)))
    most_points = max(int(bank.memory / placement.workers / (16 * bootstrap.GROUP * channels)), 1)
    points = min(1 << (len(at) - 1).bit_length(), most_points)
    scaled = np.resize(
        (at - x_scale.centre) / x_scale.spread, (-(-len(at) // points), points, at.shape[1])
    )
    call, shared = placement.compiled(_draws(depth)), everywhere(sample)
    seeds = everywhere(np.uint32(seed))

    def work(job: tuple[int, int]) -> bootstrap.Draws:
        part, first = job
        numbers = placement.feed(np.arange(first, first + per_call, dtype=np.uint32))
        drawn = call(shared, everywhere(scaled[part].astype(np.float32)), seeds, numbers)
        return take(placement.fetch(drawn), slice(groups - first))

    jobs = [(part, first) for part in range(len(scaled)) for first in range(0, groups, per_call)]
    squared, shells = np.zeros((len(scaled), points, channels)), []
    outcomes = _with_progress(placement.each(work, jobs), len(jobs), progress)
    for draws, (part, _) in zip(outcomes, jobs, strict=True):
        # Adding group by group in float64 makes the sum the same however the groups were tiled.
        for group in draws.squared_error:
            squared[part] += group
        shells += [draws[1:]] if part == 0 else []
    intervals: Any = [np.concatenate(part) for part in zip(*shells, strict=True)]
    no_points: Any = np.zeros((1, 0, channels), np.float32)
    ends = bootstrap.summarize(sample, bootstrap.Draws(no_points, *intervals))
    errors = np.sqrt(squared.reshape(-1, channels)[: len(at)] / groups) * y_scale.spread
    return jax.device_get(ends)._replace(sigma_m=np.linalg.norm(errors, axis=1), channels=errors)
