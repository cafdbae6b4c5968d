"""What users wait for, with default options: `python -m bench.waiting --against COMMIT`.

Every figure comes from a process of its own. This checkout and the other commit take turns, and
each keeps its least time. Nothing is imported before a probe starts its clock.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def _rows(count, conditions, channels, seed=0):
    import numpy as np

    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(count, conditions))
    y = np.sin(2 * x @ rng.normal(size=(conditions, channels)))
    return x, y + 0.05 * rng.normal(size=y.shape)


def _fleet(assets, *shape):
    import numpy as np

    return map(np.float32, zip(*(_rows(*shape, seed) for seed in range(assets)), strict=True))


def _seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _warm(work, repeats=3):
    work()
    return min(_seconds(work) for _ in range(repeats))


def _answer(count, channels):
    import shelljax as sj

    x, y = _rows(count + 1000, 4, channels)
    y[-200:, 1] += 1
    assert sj.Monitor().fit(x[:count], y[:count]).score(x[count:], y[count:]).events()


def first(_):
    yield (
        "First answer, empty cache: import, fit 7,400 × (4, 7), score 1,000, events",
        _seconds(partial(_answer, 7400, 7)),
    )
    yield "Then another shape, 6,000 × (4, 8)", _seconds(partial(_answer, 6000, 8))


def second(_):
    yield "The first answer in the next process", _seconds(partial(_answer, 7400, 7))


def commands(folder):
    import numpy as np

    def fit(count, channels):
        names = ",".join([*"abcd", *(f"y{n}" for n in range(channels))])
        path = folder / "history.csv"
        np.savetxt(
            path, np.hstack(_rows(count, 4, channels)), "%.4f", ",", header=names, comments=""
        )
        words = ["fit", path, "--conditions", "a,b,c,d", "-o", folder / "model.shell"]
        empty = os.environ | {"XDG_CACHE_HOME": str(folder / "commands")}
        command = [sys.executable, "-m", "shelljax", *words]
        return _seconds(
            partial(subprocess.run, command, env=empty, check=True, capture_output=True)
        )

    yield "`shelljax fit`, 7,400 × (4, 7), empty cache", fit(7400, 7)
    yield "`shelljax fit` again", fit(7400, 7)
    yield "`shelljax fit`, 6,000 × (4, 8)", fit(6000, 8)


def fits(_):
    import shelljax as sj

    for size in ((7400, 4, 7), (15_000, 6, 24)):
        yield (
            "Warm `Monitor.fit`, {:,} × ({}, {})".format(*size),
            _warm(partial(sj.Monitor().fit, *_rows(*size))),
        )
    yield (
        "Warm `Fleet.fit`, 32 × 2,000 × (3, 32)",
        _warm(partial(sj.Fleet().fit, *_fleet(32, 2000, 3, 32)), 1),
    )


def scores(folder):
    import numpy as np

    import shelljax as sj

    x, y = _fleet(128, 4096, 3, 100)
    if not (path := folder.parent / "fleet.shell").exists():
        sj.Fleet(clusters=64).fit(x[:, :2048], y[:, :2048]).save(path)
    x, y = x[:, 2048:].copy(), y[:, 2048:].copy()
    score = partial(sj.load(path).score, x, y)
    yield "Warm `Fleet.score`, 128 × 2,048 × (3, 100), 64 clusters", _warm(score)
    whole = y.copy()
    y[np.random.default_rng(0).random(y.shape) < 0.01] = np.nan
    yield "The same with 1 % of cells missing", _warm(score)
    y[:] = whole
    y[::8, 100:, 7] += 0.5
    yield (
        "The same with a lasting fault on one asset in eight, and `events()`",
        _warm(lambda: score().events()),
    )


def updates(_):
    import shelljax as sj

    x, y = _rows(3000, 3, 24)
    monitor = sj.Monitor().fit(x[:2000], y[:2000])

    def stream():
        for row in range(2000, 3000):
            monitor.update(x[row : row + 1], y[row : row + 1])

    yield "`update` with one row of 24 channels, 1,000 times", _warm(stream, 2)


def files(folder):
    sys.path.append(str(ROOT))
    from bench import commands

    frame, model = commands.simulated(7400), folder / "model.shell"
    frame.write_csv(history := folder / "history.csv")
    commands.measure("fit", history, "--conditions", ",".join(frame.columns[:4]), "-o", model)
    # The shorter file fills the cache.
    for rows in (10**6, 10**7):
        commands.repeat(frame, rows, new := folder / "new.csv")
        seconds, _ = commands.measure("score", model, new, "-o", folder / "scores.csv")
    yield "`shelljax score -o`, 10 million rows of (4, 7)", seconds


PROBES = {
    probe.__name__: probe for probe in (first, second, commands, fits, scores, updates, files)
}


def _run(probe, tree, folder):
    ours = ("SHELLJAX_", "JAX_", "OPENBLAS_", "OMP_")
    env = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    env |= {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(folder)}
    folder.mkdir(parents=True, exist_ok=True)
    # -P keeps this folder off the path, so that the tree is what gets imported.
    command = [sys.executable, "-P", __file__, "--probe", probe]
    return json.loads(subprocess.check_output(command, env=env, cwd=folder))


def extract(commit, folder):
    """Put that commit's package in the folder."""
    archive = subprocess.check_output(["git", "archive", commit, "shelljax"], cwd=ROOT)
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)


def main(against, rounds, only):
    with tempfile.TemporaryDirectory() as scratch:
        trees, least = [ROOT], {}
        if against:
            extract(against, scratch)
            trees.append(Path(scratch))
        for tree in trees:
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", tree / "shelljax"], check=True
            )
        for turn in range(rounds):
            for probe in only:
                for side, tree in enumerate(trees):
                    for name, seconds in _run(probe, tree, Path(scratch, str(side), str(turn))):
                        times = least.setdefault(name, [float("inf")] * len(trees))
                        times[side] = min(times[side], seconds)
    columns = ["With default options", "Seconds", *([against, "Speed-up"] if against else [])]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for name, times in least.items():
        cells = [f"{t:.2f}" for t in times] + [f"{t / times[0]:.1f}×" for t in times[1:]]
        print("| " + " | ".join([name, *cells]) + " |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=PROBES, default=PROBES)
    parser.add_argument("--probe", choices=PROBES, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.probe:
        print(json.dumps(list(PROBES[arguments.probe](Path.cwd()))))
    else:
        main(arguments.against, arguments.rounds, arguments.only)
