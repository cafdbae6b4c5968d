"""One case of `python -m bench.gpu`, in a process of its own."""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import jax

import shelljax as sj
from bench.gpu import checks, timings
from bench.harness import hardware, in_turns, once
from bench.speed import machine_limits

# A call that takes longer than this many seconds is not repeated.
_LONG = 40


def describe(_, plan):
    """Name the device and the commit, and measure the two ceilings."""
    platform = jax.default_backend()
    # A card needs larger arrays than a CPU, or the launches would be what is measured.
    bandwidth, rate = machine_limits() if platform == "cpu" else machine_limits(4 * 10**9, 8192)
    commit = subprocess.getoutput("git describe --always --dirty 2>/dev/null") or "unknown"
    print(f"{hardware()}; commit {commit}.")
    print(f"Ceilings: {bandwidth / 1e9:,.0f} GB/s, and {rate / 1e9:,.0f} GFLOP/s in full float32.")
    if platform == "cpu":
        print("There is no accelerator, so the sizes are small and no figure here is a GPU's.")
    found = {"platform": platform, "bandwidth": bandwidth, "rate": rate}
    Path(plan.folder, "device.json").write_text(json.dumps(found))


def check(name, plan):
    print(f"{name}: {getattr(checks, name)(plan)}")


def compile_only(name, plan):
    for work in getattr(timings, name)(plan):
        jax.block_until_ready(work.run())


def measure(name, plan):
    """Time a case, and then each peer in turns with it, once that has given the same answer."""
    parts = getattr(timings, name)(plan)
    case = next(parts)
    start = time.perf_counter()
    ours = jax.block_until_ready(case.run())
    first = time.perf_counter() - start
    seconds = first if first > _LONG else in_turns([case.run], rounds=2, patience=2)[0]
    shares = {
        "the bandwidth": case.traffic / plan.bandwidth / seconds,
        "the rate of products": case.operations / plan.rate / seconds,
    }
    ceiling = max(shares, key=shares.get)
    print(f"\n{name}: {case.work}, {case.size}")
    print(f"  {1e3 * seconds:,.2f} ms, or {case.count / seconds:,.1f} {case.unit} a second.")
    print(f"  That is {shares[ceiling]:.1%} of {ceiling}. The first call took {first:.1f} s.")
    print(f"  The target on an H100 is {case.target}.")
    if plan.profile:
        profile(case.run)
    try:
        for peer in parts:
            compare(case, ours, peer)
    except ModuleNotFoundError as error:
        print(f"  The peer was skipped, because {error.name} is not installed.")


def compare(case, ours, peer):
    theirs = jax.block_until_ready(peer.run())
    if peer.agrees and not peer.agrees(ours, theirs):
        sys.exit(f"  {peer.name} does not give shelljax's answer.")
    del theirs
    mine, other = in_turns([case.run, peer.run], rounds=2, seconds=0.3, patience=2)
    other /= peer.share
    scaled = f" (timed on {peer.share:.1%} of the work, and scaled)" * (peer.share < 1)
    print(f"  {peer.name}: {1e3 * other:,.2f} ms{scaled}. Our speed-up is {other / mine:.2f}×.")


def profile(work):
    """Print the kernels that take the most of one call."""
    warnings.simplefilter("ignore", DeprecationWarning)  # JAX's own classes of events raise one.
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            seconds = once(work)
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    spent, calls = Counter(), Counter()
    # An accelerator's own plane lists its kernels. On a CPU they are among the host's events.
    planes = [one for one in trace.planes if one.name.startswith("/device:")] or trace.planes
    for event in (event for plane in planes for line in plane.lines for event in line.events):
        if "hlo_op" in dict(event.stats):
            spent[event.name] += event.duration_ns / 1e6
            calls[event.name] += 1
    print(f"  A traced call of {1e3 * seconds:,.1f} ms ran {calls.total():,} kernels and loops:")
    for name, milliseconds in spent.most_common(10):
        print(f"  {milliseconds:10,.2f} ms {calls[name]:8,} × {name[:70]}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.DataWarning)
    actions = {"describe": describe, "check": check, "compile": compile_only, "time": measure}
    action, name, plan = sys.argv[1:]
    actions[action](name, SimpleNamespace(**json.loads(plan)))
