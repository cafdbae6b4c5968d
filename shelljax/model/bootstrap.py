"""Bootstrap the manifold's dispersion σ_M, and the shell's radius and half-thickness.

`run` does it all. To spread the work yourself, `prepare` once, map `draw` over keys in any order
and on any devices, and `summarize` the stacked draws.

>>> from shelljax import simulate
>>> from shelljax.model import monitor
>>> data = simulate.machine(256)
>>> model = jax.jit(monitor.fit)(monitor.Config(), data.conditions, data.responses)
>>> sample = prepare(model, data.conditions, data.responses)
>>> run(sample, jnp.array([[0.5]]), jax.random.key(0), resamples=64).sigma_m.shape
(1,)
"""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from shelljax.core import _loops
from shelljax.core._numerics import ratio, sqrt
from shelljax.core.shell import Shell
from shelljax.errors import InputError
from shelljax.model import _resampling, _residuals, _scoring
from shelljax.model._fit import Model
from shelljax.model._resampling import GROUP

__all__ = ["Draws", "Sample", "Spread", "draw", "prepare", "run", "summarize"]

Depth = Literal["reweight", "recluster"]


class Sample(NamedTuple):
    """A history ready for resampling. Its parts are not a stable interface."""

    history: _resampling.Sample
    shell: Shell


class Draws(NamedTuple):
    """What some resamples gave: the manifold's mean squared error, and each one's shell."""

    squared_error: Float[Array, "points channels"]
    radius: Float[Array, " resamples"]
    half_thickness: Float[Array, " resamples"]


class Spread(NamedTuple):
    """The result of a bootstrap.

    Attributes:
        sigma_m: The root-mean-square length of the manifold's error at each point.
        channels: The same for each channel.
        radius: The 95 % interval of the shell's radius.
        half_thickness: The 95 % interval of its half-thickness.
        block: The number of consecutive rows that were resampled together.
    """

    sigma_m: Float[Array, " points"]
    channels: Float[Array, "points channels"]
    radius: Float[Array, " 2"]
    half_thickness: Float[Array, " 2"]
    block: Int[Array, ""]


@jax.jit
def prepare(
    model: Model,
    conditions: Float[Array, "rows conditions"] | None,
    responses: Float[Array, "rows channels"],
    block: ArrayLike | None = None,
    running: Bool[ArrayLike, "*#rows"] = True,
    elapsed: Float[ArrayLike, "*#rows"] | None = None,
) -> Sample:
    """Ready the model's history, in time order. Gross outliers and remote rows are left out.

    `block` is the number of consecutive rows to resample together: 1 for independent rows, and by
    default chosen from the residuals' autocorrelation.
    """
    _, info = _scoring.scan(model, _scoring.init(model), conditions, responses, running, elapsed)
    _, rows = _residuals.read(model, conditions, responses, elapsed)
    usable = (info.distance < 2 * model.calibration.bound) & (
        info.status != _scoring.Status.UNFAMILIAR
    )
    block = jnp.asarray(0 if block is None else block, jnp.int32)
    history = _resampling.sample(
        model.reference, rows.conditions, rows.steady, info.distance, usable, block
    )
    return Sample(history, model.calibration.shell)


@partial(jax.jit, static_argnames="depth")
def draw(
    sample: Sample,
    at: Float[Array, "points conditions"],
    key: PRNGKeyArray,
    depth: Depth = "reweight",
) -> Draws:
    """One group of `GROUP` resamples, vmapped.

    "reweight" gives random weights to the rows within the fitted clusters. "recluster" draws rows
    with replacement and clusters them afresh, which also shows what the clustering itself adds.
    """
    history = sample.history
    at = jnp.asarray(at, history.columns.dtype)
    if depth == "reweight":
        errors, sums = _resampling.reweight(history, at, key)
    elif depth == "recluster":
        one = partial(_resampling.recluster, history, at)
        errors, sums = jax.lax.map(one, jax.random.split(key, GROUP), batch_size=4)
    else:
        raise InputError(f"depth must be 'reweight' or 'recluster', not {depth!r}.")
    # The history's own distances run a little short, so they only give the relative changes.
    mean, square = (ratio(sums[:, power], sums[:, 0]) for power in (1, 2))
    whole = ratio(history.columns[:, -1].sum(), history.usable)
    thickness = sample.shell.half_thickness * sqrt(ratio(square - mean**2, whole))
    return Draws(jnp.mean(errors**2, axis=0), sample.shell.radius * (1 + mean), thickness)


def summarize(sample: Sample, draws: Draws) -> Spread:
    """Combine draws that are stacked along a leading axis."""
    squared = draws.squared_error.mean(axis=0)
    ends = jnp.array([0.025, 0.975], squared.dtype)
    radius, thickness = (jnp.quantile(values.ravel(), ends) for values in draws[1:])
    return Spread(sqrt(squared.sum(axis=1)), sqrt(squared), radius, thickness, sample.history.block)


@partial(jax.jit, static_argnames=("resamples", "depth"))
def run(
    sample: Sample,
    at: Float[Array, "points conditions"],
    key: PRNGKeyArray,
    resamples: int = 1000,
    depth: Depth = "reweight",
) -> Spread:
    """Bootstrap at the points `at`, one group after another, so that memory stays flat.

    Group g uses `jax.random.fold_in(key, g)`, and `resamples` is rounded up to whole groups.
    """
    groups = -(-resamples // GROUP)

    def add(total: Array, group: Array) -> tuple[Array, tuple[Array, Array]]:
        draws = draw(sample, at, jax.random.fold_in(key, group), depth)
        return total + draws.squared_error / groups, (draws.radius, draws.half_thickness)

    floor = sample.history.reference.floor
    start = _loops.varying(jnp.zeros((len(at), len(floor)), floor.dtype))
    total, shells = jax.lax.scan(add, start, jnp.arange(groups))
    return summarize(sample, Draws(total[None], *shells))
