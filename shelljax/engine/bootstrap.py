"""The bootstrap of many assets, tiled to the memory budget and spread over devices and threads."""

import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from shelljax.engine import blas, tiles, widths
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import Program, over_assets
from shelljax.errors import InputError, quoted, warn
from shelljax.model import bootstrap, monitor
from shelljax.model._fit import FEWEST_ROWS
from shelljax.options import require
from shelljax.values.batch import Batch, Stack
from shelljax.values.stacks import join, take
from shelljax.values.state import Models

# A call factorizes once, for up to a thousand resamples.
_MOST_GROUPS = 32


class Plan(NamedTuple):
    """The arguments of `Monitor.bootstrap` that are not data."""

    resamples: int
    seed: int
    depth: str
    block: int | None
    progress: bool | None
    replicates: bool

    @property
    def groups(self) -> int:
        """The groups of resamples that each asset takes."""
        return -(-self.resamples // bootstrap.GROUP)


class _Job(NamedTuple):
    """Each of the `members` takes `lanes` of the `slots`, and shares its groups among them."""

    members: np.ndarray
    rows: int
    slots: int
    lanes: int


def _prepare(model: monitor.Model, block: jax.Array, *rows: jax.Array) -> bootstrap.Sample:
    return bootstrap.prepare(model, rows[0], rows[1], block, rows[2], rows[3])


def _draw(
    sample: bootstrap.Sample,
    at: jax.Array,
    seed: jax.Array,
    groups: jax.Array,
    depth: Any,
    single: bool,
) -> bootstrap.Draws:
    """Groups one after another, so that each is the same program wherever it runs."""
    key, draw = jax.random.key(seed), bootstrap.drawing(sample, at, depth)

    def one(group: jax.Array) -> bootstrap.Draws:
        draws = draw(jax.random.fold_in(key, group))
        return draws if single else draws._replace(error=None)

    return jax.lax.map(one, groups)


def _with_progress(steps: Iterable[Any], total: int, show: bool | None) -> Iterable[Any]:
    if not (
        sys.stderr.isatty() or "ipykernel" in sys.modules if show is None and total > 16 else show
    ):
        return steps
    from rich.console import Console
    from rich.progress import track

    return track(steps, "Bootstrap", total, console=Console(stderr=True), transient=not show)


def _jobs(fitted: Fitted, lengths: np.ndarray) -> Iterator[_Job]:
    """A CPU takes an asset a thread, and an accelerator as many as its memory holds."""
    devices, (_, clusters, channels) = fitted.devices, fitted.model.baseline.noise.shape
    padded, count = np.array(list(map(widths.padded_length, lengths.tolist()))), len(devices.all)
    for rows in np.unique(padded).tolist():
        members = np.flatnonzero(padded == rows)
        if devices.on_cpu and rows > 256:
            # A CPU feels each row of padding, so it cuts all but a sixteenth of what none needs.
            rows -= (rows - int(lengths[members].max())) // (rows // 16) * (rows // 16)
        need = (rows + bootstrap.GROUP * clusters) * tiles.bytes_per_row(channels, clusters)
        affordable = devices.budget(fitted.options.memory) / need
        own = devices.per_device(len(members))
        slots = count * (1 if devices.on_cpu else devices.batch_size(own, affordable))
        for start in range(0, len(members), slots):
            yield _Job(members[start : start + slots], rows, slots, max(slots // len(members), 1))


def run(fitted: Fitted, batch: Batch, points: Stack, plan: Plan) -> bootstrap.Spread:
    """Bootstrap each member of the batch at its own points, in users' units."""
    require("resamples", plan.resamples, 1, 10**8, whole=True)
    require("seed", plan.seed, 0, 2**32 - 1, whole=True)
    require("block", 1 if plan.block is None else plan.block, 1, 10**9, whole=True)
    devices, jobs = fitted.devices, list(_jobs(fitted, batch.lengths))
    work = partial(_resample, fitted, fitted.on_host(), batch, points, plan)

    def shown(function: Callable[..., Any], parts: list[Any]) -> Iterable[Any]:
        return _with_progress(devices.each(function, parts), len(parts), plan.progress)

    with blas.on_one_thread():
        if len(jobs) == 1:
            spreads = [work(jobs[0], devices.workers, shown)]
        else:
            spreads = list(shown(lambda job: work(job, 1, map), jobs))
    spread = take(join(spreads), np.argsort(np.concatenate([job.members for job in jobs])))
    if len(fitted.assets) == 1 and np.isnan(spread.radius).all():
        raise InputError(f"A bootstrap needs {FEWEST_ROWS} healthy rows. Pass the model's history.")
    if spread.too_short.any():
        names = [fitted.assets[asset] for asset in batch.assets[np.asarray(spread.too_short)]]
        warn(
            f"The history{f' of {quoted(names)}' if len(fitted.assets) > 1 else ''} is too short "
            "to show its own drift, so σ_M and the intervals may be far too small. Give more."
        )
    return spread


def _resample(
    fitted: Fitted,
    models: Models,
    batch: Batch,
    points: Stack,
    plan: Plan,
    job: _Job,
    threads: int,
    each: Callable[..., Iterable[Any]],
) -> bootstrap.Spread:
    """One job's spreads. `each` maps over its calls, on this many threads."""
    devices, members, slot = fitted.devices, len(job.members), np.arange(job.slots)
    chosen = job.members[np.minimum(slot // job.lanes, members - 1)]
    model, _, y_scale, clock = take(models[:4], batch.assets[chosen])
    x_scale = take(fitted.of_rates.given_scales[0], batch.assets[chosen])
    blocks, seeds = np.full(job.slots, plan.block or 0, "i4"), np.full(job.slots, plan.seed, "u4")
    given = model, blocks, *tiles.cut(fitted, batch, chosen, 0, job.rows)
    sample = Program(devices, over_assets(_prepare))(*devices.feed(given))

    at = np.stack([points[member] for member in chosen])
    at = ((at - x_scale.centre[:, None]) / x_scale.spread[:, None]).astype(np.float32)
    count, channels = at.shape[1], fitted.width
    cells = devices.budget(fitted.options.memory) / devices.per_device(job.slots) / channels
    width = min(1 << (count - 1).bit_length(), max(int(cells / (32 * bootstrap.GROUP)), 1))
    own = min(_MOST_GROUPS, -(-plan.groups // (job.lanes * threads)))
    call = Program(devices, over_assets(partial(_draw, depth=plan.depth, single=plan.replicates)))

    def draws(part: tuple[int, int]) -> bootstrap.Draws:
        window = at[:, np.arange(part[0], part[0] + width) % count]
        groups = part[1] + (slot % job.lanes * own)[:, None] + np.arange(own)
        drawn = devices.fetch(call(sample, *devices.feed((window, seeds, groups.astype("u4")))))
        return jax.tree.map(
            lambda leaf: leaf[: members * job.lanes].reshape(members, -1, *leaf.shape[2:])[
                :, : plan.groups - part[1]
            ],
            drawn,
        )

    firsts = range(0, plan.groups, own * job.lanes)
    parts = [(start, first) for start in range(0, count, width) for first in firsts]
    squared, rest = np.zeros((members, count + width, channels)), []
    shape = members, plan.groups * plan.replicates, bootstrap.GROUP, count + width, channels
    single = np.zeros(shape, np.float32)
    for drawn, (start, at_group) in zip(each(draws, parts), parts, strict=True):
        if drawn.error is not None:
            groups = slice(at_group, at_group + drawn.error.shape[1])
            single[:, groups, :, start : start + width] = drawn.error
            drawn = drawn._replace(error=drawn.error[..., :0, :])
        # Adding group by group in float64 makes the sum the same however the groups were tiled.
        for group in drawn.squared_error.swapaxes(0, 1):
            squared[:, start : start + width] += group
        rest += [drawn._replace(squared_error=drawn.squared_error[:, :, :0])] if start == 0 else []

    whole = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *rest)
    whole = devices.feed(take(whole, np.minimum(slot // job.lanes, members - 1)))
    ends = Program(devices, over_assets(bootstrap.summarize), "least")(sample, whole)
    first = slice(0, members * job.lanes, job.lanes)
    ends, usable = take(devices.fetch((ends, sample.history.usable)), first)
    errors = np.sqrt(squared[:, :count] / plan.groups) * y_scale.spread[first, None]
    spread = ends._replace(
        sigma_m=np.linalg.norm(errors, axis=2),
        channels=errors,
        false_events_per_year=ends.false_events_per_year * clock.rows_per_year[first, None],
    )
    if spread.replicates is not None:
        single = single[..., :count, :].reshape(members, -1, count, channels)
        single *= y_scale.spread[first, None, None]
        spread = spread._replace(replicates=spread.replicates._replace(error=single))
    known = jax.tree.map(lambda leaf: np.where(usable >= FEWEST_ROWS, leaf.T, np.nan).T, spread)
    return known._replace(block=spread.block, too_short=spread.too_short & (usable >= FEWEST_ROWS))
