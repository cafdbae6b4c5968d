"""The speed table, on whatever device JAX finds: `python -m bench.speed`.

Each case runs in a process of its own, so that its compilation and its peak memory are its own.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from functools import partial

import jax

import shelljax as sj
from bench.cases import CASES, reader
from bench.harness import hardware, header, in_turns, line, peak_megabytes


def machine_limits(size=4 * 10**8, side=2048):
    """Bytes and float32 operations a second, from a read of this size and a square product."""
    read, square = reader(size), jax.random.normal(jax.random.key(0), (side, side))
    multiply = partial(jax.jit(partial(jax.numpy.matmul, precision="highest")), square, square)
    reading, multiplying = in_turns([read, multiply])
    return size / reading, 2 * side**3 / multiplying


def measure(case, bandwidth, rate):
    start = time.perf_counter()
    ours = jax.block_until_ready(case.run())
    first, peak = time.perf_counter() - start, peak_megabytes()
    for peer in case.peers:
        theirs = jax.block_until_ready(peer.run())
        if peer.agrees and not peer.agrees(ours, theirs):
            raise SystemExit(f"{peer.name} disagrees with shelljax on {case.work}.")
    seconds, *others = in_turns([case.run, *(peer.run for peer in case.peers)])
    shares = {
        "bandwidth": case.traffic / bandwidth / seconds,
        "products": case.operations / rate / seconds,
    }
    limit = max(shares, key=shares.get)
    cells = [
        f"{case.work}: {case.size}",
        f"{1e3 * seconds:,.1f}",
        f"{max(first - seconds, 0):.1f}",
        f"{peak:,.0f}",
        f"{shares[limit]:.0%} of {limit}",
    ]
    for peer, elapsed in zip(case.peers, others, strict=True):
        speed_up = elapsed / peer.share / seconds
        line(*cells, peer.name + (" *" if peer.share < 1 else ""), f"{speed_up:,.2f}×")
        cells = [""] * len(cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--limits", nargs=2, type=float, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.DataWarning)
    command = [sys.executable, "-m", "bench.speed"]
    # A stored program would hide the time that compiling takes.
    os.environ["SHELLJAX_CACHE"] = "off"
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
