"""This code against a release, on the public sets: `python -m bench.oracle --data DIR`.

A change that is meant to leave the method alone must give the release's scores, statuses and
events. `bench/agreement.py` says what may differ. The exit status is 1 if more does.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import shelljax as sj
from bench import agreement, public_sets
from bench.harness import header, line
from bench.waiting import extract

RELEASE = "e804d44"
# These have one task for each run.
RUNS = {
    "SKAB": public_sets.skab,
    "Wells": public_sets.wells,
    "Bearings": public_sets.bearings,
    "Flow rig": public_sets.flow_rig,
}
NAMES = (*public_sets.SETS, *RUNS, "Wind turbines")


def jobs(name, data):
    if name == "Wind turbines":
        return [agreement.wind_farm(data)]

    def arguments(rows):
        return {"conditions": {"0": rows.conditions}, "responses": {"0": rows.responses}}

    return [
        agreement.Job(
            {"noise_floor": task.noise_floor}, arguments(task), [*map(arguments, task.streams)]
        )
        for task in (RUNS[name](data) if name in RUNS else [public_sets.SETS[name](data)])
    ]


def _home():
    return sj.__file__


def main(data, against, only):
    header(
        *("Set", "Under", "Largest gap in scores", "Allowed there", "Other statuses"),
        *("Events", "On the same rows", "On one side only", "Fits that disagree"),
    )
    disagreements = []
    with tempfile.TemporaryDirectory() as scratch, agreement.reference() as release:
        extract(against, scratch)
        # This process has imported its own shelljax, so only the other one finds the release's.
        sys.path.insert(0, scratch)
        assert release.submit(_home).result().startswith(scratch)
        for name in only:
            checked = [agreement.check(job, release)[1] for job in jobs(name, data)]
            for under in checked[0]:
                found = [one[under] for one in checked]
                worst = max(found, key=lambda one: one.gap)
                failed = [f"{name}, {under}: {one}" for one in found if not one.agrees]
                disagreements += failed
                line(
                    *(name, under, f"{worst.gap:.2g}", f"{worst.tolerance:.2g}"),
                    f"{sum(o.other_statuses for o in found):,} of {sum(o.rows for o in found):,}",
                    sum(one.events for one in found),
                    sum(one.same_rows for one in found),
                    sum(len(one.lone) for one in found),
                    f"{len(failed)} of {len(found)}",
                )
    sys.exit("\n".join(disagreements) or 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--against", metavar="COMMIT", default=RELEASE)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    warnings.simplefilter("ignore", sj.DataWarning)
    main(**vars(parser.parse_args()))
