"""Check and time shelljax on whatever device JAX finds: `make gpu`, or `python -m bench.gpu`.

Each case has its own process and time limit, so one that fails or hangs loses no other result.
The checks run first, side by side. Spare cores meanwhile compile the timed cases into a cache
that lasts for the run. Those cases are then timed one at a time.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[2]
CHECKS = ("same_turbines", "same_fleet", "same_bootstrap", "same_gradient")
# The slowest come last, so that they cannot use up the others' time.
TIMINGS = (
    *("scan", "comparator", "clusterer", "bootstrap", "kriging", "weights"),
    *("score", "update", "first_answer", "fit"),
)
# A check takes its share of the card at once, so that no timed case can take it away while that
# compiles. A timed case takes memory as it needs it, and leaves the rest to its peer.
CHECKING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "true", "XLA_PYTHON_CLIENT_MEM_FRACTION": "0.06"}
TIMING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "XLA_PYTHON_CLIENT_MEM_FRACTION": "0.9"}


def attempt(command, seconds, **options):
    """Run a command and any children for at most this long. Returns what went wrong, or None."""
    if seconds <= 0:
        return "was not started, because the run's time was up"
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True, **options) as child:
        try:
            status = child.wait(seconds)
        except subprocess.TimeoutExpired:
            return f"was stopped after {seconds:.0f} s"
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
    return f"failed with status {status}" if status else None


def main(arguments, folder):
    start, failures = time.monotonic(), {}
    settings = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "programs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    plan = {"folder": str(folder), "data": arguments.data, "profile": arguments.profile}

    def run(action, name, memory, **options):
        left = start + 60 * arguments.minutes - time.monotonic()
        command = [sys.executable, "-u", "-m", "bench.gpu.worker", action, name, json.dumps(plan)]
        return attempt(command, min(arguments.limit, left), env=settings | memory, **options)

    def report(action, name, memory):
        if failure := run(action, name, memory):
            failures[name] = failure
            print(f"{name} {failure}.", flush=True)

    # This process never starts a backend, which would hold some of the card.
    report("describe", "device", TIMING)
    if failures:
        return failures
    plan |= json.loads((folder / "device.json").read_text())
    plan["small"] = arguments.small or plan["platform"] == "cpu"
    checks, timings = (
        [name for name in own if name in arguments.only] for own in (CHECKS, TIMINGS)
    )
    with ThreadPoolExecutor(arguments.jobs) as pool:
        jobs = [pool.submit(report, "check", name, CHECKING) for name in checks]
        if arguments.jobs > len(CHECKS):
            # These may run out of memory together. By then they have compiled, which is their job.
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            cached = (name for name in timings if name != "first_answer")
            jobs += [pool.submit(run, "compile", name, TIMING, **quiet) for name in cached]
        for job in jobs:
            job.result()
    for name in timings:
        report("time", name, TIMING)
    print(f"\nThe run took {time.monotonic() - start:.0f} s.")
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    cases = CHECKS + TIMINGS
    parser.add_argument(
        "--only",
        nargs="+",
        choices=cases,
        default=cases,
        metavar="CASE",
        help=f"some of: {', '.join(cases)}",
    )
    parser.add_argument(
        "--data", type=os.path.abspath, help="the folder that holds edp/, for the wind turbines"
    )
    parser.add_argument("--small", action="store_true", help="the small sizes, as on a CPU")
    parser.add_argument("--profile", action="store_true", help="list each case's slowest kernels")
    parser.add_argument("--minutes", type=float, default=8, help="for the whole run (8)")
    parser.add_argument("--limit", type=float, default=240, help="seconds for each case (240)")
    parser.add_argument(
        "--jobs",
        type=int,
        default=os.cpu_count(),
        help="processes that check or compile at once (one for each core)",
    )
    with tempfile.TemporaryDirectory() as scratch:
        failed = main(parser.parse_args(), Path(scratch))
    sys.exit(f"Not finished: {', '.join(failed)}." if failed else 0)
