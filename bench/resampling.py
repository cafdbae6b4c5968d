"""The bootstrap against known truth and a plant: `python -m bench.resampling --data DIR`."""

import numpy as np
from scipy.signal import lfilter

import shelljax as sj
from bench import turbines
from bench.harness import header, line, on_data
from shelljax import simulate


def dispersion(_):
    """σ_M over the true root-mean-square error, across 12 histories of one machine."""
    header(
        "σ_M / true error", "Kriging", "Reweighted rows", "Reweighted blocks", "Reclustered blocks"
    )
    for name, conditions, memory in (
        ("L=1, independent", 1, 0.0),
        ("L=3, independent", 3, 0.0),
        ("L=1, autocorrelation 0.9", 1, 0.9),
    ):
        at = np.random.default_rng(0).uniform(0.1, 0.9, (32, conditions))
        errors, estimates = [], []
        for seed in range(12):
            run = simulate.machine(2000, 8, conditions, autocorrelation=memory, seed=seed)
            rows = run.conditions, run.responses
            monitor = sj.Monitor().fit(*rows)
            expected, sigma_m = monitor.predict(at)
            errors.append(np.linalg.norm(expected - run.manifold(at), axis=1))
            ways = ({"block": 1}, {}, {"depth": "recluster"})
            estimates.append(
                [
                    sigma_m,
                    *(
                        monitor.bootstrap(*rows, at=at, resamples=32, seed=seed, **way).sigma_m
                        for way in ways
                    ),
                ]
            )
        ratios = np.sqrt(np.mean(np.square(estimates), axis=(0, 2)) / np.mean(np.square(errors)))
        line(name, *(f"{ratio:.2f}" for ratio in ratios))


def drift(_):
    """White noise, and a share of the variance that is an autoregression; 50 histories of each."""
    header(
        "Rows, drift's memory, its share",
        "σ_M / true error",
        "Median block",
        "Rate held",
        "Limit held",
        "Too short",
        "Median widths",
    )
    at = np.linspace(0.1, 0.9, 16)[:, None]
    for rows, memory, share in (
        (8000, 1, 0),
        (8000, 50, 0.2),
        (8000, 100, 0.5),
        (8000, 200, 0.05),
        (2000, 50, 0.2),
        (2000, 200, 0.25),
    ):
        errors, estimates, blocks, held, widths = [], [], [], [], []
        for seed in range(100, 150):
            run, kept = simulate.machine(rows + 40_000, seed=seed), 1 - 1 / memory
            shocks = np.random.default_rng((1, seed)).standard_normal((len(run) + 4000, 8))
            slow = lfilter([(1 - kept**2) ** 0.5], [1, -kept], shocks, axis=0)[4000:]
            x = run.conditions
            y = (
                run.truth
                + (1 - share) ** 0.5 * (run.responses - run.truth)
                + 0.1 * share**0.5 * slow
            )
            monitor = sj.Monitor(false_alarm_rate=0.003).fit(x[:rows], y[:rows])
            spread = monitor.bootstrap(x[:rows], y[:rows], at=at, resamples=256)
            errors.append(np.sum((monitor.predict(at)[0] - run.manifold(at)) ** 2, axis=1))
            estimates.append(spread.sigma_m**2)
            blocks.append(spread.block)
            new = monitor.score(x[rows:], y[rows:])
            truths = new.alarm.mean(), np.nanquantile(new.score, 1 - 0.8 * 0.003)
            pairs = zip((spread.false_alarm_rate, spread.limit), truths, strict=True)
            held.append([*(low <= truth <= high for (low, high), truth in pairs), spread.too_short])
            widths.append([np.divide(*spread.false_alarm_rate[::-1]), np.ptp(spread.limit)])
        ratio = np.sqrt(np.mean(estimates) / np.mean(errors))
        shares = (f"{one:.0%}" for one in np.mean(held, axis=0))
        line(
            f"{rows:,}, {memory}, {share:.0%}",
            f"{ratio:.2f}",
            f"{np.median(blocks):.0f}",
            *shares,
            "{:.1f}×, {:.2f}".format(*np.median(widths, axis=0)),
        )


def wind_turbines(data):
    """σ_M over the spread of four fits on disjoint parts of 2016, at 64 of its conditions."""
    header("Turbine, parts", "Kriging", "Rows resampled", "Blocks resampled", "Median block")
    for name in turbines.NAMES:
        year = next(turbines.years(data, name))
        healthy = np.flatnonzero(~year.near_failure & np.isfinite(year.conditions).all(axis=1))
        at = year.conditions[np.random.default_rng(0).choice(healthy, 64)]
        week = (year.time[healthy] - year.time[0]) // np.timedelta64(7, "D")
        for way, part in (
            ("alternate weeks", week % 4),
            ("quarters", np.arange(len(healthy)) * 4 // len(healthy)),
        ):
            expected, estimates, blocks = [], [], []
            for rows in (healthy[part == one] for one in range(4)):
                x, y = year.conditions[rows], year.responses[rows]
                monitor = sj.Monitor().fit(x, y, time=year.time[rows])
                mean, kriged = monitor.predict(at)
                spreads = [
                    monitor.bootstrap(x, y, at=at, resamples=128, block=b) for b in (1, None)
                ]
                expected.append(mean)
                estimates.append([kriged, *(one.sigma_m for one in spreads)])
                blocks.append(spreads[1].block)
            between = np.nansum(np.var(expected, axis=0, ddof=1), axis=1)
            ratios = np.median(np.sqrt(np.mean(np.square(estimates), axis=0) / between), axis=1)
            line(f"{name}, {way}", *(f"{one:.2f}" for one in ratios), f"{np.median(blocks):.0f}")


if __name__ == "__main__":
    on_data(__doc__, dispersion, drift, wind_turbines)
