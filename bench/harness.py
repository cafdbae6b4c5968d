"""Timing, memory and tables for the benchmarks."""

import argparse
import math
import os
import platform
import resource
import statistics
import time
import warnings
from pathlib import Path

import jax

import shelljax as sj


def once(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def median(work, repeats=5):
    """The median of warm runs. The caller has run the work once already."""
    return statistics.median(once(work) for _ in range(repeats))


def least(work, repeats=5):
    """The least of warm runs, after one that is not counted."""
    once(work)
    return min(once(work) for _ in range(repeats))


def in_turns(works, rounds=4, seconds=0.6, patience=40):
    """Each work's least time. They take turns, so that a slow spell of the machine hits them all.

    A turn repeats its work for `seconds`, which outlasts the spinning of another's idle threads.
    """
    best, start = [math.inf] * len(works), time.perf_counter()
    for _ in range(rounds):
        for at, work in enumerate(works):
            end = time.perf_counter() + seconds
            while time.perf_counter() < end:
                best[at] = min(best[at], once(work))
        if time.perf_counter() - start > patience:
            break
    return best


def peak_megabytes():
    """This process's greatest resident memory so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if platform.system() == "Darwin" else 1e3
    )


def hardware():
    info = Path("/proc/cpuinfo")
    models = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    cpu = models[0].partition(": ")[2] if models else platform.processor()
    device = jax.devices()[0]
    return (
        f"{jax.device_count()} × {device.platform} ({device.device_kind}); "
        f"host {cpu}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def header(*names):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|", flush=True)


def line(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def on_data(about, *every):
    """Run the parts that the command line names, or all, each on the folder of public data."""
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.DataWarning)
    for name in arguments.only:
        parts[name](arguments.data)
