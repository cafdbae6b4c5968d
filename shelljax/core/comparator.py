"""The streaming comparator of the paper's section 4: is ‖x - y‖ still on its shell?

>>> state, info = scan(Config(), init(Config()), jnp.array([[10.0], [12.0], [11.0], [30.0]]))
>>> info.match.tolist(), float(state.radius)
([True, True, True, False], 15.75)
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int

from shelljax.core import _loops, shell
from shelljax.core._numerics import floating, ratio, sqrt
from shelljax.core._reductions import row_sum

__all__ = ["Config", "Info", "State", "init", "scan", "step"]

_NEVER = 2**31 - 1


class Config(NamedTuple):
    """The comparator's settings. All are traced, so changing one compiles nothing.

    Attributes:
        threshold: How many standard deviations from the shell still match.
        smoothing: The moving average's factor (the paper's `alpha`); 0 for a running average.
        warm_up: Distances learned before any is scored. The paper's 2 is also the least.
        freeze_after: Distances learned before the shell is frozen, to detect slow trends.
        learn_on_match: Learn only from distances that match.
    """

    threshold: ArrayLike = 4.0
    smoothing: ArrayLike = 0.0
    warm_up: ArrayLike = 2
    freeze_after: ArrayLike = _NEVER
    learn_on_match: ArrayLike = False


class State(NamedTuple):
    """The shell so far: the paper's `m`, `shelldist` and `shellvar`.

    The two `lost` fields carry what rounding dropped, so that averages over many millions of rows
    keep moving in float32. They are not a stable interface.
    """

    count: Int[Array, ""]  # type: ignore[assignment]
    radius: Float[Array, ""]
    variance: Float[Array, ""]
    radius_lost: Float[Array, ""]
    variance_lost: Float[Array, ""]


class Info(NamedTuple):
    """One comparison. The score is 0 in warm-up; a distance that is not finite never matches."""

    distance: Float[Array, "*rows"]
    score: Float[Array, "*rows"]
    match: Bool[Array, "*rows"]


def init(config: Config, dtype: DTypeLike = float) -> State:
    """A comparator that has seen nothing."""
    del config
    return State(jnp.zeros((), jnp.int32), *(jnp.zeros((), dtype) for _ in range(4)))


def _gain(config: Config, seen: Array) -> Array:
    """`alpha / alphaweight` for an average's `seen`-th value, which is 1/seen at alpha = 0."""
    alpha = jnp.asarray(config.smoothing, seen.dtype)
    safe = jnp.clip(alpha, 1e-12, 1 - 1e-7)
    moving = safe / -jnp.expm1(seen * jnp.log1p(-safe))
    return jnp.where((alpha > 0) & (seen > 1), moving, 1 / seen)


def _towards(average: Array, lost: Array, value: Array, gain: Array) -> tuple[Array, Array]:
    change = gain * (value - average) + lost
    moved = average + change
    return moved, change - (moved - average)


def _compare(
    gain_of: Callable[[Config, Array], Array],
    config: Config,
    state: State,
    row: tuple[Array, Array],
) -> tuple[State, Info]:
    distance, error = row
    finite = jnp.isfinite(distance)
    known = jnp.where(finite, distance, state.radius)
    warm = state.count >= jnp.maximum(config.warm_up, 2)
    score = shell.score(shell.Shell(state.radius, sqrt(state.variance)), known, error)
    match = finite & (~warm | (jnp.abs(score) <= config.threshold))

    count = state.count.astype(distance.dtype)
    radius = _towards(state.radius, state.radius_lost, known, gain_of(config, count + 1))
    # The variance starts one distance later than the radius, so it has a gain of its own.
    gain = jnp.where(state.count > 0, gain_of(config, jnp.maximum(count, 1)), 0)
    variance = _towards(state.variance, state.variance_lost, (known - state.radius) ** 2, gain)
    learned = State(state.count + 1, radius[0], variance[0], radius[1], variance[1])

    learn = jnp.where(config.learn_on_match, match, finite) & (state.count < config.freeze_after)
    state = jax.tree.map(lambda new, old: jnp.where(learn, new, old), learned, state)
    return state, Info(distance, jnp.where(finite, jnp.where(warm, score, 0), jnp.nan), match)


_moving = _loops.scanned(partial(_compare, _gain))
# A running average is spared the exponentials, which are half of a step.
_running = _loops.scanned(partial(_compare, lambda _, seen: 1 / seen))


@jax.custom_jvp
def _distances(offsets: Float[Array, "rows channels"]) -> Float[Array, " rows"]:
    """Norms with derivative 0 where they are not finite, so a skipped row spoils no gradient."""
    return sqrt(row_sum(offsets * offsets))


@_distances.defjvp
def _distances_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    distances = _distances(*primals)
    finite = jnp.isfinite(distances)[:, None]
    direction = ratio(jnp.where(finite, primals[0], 0), jnp.where(finite, distances[:, None], 0))
    return distances, jnp.sum(direction * tangents[0], axis=1)


def scan(
    config: Config,
    state: State,
    x: Float[Array, "rows channels"],
    y: Float[ArrayLike, "*#rows #channels"] = 0.0,
    ex: Float[ArrayLike, "*#rows"] = 0.0,
    ey: Float[ArrayLike, "*#rows"] = 0.0,
) -> tuple[State, Info]:
    """Compare each row of `x` with `y`, as `step` after `step` would.

    `ex` and `ey` are the lengths of the estimation errors of x and y (σ_M for a kriged one, 0 for
    a realization). They widen the bound in quadrature.
    """
    x = floating(x)
    distances = _distances(x - jnp.broadcast_to(y, x.shape)).astype(state.radius.dtype)
    errors = sqrt(jnp.full_like(distances, ex) ** 2 + jnp.full_like(distances, ey) ** 2)
    moving = _loops.for_any_asset(lax.stop_gradient(jnp.asarray(config.smoothing)) > 0)
    return lax.cond(moving, _moving, _running, config, state, (distances, errors))


def step(
    config: Config,
    state: State,
    x: Float[Array, " channels"],
    y: Float[ArrayLike, " #channels"] = 0.0,
    ex: Float[ArrayLike, ""] = 0.0,
    ey: Float[ArrayLike, ""] = 0.0,
) -> tuple[State, Info]:
    """Compare the distance from `x` to `y` with the shell, then learn from it."""
    return _loops.only_row(scan(config, state, jnp.asarray(x)[None], y, ex, ey))
