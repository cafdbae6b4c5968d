"""Accuracy on simulated machines, whose truth is known: `python -m bench.truth`."""

import argparse
import warnings

import numpy as np
from scipy import optimize, stats

import shelljax as sj
from bench.harness import header, line
from shelljax import simulate

RATE = 1e-3


def alarms():
    """False alarms, and faults in random directions that the ideal detector finds at 80 %."""
    header(
        "Channels",
        "False alarms at 0.1 % asked: mean (range of 5 machines)",
        "Found by the row's score",
    )
    for channels in (14, 100, 1000):
        limit = stats.chi2.isf(RATE, channels)
        size = optimize.brentq(
            lambda s, n=channels, q=limit: stats.ncx2.sf(q, n, s**2) - 0.8, 1, 100
        )
        false, found = [], []
        for seed in range(5):
            run = simulate.machine(48_000, channels, 2, seed=seed, unit=seed)
            history, test = run[:8000], run[8000:]
            monitor = sj.Monitor(false_alarm_rate=RATE).fit(history.conditions, history.responses)
            false.append(monitor.score(test.conditions, test.responses).alarm.mean())
            faults = np.random.default_rng(seed).normal(size=(4096, channels))
            faults *= size * run.noise / np.linalg.norm(faults, axis=1, keepdims=True)
            result = monitor.score(test.conditions[:4096], test.responses[:4096] + faults)
            found.append(np.mean(result.score > result.limit))
        line(
            channels,
            f"{np.mean(false):.3%} ({min(false):.3%} to {max(false):.3%})",
            f"{np.mean(found):.1%} (least {min(found):.1%})",
        )


def budget():
    """A year of hourly history with seasons, and then four healthy years, on each of 5 machines."""
    header("Autocorrelation", "Events a year, for 4 asked", "For 12", "For 50")
    year = 8760
    time = np.datetime64("2020", "h") + np.arange(5 * year)
    for memory in (0, 0.8, 0.95):
        counts = []
        for seed in range(5):
            run = simulate.machine(
                5 * year, 14, 2, autocorrelation=memory, season=1, seed=seed, unit=seed
            )
            x, y = run.conditions, run.responses
            monitor = sj.Monitor().fit(x[:year], y[:year], time=time[:year])
            asked = (monitor.adjust(false_events_per_year=n) for n in (4, 12, 50))
            counts.append([len(one.score(x[year:], y[year:]).events()) / 4 for one in asked])
        spans = zip(np.mean(counts, 0), np.min(counts, 0), np.max(counts, 0), strict=True)
        line(memory, *("{:.1f} ({:.1f} to {:.1f})".format(*span) for span in spans))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (alarms, budget)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore", sj.DataWarning)
    for name in parser.parse_args().only:
        parts[name]()
