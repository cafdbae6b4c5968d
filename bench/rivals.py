"""What a user would pick instead, timed on a wind turbine: `python -m bench.rivals --data DIR`.

Each runs in a new process, with an empty cache. A cold fit includes the import.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np


def trees(x, y):
    from sklearn.ensemble import HistGradientBoostingRegressor

    fitted = [HistGradientBoostingRegressor(random_state=0).fit(x, column) for column in y.T]
    return lambda x, y: y - np.column_stack([tree.predict(x) for tree in fitted])


def mahalanobis(x, y):
    from sklearn.covariance import EmpiricalCovariance

    fitted = EmpiricalCovariance().fit(np.hstack([x, y]))
    return lambda x, y: fitted.mahalanobis(np.hstack([x, y]))


def shelljax(x, y):
    import shelljax as sj

    return sj.Monitor().fit(x, y).score


RIVALS = {
    "Boosted trees, one for each channel": trees,
    "Mahalanobis": mahalanobis,
    "shelljax": shelljax,
}


def measure(name, path):
    x, y, *new = np.load(path).values()
    times = []
    for _ in range(3):
        start = time.perf_counter()
        score = RIVALS[name](x, y)
        fitted = time.perf_counter()
        score(*new)
        times.append([fitted - start, time.perf_counter() - fitted])
    print(f"| {name} |", *(f"{t:.2f} |" for t in (*times[0], *np.min(times[1:], axis=0))))


def main(data):
    from bench import harness

    arrays = []
    for year in turbines.years(data, "T01"):
        whole = np.isfinite(np.hstack([year.conditions, year.responses])).all(axis=1)
        arrays += [year.conditions[whole], year.responses[whole]]
    work = f"Seconds, {len(arrays[0]):,} rows and then {len(arrays[2]):,}"
    harness.header(work, "Cold fit", "Cold score", "Warm fit", "Warm score")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "year.npz"), *arrays)
        for name in RIVALS:
            command = [sys.executable, "-m", "bench.rivals", "--data", path, "--one", name]
            subprocess.run(command, env=os.environ | {"SHELLJAX_CACHE": folder}, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    measure(arguments.one, arguments.data) if arguments.one else main(arguments.data)
