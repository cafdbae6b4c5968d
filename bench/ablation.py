"""Leave out each step of the method in turn, on all sets: `python -m bench.ablation --data DIR`.

The compiled programs ask the host which step is out, so each set compiles only once.
"""

import argparse
import os
import warnings
from functools import wraps
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import shelljax as sj
from bench import detection, public_sets, turbines
from bench.harness import header, line
from shelljax.core import _noise, metric
from shelljax.core._numerics import leave_out, ratio
from shelljax.model import (
    _calibration,
    _crossfit,
    _distance,
    _lags,
    _limits,
    _reference,
    _whitening,
)


def _zeros(found, *_):
    return jax.tree.map(jnp.zeros_like, found)


def _ones(found, *_):
    return jnp.ones_like(found)


def _pooled_noise(table, squares, credit, *_):
    pooled = ratio(*(leave_out(part.sum(axis=1)) for part in (squares, credit)))
    return jnp.broadcast_to(pooled[:, None], table.shape)


def _unwhitened(found, *_):
    def plain(one):
        channels, rank = one.factor.shape[-2:]
        factor = jnp.broadcast_to(jnp.eye(channels, rank) * (rank == channels), one.factor.shape)
        return metric.Metric(factor, 0 * one.gains, 0 * one.rest + 1, 0 * one.precision + 1)

    return tuple(map(plain, found))


def _without_view(view):
    return lambda found, *_: found._replace(
        views=found.views._replace(tables=found.views.tables.at[view].set(_limits.NEVER)),
        by_budget=found.by_budget.at[2 + view].set(_limits.NEVER),
    )


def _without_trend(found, *_):
    never = jnp.full_like(found.trend_table, 1e9)
    return found._replace(trend_table=never, by_budget=found.by_budget.at[1].set(never))


def _calibrated(change):
    return _calibration, "_held_out_limits", lambda found, *_: (change(found[0]), found[1])


# Each step: the function that does it, and what it would return without, from that and its input.
STEPS = {
    "Lags": (_lags, "fit", lambda found, _, blank, *__: (blank, _zeros(found[1]))),
    "Outliers": (_crossfit, "_ordinary", lambda _, __, valid, ___: valid),
    "Local noise": (_noise, "fit", _pooled_noise),
    "Metric": (metric, "fit", _unwhitened),
    "Damping": (_whitening, "_damping", _ones),
    "Peak": (_distance, "_lengthened", lambda _, __, sizes: sizes.length),
    "Unwhitened length": (_distance, "fit_blend", lambda b, *_: b._replace(parity=0 * b.parity)),
    "Trend": _calibrated(_without_trend),
    "Steadiness": (_distance, "fit_steadiness", _ones),
    "Level": _calibrated(_without_view(1)),
    "Onset": _calibrated(_without_view(2)),
    "Edge": (_reference, "stray", _zeros),
}
left_out = set()


def _make_optional(step, module, name, without):
    whole = getattr(module, name)

    @wraps(whole)
    def optional(*arguments):
        found, flag = whole(*arguments), jax.ShapeDtypeStruct((), bool)
        out = jax.pure_callback(lambda: np.bool(step in left_out), flag)
        return jax.tree.map(lambda a, b: jnp.where(out, a, b), without(found, *arguments), found)

    setattr(module, name, optional)


def _measures(data):
    """For each set, a function that gives its cell of the table."""

    def shares(tasks):
        false, found = detection.mean_shares(tasks, detection.own_alarms)
        return f"{100 * found:.1f} / {100 * false:.1f}"

    def skab(tasks):
        f1, false = detection.pooled_f1(tasks, detection.own_alarms)
        return f"{100 * f1:.1f} / {100 * false:.1f}"

    def wind(years):
        judged = [
            turbines.judge(turbines.by_shelljax(past, false_events_per_year=12), year, n, range(3))
            for n, (past, year) in years.items()
        ]
        events, named = np.mean([(len(found), share) for found, share in judged], axis=0)
        return f"{100 * named:.1f} / {events:.0f}"

    return {name: (shares, [read(data)]) for name, read in public_sets.SETS.items()} | {
        "Flow rig": (shares, list(public_sets.flow_rig(data))),
        "SKAB": (skab, list(public_sets.skab(data))),
        "Wind": (wind, {n: tuple(public_sets.wind_turbine(data, n)) for n in turbines.NAMES}),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.DataWarning)
    os.environ["SHELLJAX_CACHE"] = "off"  # Its keys know nothing of the changes made here.
    for step, how in STEPS.items():
        _make_optional(step, *how)
    measures = _measures(arguments.data)
    header("Left out", *measures)
    for step in ("Nothing", *arguments.steps):
        left_out.clear()
        left_out.add(step)
        line(step, *(measure(tasks) for measure, tasks in measures.values()))
