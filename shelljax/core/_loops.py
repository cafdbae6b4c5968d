"""How sequential work is compiled. Nothing here changes a result."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

Function = Callable[..., PyTree]

# XLA hands a sum of this many floats to a library, which it cannot call from inside one kernel.
_WIDE = 4096
# `with platform("cpu")` traces only the CPU's forms, and any other name only the accelerators',
# whatever then runs them. Otherwise both are traced, and lowering chooses.
platform = jax.make_user_context(None)


def choose(*arguments: PyTree, cpu: Function, default: Function) -> PyTree:
    """Call `cpu` on a CPU, and `default` on an accelerator."""
    if platform.value is not None:
        return (cpu if platform.value == "cpu" else default)(*arguments)

    # Within a branch the platform is settled, so the choices inside it trace one form only.
    def settled(name: str, function: Function, *arguments: PyTree) -> PyTree:
        with platform(name):
            return function(*arguments)

    return lax.platform_dependent(
        *arguments, cpu=partial(settled, "cpu", cpu), default=partial(settled, "gpu", default)
    )


def _on_one_device() -> bool:
    """Whether the code being traced is sure not to be split over devices by the compiler."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)


def _as_one_kernel(function: Function, *arguments: PyTree) -> PyTree:
    """Have XLA's CPU backend compile a whole loop into one native function.

    JAX 0.10 otherwise dispatches each operation of each iteration through its runtime, at five
    times the cost of a small step. JAX 0.12 does this by itself, so later versions are left alone.
    """
    if jax.__version_info__[:2] != (0, 10):
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)

    @jax.jit
    def kernel(*filled: Array) -> tuple[PyTree, Array]:
        given = iter(filled)
        whole = [next(given) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        # XLA aborts on a parameter that optimization leaves unread. So each one is read here, and
        # barriers keep constants from being folded in and this sum from being dropped.
        witness = sum(leaf[(0,) * leaf.ndim].astype(jnp.float32) for leaf in filled)
        return function(*jax.tree.unflatten(tree, whole)), jnp.asarray(witness)

    result, witness = kernel(*lax.optimization_barrier([leaf for leaf in leaves if leaf.size]))
    witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((result, witness))[0]


def _one_by_one(function: Function) -> Function:
    """Make `vmap` of a function a loop over the batch, at any depth of nesting."""
    batched_as_loop = jax.custom_batching.custom_vmap(function)

    @batched_as_loop.def_vmap
    def rule(size: int, batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else lax.broadcast(leaf, (size,))

        stacked = jax.tree.map(spread, list(arguments), batched)
        result = _one_by_one(lambda *all_: lax.map(lambda one: function(*one), all_))(*stacked)
        return result, jax.tree.map(lambda _: True, result)

    return batched_as_loop


def kernel(function: Function, *, lockstep: bool, elsewhere: Function | None = None) -> Function:
    """Compile a loop of small steps for the CPU; on an accelerator it stays as written.

    Under `vmap`, a `lockstep` loop advances all assets together, which suits scalar steps.
    Otherwise the CPU takes one asset after another, so that none waits for another's branches.
    `elsewhere` is a parallel form of the same function, for accelerators and for gradients.
    """
    loop = jax.jit(function)
    tuned = partial(_as_one_kernel, loop)
    return by_platform(
        tuned if lockstep else _one_by_one(tuned), loop if elsewhere is None else jax.jit(elsewhere)
    )


def in_turn(function: Function) -> Function:
    """Under `vmap`, have the CPU finish each asset while its rows are still in the cache."""
    plain = jax.jit(function)
    return by_platform(_one_by_one(plain), plain)


def by_platform(on_cpu: Function, plain: Function) -> Function:
    """One function in two forms. Accelerators and gradients take the `plain` one."""

    @jax.custom_jvp
    def dispatch(*arguments: PyTree) -> PyTree:
        return choose(*arguments, cpu=on_cpu, default=plain)

    dispatch.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    compiled = jax.jit(dispatch)

    @wraps(plain)
    def run(*arguments: PyTree) -> PyTree:
        return (compiled if _on_one_device() else plain)(*arguments)

    return run


def unbatched_on_cpu(function: Function) -> Function:
    """Keep `vmap` from batching a LAPACK call or a Fourier transform on the CPU.

    A batched call hands its matrices to XLA's thread pool and waits for them. When as many such
    calls run at once as the pool has threads, they wait for ever.
    """

    # `custom_vmap` would trace the function's optional arguments too.
    def plain(*matrices: Array) -> PyTree:
        return function(*matrices)

    def run(*matrices: Array) -> PyTree:
        if platform.value == "cpu":
            return _one_by_one(plain)(*matrices)
        return lax.platform_dependent(*matrices, cpu=_one_by_one(plain), default=plain)

    return run


def varying(start: PyTree) -> PyTree:
    """A loop's first carry, typed as differing between devices, as `shard_map` requires."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(leaf: Any) -> Array:
        new = tuple(set(axes) - jax.typeof(leaf).manual_axis_type.varying)
        return lax.pcast(leaf, new, to="varying") if new else leaf

    return jax.tree.map(cast, start) if axes else start


def scanned(step: Function, elsewhere: Function | None = None) -> Function:
    """`scan(config, state, rows)` for a `step(config, state, row)` without gathers or products.

    `elsewhere` is the scan's parallel form, as for `kernel`.
    """

    def loop(config: PyTree, state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        return lax.scan(partial(step, config), varying(state), rows)

    narrow, plain = kernel(loop, lockstep=True, elsewhere=elsewhere), jax.jit(loop)
    wide = plain if elsewhere is None else by_platform(plain, jax.jit(elsewhere))

    def scan(config: PyTree, state: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        if not (count := len(jax.tree.leaves(rows)[0])):
            return plain(config, state, rows)
        if count > 1:
            widest = max(jnp.size(leaf) for leaf in jax.tree.leaves(state))
            return (narrow if widest < _WIDE else wide)(config, state, rows)
        state, info = step(config, state, jax.tree.map(lambda leaf: leaf[0], rows))
        return state, jax.tree.map(lambda leaf: leaf[None], info)

    return scan


@jax.custom_batching.custom_vmap
def for_any_asset(flag: Array) -> Array:
    """The flag, but under `vmap` one flag for the whole batch.

    A `cond` on it stays a branch, where `vmap` would otherwise run both sides for every asset.
    """
    return flag


@for_any_asset.def_vmap
def _for_any_asset_rule(size: int, batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return for_any_asset(flags.any()), False


def only_if(flag: Array, function: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`function()` if any asset's flag is set. For the others, it must give `otherwise`."""
    return lax.cond(for_any_asset(flag), lambda: varying(function()), lambda: varying(otherwise))


def only_row(result: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
    """The result of a scan over one row, as a step returns it."""
    state, infos = result
    return state, jax.tree.map(lambda leaf: leaf[0], infos)
