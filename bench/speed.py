"""The speed table, on whatever device JAX finds: `python -m bench.speed`.

Each case runs in a process of its own, so that its compilation and its peak memory are its own.
"""

import argparse
import subprocess
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np

import shelljax as sj
from bench.cases import CASES, reader
from bench.harness import hardware, header, line, median, once, peak_megabytes


def machine_limits():
    """Bytes and float32 operations per second."""
    read, square = reader(4 * 10**8), jax.device_put(np.ones((2048, 2048), np.float32))
    multiply = partial(jax.jit(partial(jax.numpy.matmul, precision="highest")), square, square)
    once(read), once(multiply)
    return 4e8 / median(read), 2 * 2048**3 / median(multiply)


def measure(case, bandwidth, rate):
    start = time.perf_counter()
    ours = jax.block_until_ready(case.run())
    first = time.perf_counter() - start
    seconds = median(case.run, 3 if first > 10 else 9)
    shares = {
        "bandwidth": case.traffic / bandwidth / seconds,
        "products": case.operations / rate / seconds,
    }
    limit = max(shares, key=shares.get)
    cells = [
        f"{case.work}: {case.size}",
        f"{1e3 * seconds:,.1f}",
        f"{max(first - seconds, 0):.1f}",
        f"{peak_megabytes():,.0f}",
        f"{shares[limit]:.0%} of {limit}",
    ]
    for peer in case.peers:
        theirs = jax.block_until_ready(peer.run())
        if peer.agrees and not peer.agrees(ours, theirs):
            raise SystemExit(f"{peer.name} disagrees with shelljax on {case.work}.")
        elapsed = median(peer.run, 3) / peer.share
        line(*cells, peer.name + (" *" if peer.share < 1 else ""), f"{elapsed / seconds:,.2f}×")
        cells = [""] * len(cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--limits", nargs=2, type=float, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.DataWarning)
    command = [sys.executable, "-m", "bench.speed"]
    if arguments.limits == [0, 0]:
        print(hardware(), *machine_limits(), sep="\n")
    elif arguments.limits:
        measure(CASES[arguments.only[0]](), *arguments.limits)
    else:
        # This process never starts a backend, since an accelerator serves one process at a time.
        where, *limits = subprocess.check_output(
            [*command, "--limits", "0", "0"], text=True
        ).splitlines()
        print(
            f"{where}. Measured limits: "
            f"{float(limits[0]) / 1e9:.0f} GB/s, {float(limits[1]) / 1e9:.0f} GFLOP/s."
        )
        header("Work", "ms", "Compile, s", "Peak MB", "Share of limit", "Against", "Speed-up")
        for name in arguments.only:
            subprocess.run([*command, "--only", name, "--limits", *limits], check=True)
