"""How time and memory grow with size: `python -m bench.scale`."""

import multiprocessing
import warnings
from functools import partial

import jax

import shelljax as sj
from bench.cases import fleet_of, machine
from bench.harness import header, line, median, once, peak_megabytes


def score(assets=4, rows=4096, channels=100):
    return partial(fleet_of(assets, channels, 32).score, *machine(assets, rows, channels, 3))


def tick(assets):
    fleet = fleet_of(assets, 100, 32)
    held = sum(leaf.nbytes for leaf in jax.tree.leaves(fleet._live.fitted.model)) / assets
    return partial(fleet.update, *machine(assets, 1, 100, 3)), f"{held / 1e3:.0f} kB an asset"


def bootstrap(resamples):
    (x,), (y,) = machine(1, 20_000, 100, 3)
    return partial(
        sj.Monitor(clusters=64).fit(x, y).bootstrap,
        x,
        y,
        at=x[:64],
        resamples=resamples,
        progress=False,
    )


def measure(make, sizes, results):
    warnings.simplefilter("ignore", sj.DataWarning)
    for size in sizes:
        work, *remarks = made if isinstance(made := make(**size), tuple) else (made,)
        once(work)
        results.put((median(work, 3), peak_megabytes(), remarks))


if __name__ == "__main__":
    header("Work", "Tenfold", "ms", "Time grows", "Peak MB, data included")
    context = multiprocessing.get_context("spawn")
    for work, make, axis, small in (
        ("`Fleet.score`", score, "rows", 16_384),
        ("`Fleet.score`", score, "channels", 100),
        ("`Fleet.update`", tick, "assets", 1000),
        ("Bootstrap", bootstrap, "resamples", 1000),
    ):
        results = context.SimpleQueue()
        process = context.Process(
            target=measure, args=(make, [{axis: small}, {axis: 10 * small}], results)
        )
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)
        (before, low, _), (after, high, remarks) = results.get(), results.get()
        line(
            work,
            f"{small:,} to {10 * small:,} {axis}",
            f"{1e3 * before:,.0f} to {1e3 * after:,.0f}",
            f"{after / before:.1f}×",
            "; ".join([f"{low:,.0f} to {high:,.0f}", *remarks]),
        )
