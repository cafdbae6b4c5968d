"""Leave out each step of the method in turn, on all sets: `python -m bench.ablation --data DIR`.

Each row is a fit with a shorter list of steps.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import shelljax as sj
from bench import detection, public_sets, turbines
from bench.harness import header, line
from shelljax.model._config import STEPS
from shelljax.options import Options

# The T² chart is the method itself, and the Shewhart chart raises no alarm.
OPTIONAL = [step for step in STEPS if step not in ("hotelling", "shewhart")]


def without(step):
    """A maker of monitors that leave this step out, and any that needs it."""
    gone = {step, "ewma_difference"} if step == "ewma" else {step}

    class Shorter(Options):
        _steps = tuple(one for one in STEPS if one not in gone)

    def make(**options):
        monitor = sj.Monitor()
        monitor._fleet._held = Shorter(**options)
        return monitor

    return make


def _measures(data):
    """For each set, a function that gives its cell of the table."""

    def shares(tasks, kind):
        false, found = detection.mean_shares(tasks, partial(detection.own_alarms, kind=kind))
        return f"{100 * found:.1f} / {100 * false:.1f}"

    def skab(tasks, kind):
        f1, false = detection.pooled_f1(tasks, partial(detection.own_alarms, kind=kind))
        return f"{100 * f1:.1f} / {100 * false:.1f}"

    def wind(years, kind):
        judged = [
            turbines.judge(
                turbines.by_shelljax(past, kind, false_events_per_year=12), year, n, range(3)
            )
            for n, (past, year) in years.items()
        ]
        events, named = np.mean([(len(found), share) for found, share in judged], axis=0)
        return f"{100 * named:.1f} / {events:.0f}"

    return {name: (shares, [read(data)]) for name, read in public_sets.SETS.items()} | {
        "Flow rig": (shares, list(public_sets.flow_rig(data))),
        "SKAB": (skab, list(public_sets.skab(data))),
        "Wind": (wind, {n: tuple(turbines.years(data, n)) for n in turbines.NAMES}),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--steps", nargs="+", choices=OPTIONAL, default=OPTIONAL)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.DataWarning)
    measures = _measures(arguments.data)
    header("Left out", *measures)
    for step in ("nothing", *arguments.steps):
        line(step, *(measure(tasks, without(step)) for measure, tasks in measures.values()))
