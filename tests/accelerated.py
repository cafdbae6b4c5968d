"""Run the accelerators' forms on the CPU, and count the turns of their loops."""

import jax
import numpy as np
from jax.extend import core

from shelljax.core._loops import platform


def both(function, *arguments):
    """The results of the CPU's forms, and of the accelerators'."""
    results = []
    for name in ("cpu", "gpu"):
        with platform(name):
            results.append(jax.device_get(jax.jit(function)(*arguments)))
    return results


def _has_loop(jaxpr):
    return any(
        eqn.primitive.name in ("scan", "while")
        or any(map(_has_loop, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _counted(jaxpr, consts, *arguments):
    """Evaluate a jaxpr with a counter in every loop's carry. Returns the turns and the results."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))
    turns = np.int32(0)

    def read(variables):
        return [one.val if isinstance(one, core.Literal) else values[one] for one in variables]

    for eqn in jaxpr.eqns:
        given = read(eqn.invars)
        if _has_loop(jaxpr.replace(eqns=[eqn])):
            more, results = _RULES[eqn.primitive.name](given, **eqn.params)
            turns = turns + more
        else:
            alone = jaxpr.replace(
                constvars=[],
                invars=[
                    v
                    for v in dict.fromkeys(v for v in eqn.invars if not isinstance(v, core.Literal))
                ],
                outvars=eqn.outvars,
                eqns=[eqn],
                debug_info=jaxpr.debug_info.with_unknown_names(),
            )
            results = jax.core.eval_jaxpr(alone, [], *read(alone.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return turns, read(jaxpr.outvars)


def _call(closed, given):
    return _counted(closed.jaxpr, closed.consts, *given)


def _while(given, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts):
    for_test, rest = given[:cond_nconsts], given[cond_nconsts:]

    def body(carry):
        inner, results = _call(body_jaxpr, rest[:body_nconsts] + carry[1])
        return carry[0] + 1 + inner, results

    def test(carry):
        return _call(cond_jaxpr, for_test + carry[1])[1][0]

    return jax.lax.while_loop(test, body, (np.int32(0), rest[body_nconsts:]))


def _scan(given, jaxpr, num_consts, num_carry, length, reverse, **_):
    fixed, rest = given[:num_consts], given[num_consts:]

    def body(carry, row):
        inner, results = _call(jaxpr, fixed + carry[1] + row)
        return (carry[0] + 1 + inner, results[:num_carry]), results[num_carry:]

    start = np.int32(0), rest[:num_carry]
    (turns, last), rows = jax.lax.scan(body, start, rest[num_carry:], length, reverse)
    return turns, last + rows


_RULES = {
    "while": _while,
    "scan": _scan,
    "cond": lambda given, branches, **_: jax.lax.switch(
        given[0], [lambda rest, one=one: _call(one, rest) for one in branches], given[1:]
    ),
    "jit": lambda given, jaxpr, **_: _call(jaxpr, given),
    "custom_jvp_call": lambda given, call_jaxpr, **_: _call(call_jaxpr, given),
}


def with_turns(function, *arguments):
    """`function` in the accelerators' forms, returning first the turns that all its loops take."""
    with platform("gpu"):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    @jax.jit
    def counted(*arguments):
        turns, results = _call(closed, jax.tree.leaves(arguments))
        return turns, jax.tree.unflatten(jax.tree.structure(shapes), results)

    return counted
