"""Time the command line as its users meet it: `python -m bench.commands`. Needs a POSIX system."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from shelljax import simulate

SHELLJAX = [sys.executable, "-m", "shelljax"]
CONDITIONS, CHANNELS = 4, 7
# A child's peak memory starts at its parent's, so a small process launches the measured one.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(*words):
    """The seconds and the peak megabytes of one command."""
    command = [sys.executable, "-c", LAUNCHER, *SHELLJAX, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def simulated(rows):
    """A healthy machine's table of 11 columns."""
    run = simulate.machine(rows, channels=CHANNELS, conditions=CONDITIONS)
    values = np.hstack([run.conditions, run.responses]).round(4)
    return pl.from_numpy(values, [*run.condition_names, *run.channel_names], orient="row")


def repeat(frame, rows, path):
    """Write the frame over and over, up to this many rows."""
    body = frame.write_csv(include_header=False)
    with path.open("w") as file:
        file.write(frame[: rows % len(frame)].write_csv())
        file.writelines(body for _ in range(rows // len(frame)))


def delays(model, frame):
    """The milliseconds from sending each row to `watch` until its answer."""
    header, *lines = frame.write_csv().encode().splitlines(keepends=True)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    waits = []
    with subprocess.Popen([*SHELLJAX, "watch", model], **pipes) as child:
        if not any(line.startswith(b"Watching") for line in child.stderr):
            sys.exit("watch did not start.")
        for line in [header + lines[0], *lines[1:]]:
            start = time.perf_counter()
            os.write(child.stdin.fileno(), line)
            if not child.stdout.readline():
                sys.exit(child.stderr.read().decode())
            waits.append(1e3 * (time.perf_counter() - start))
    return waits


def figures(folder, data, tiny):
    """Each measurement's name and result."""
    if data:
        history, conditions = data / "gas_turbine" / "gt_2011.csv", "AT,AP,AH,TEY"
        frame = pl.read_csv(history, infer_schema_length=None)
    else:
        history, frame = folder / "history.csv", simulated(250 if tiny else 7400)
        conditions = ",".join(frame.columns[:CONDITIONS])
        frame.write_csv(history)
    model, new, scores = folder / "model.shell", folder / "new.csv", folder / "scores.csv"

    yield "`--help`, median of 5", f"{np.median([measure('--help')[0] for _ in range(5)]):.2f} s"
    measure("fit", history, "--conditions", conditions, "-o", model)

    sizes = (500, 1000) if tiny else (10**6, 10**7)
    for at, rows in enumerate(sizes):
        repeat(frame, rows, new)
        if at == 0:
            measure("score", model, new)  # Fills the cache.
        seconds, peak = measure("score", model, new, "-o", scores)
        yield f"`score -o`, {rows:,} rows", f"{rows / seconds:,.0f} rows/s, peak {peak:,.0f} MB"

    median, worst = np.percentile(delays(model, frame[: 20 if tiny else 1000]), [50, 99])
    yield "`watch`, delay per row", f"median {median:.1f} ms, 99th percentile {worst:.1f} ms"


def main():
    """Print the table. Times include the start of the process."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds gas_turbine/")
    parser.add_argument("--tiny", action="store_true", help="only check that the script runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["SHELLJAX_CACHE"] = str(Path(folder, "cache"))
        print("| Command | Result |\n|---|---|")
        for name, result in figures(Path(folder), arguments.data, arguments.tiny):
            print(f"| {name} | {result} |", flush=True)


if __name__ == "__main__":
    main()
