"""What a function would cost on an accelerator, counted while its forms for one run anywhere.

Loop turns are exact. The rest is a model: elementwise operations fuse into whatever reads them,
and cost only their arithmetic. Every other operation is one launch that reads its operands and
writes its results.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from shelljax.core._loops import platform

_LAUNCHED = (
    "dot_general",
    "reduce",
    "arg",
    "cum",
    "scatter",
    "sort",
    "concatenate",
    "eigh",
    "qr",
    "cholesky",
    "triangular_solve",
    "dynamic_update_slice",
)
# These only change how the next operation indexes its operand.
_FREE = ("broadcast_in_dim", "reshape", "squeeze", "slice", "iota", "stop_gradient", "transpose")
_LOOPS = ("scan", "while", "cond", "custom_linear_solve")


class Cost(NamedTuple):
    """The last four run far below the rate of products, so each is counted apart.

    `factorized` is the sum of n³ over eigendecompositions, `elementwise` the number of results of
    all fused operations, `searched` the values that `argmin` and `argmax` read, and `scattered`
    the rows that scatters place.
    """

    turns: float = 0
    launches: float = 0
    traffic: float = 0
    operations: float = 0
    factorized: float = 0
    elementwise: float = 0
    searched: float = 0
    scattered: float = 0


# Each turn also takes a launch to test its condition.
_TURN, _NOTHING = (np.array(cost, np.float32) for cost in (Cost(1, 1), Cost()))


def _branches(eqn):
    inner = core.jaxprs_in_params(eqn.params)
    return eqn.primitive.name in _LOOPS or any(_branches(e) for one in inner for e in one.eqns)


def _cost(eqn):
    name, inner = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
    shapes = [one.aval for one in (*eqn.invars, *eqn.outvars)]
    if not name.startswith(_LAUNCHED):
        own = 0 if inner or name in _FREE else sum(one.aval.size for one in eqn.outvars)
        start = np.array(Cost(elementwise=own), np.float32)
        return sum((_cost(e) for one in inner for e in one.eqns), start)
    operations = max(shape.size for shape in shapes)
    if name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        operations = 2 * shapes[-1].size * np.prod([shapes[0].shape[axis] for axis in summed])
    elif name in ("cholesky", "triangular_solve", "qr"):
        operations = shapes[-1].size * shapes[0].shape[-1]
    traffic = sum(shape.size * shape.dtype.itemsize for shape in shapes)
    factorized = shapes[0].size * shapes[0].shape[-1] if name == "eigh" else 0
    searched = shapes[0].size if name.startswith("arg") else 0
    scattered = np.prod(shapes[1].shape[:-1]) if name.startswith("scatter") else 0
    return np.array(Cost(0, 1, traffic, operations, factorized, 0, searched, scattered), np.float32)


def _counted(closed, arguments):
    """Evaluate a jaxpr with the cost in every loop's carry. Returns that and the results."""
    jaxpr, cost = closed.jaxpr, _NOTHING
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables):
        return [one.val if isinstance(one, core.Literal) else values[one] for one in variables]

    for eqn in jaxpr.eqns:
        if _branches(eqn):
            more, results = _RULES[eqn.primitive.name](read(eqn.invars), **eqn.params)
        else:
            inputs = list(dict.fromkeys(v for v in eqn.invars if not isinstance(v, core.Literal)))
            unnamed = jaxpr.debug_info.with_unknown_names()
            alone = jaxpr.replace(
                constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn], debug_info=unnamed
            )
            more, results = _cost(eqn), jax.core.eval_jaxpr(alone, [], *read(inputs))
        cost = cost + more
        values.update(zip(eqn.outvars, results, strict=True))
    return cost, read(jaxpr.outvars)


def _while(given, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts):
    for_test, rest = given[:cond_nconsts], given[cond_nconsts:]

    def going(carry):
        return _counted(cond_jaxpr, for_test + carry[1])[1][0]

    def body(carry):
        inner, results = _counted(body_jaxpr, rest[:body_nconsts] + carry[1])
        # Under `vmap`, members that are done wait for the others.
        flags = going(carry)
        masks = (jax.lax.broadcast_in_dim(flags, new.shape, range(flags.ndim)) for new in results)
        return carry[0] + _TURN + inner, list(map(jax.lax.select, masks, results, carry[1]))

    return jax.lax.while_loop(lambda c: going(c).any(), body, (_NOTHING, rest[body_nconsts:]))


def _scan(given, jaxpr, length, reverse, num_consts=0, num_carry=0, ft_in=None, **_):
    if ft_in is not None:  # JAX 0.12
        num_consts, num_carry, _ = map(len, ft_in.unpack())
    fixed, rest = given[:num_consts], given[num_consts:]

    def body(carry, row):
        inner, results = _counted(jaxpr, fixed + carry[1] + row)
        return (carry[0] + _TURN + inner, results[:num_carry]), results[num_carry:]

    (cost, last), rows = jax.lax.scan(
        body, (_NOTHING, rest[:num_carry]), rest[num_carry:], length, reverse
    )
    return cost, last + rows


def _cond(given, branches, branches_platforms=None):
    if branches_platforms:  # The last is for any other platform than the CPU.
        return _counted(branches[-1], given[1:])
    counted = [lambda rest, one=one: _counted(one, rest) for one in branches]
    return jax.lax.switch(given[0], counted, given[1:])


def _solve(given, const_lengths, jaxprs):
    first = const_lengths.matvec + const_lengths.vecmat
    constants = given[first : first + const_lengths.solve]
    return _counted(jaxprs.solve, constants + given[sum(const_lengths) :])


_RULES = {
    "custom_linear_solve": _solve,
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "jit": lambda given, jaxpr, **_: _counted(jaxpr, given),
    "custom_jvp_call": lambda given, call_jaxpr, **_: _counted(call_jaxpr, given),
}


def with_cost(function, *arguments, compiler_options=None):
    """`function` for such arguments, in the accelerators' forms, returning its `Cost` first."""
    with platform("gpu"):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def counted(*arguments):
        cost, results = _counted(closed, jax.tree.leaves(arguments))
        return Cost(*cost), jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.jit(counted, compiler_options=compiler_options)
