"""Detection on public data: `python -m bench.detection --data DIR`."""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np

import shelljax as sj
from bench import public_sets
from bench.harness import header, line
from bench.peers import PEERS
from shelljax.core import clusterer, kriging

# One setting for all 34 SKAB runs, chosen on them, as the leaderboard's entries chose theirs.
SKAB_SETTING = {
    "false_alarm_rate": 3e-4,
    "smoothing": 0.15,
    "persistence": (3, 5),
    "clear_after": 2,
    "reach": np.inf,
}


def pooled(task, values):
    """The values of the healthy test rows, and of the faulty ones."""
    pairs = list(zip(task.streams, values, strict=True))
    return (
        np.concatenate([v[getattr(s, kind)] for s, v in pairs]) for kind in ("healthy", "faulty")
    )


def ranking(task, scores):
    healthy, faulty = pooled(task, scores)
    return np.mean(faulty > np.quantile(healthy, 0.99))


def fitted(task, **options):
    return sj.Monitor(noise_floor=task.noise_floor, **options).fit(task.conditions, task.responses)


def results(task, monitor):
    return [monitor.score(stream.conditions, stream.responses) for stream in task.streams]


def peer_ranking(task, peer):
    history = np.hstack([task.conditions, task.responses])
    centre, spread = (
        history.mean(axis=0),
        np.where(np.ptp(history, axis=0) > 0, history.std(axis=0), 1),
    )
    score = peer((history - centre) / spread)
    rows = [(np.hstack([s.conditions, s.responses]) - centre) / spread for s in task.streams]
    return ranking(
        task, np.split(score(np.concatenate(rows)), np.cumsum([len(r) for r in rows])[:-1])
    )


def sets(data):
    header("Ranking", *PEERS, "`paper`", "`calibrated`")
    own = []
    for name, read in public_sets.SETS.items():
        task = read(data)
        both = [
            results(task, fitted(task, method=m, false_alarm_rate=0.01))
            for m in ("paper", "calibrated")
        ]
        shares = [peer_ranking(task, peer) for peer in PEERS.values()]
        shares += [ranking(task, [r.score for r in method]) for method in both]
        line(name, *(f"{share:.3f}" for share in shares))
        own.append(
            [
                name,
                *(
                    f"{a.mean():.1%}"
                    for method in both
                    for a in pooled(task, [r.alarm for r in method])
                ),
            ]
        )
    header(
        "Own alarms",
        "`paper`, false",
        "`paper`, found",
        "`calibrated`, false",
        "`calibrated`, found",
    )
    for cells in own:
        line(*cells)


def skab(data):
    header("SKAB", "F1", "False alarms")
    tasks = list(public_sets.skab(data))
    for name, options in (
        ("Defaults, rate 0.01", {"false_alarm_rate": 0.01}),
        ("One chosen setting", SKAB_SETTING),
    ):
        pairs = [
            tuple(pooled(t, [r.alarm for r in results(t, fitted(t, **options))])) for t in tasks
        ]
        false, found = (np.concatenate(part) for part in zip(*pairs, strict=True))
        line(
            name,
            f"{2 * found.sum() / (found.sum() + len(found) + false.sum()):.3f}",
            f"{false.mean():.1%}",
        )


def turbine_years(data):
    header("Gas turbine, fitted on 2011 and 2012 with the defaults", "Rows in alarm")
    years = {year: public_sets.turbine_year(data, year) for year in range(2011, 2016)}
    monitor = sj.Monitor().fit(
        *(np.vstack(pair) for pair in zip(years[2011], years[2012], strict=True))
    )
    for year in (2013, 2014, 2015):
        line(year, f"{monitor.score(*years[year]).alarm.mean():.1%}")


def power_plant(data):
    header("Power plant, kriging alone", "Mean RMSE over 20 splits")
    table = np.loadtxt(data / "ccpp" / "ccpp.csv", delimiter=",", skiprows=1)
    table = (table - table.mean(axis=0)).astype(np.float32)
    splits = np.load(data / "ccpp" / "splits.npz")

    @jax.jit
    def error(config, train, test):
        state, _ = clusterer.scan(config, clusterer.init(config), train)
        manifold = kriging.fit(
            state.mean[:, :4], state.mean[:, 4:], state.variance[:, 4:], state.population
        )
        return ((kriging.predict(manifold, test[:, :4])[0] - test[:, 4:]) ** 2).mean() ** 0.5

    for clusters in (200, 500):
        config = clusterer.Config(clusters, (True,) * 4 + (False,))
        errors = [
            error(config, table[a], table[b])
            for a, b in zip(splits["train"], splits["test"], strict=True)
        ]
        line(f"{clusters} clusters", f"{np.mean(errors):.3f}")


def learned_weights(data):
    """Learn from the odd TEP faults; test on later rows of those, and on the even ones."""
    task = public_sets.tep(data)
    shown, unseen = task.streams[1::2], task.streams[2::2]
    examples = np.concatenate([stream.responses[160:560:4] for stream in shown])
    rows = np.vstack([task.responses, examples])
    faulty = np.arange(len(rows)) >= len(task.responses)
    by_range = fitted(task, method="paper", false_alarm_rate=0.01)
    calibrated = fitted(task, false_alarm_rate=0.01)
    by_noise = {"channel_weights": np.ptp(task.responses, axis=0) / task.responses.std(axis=0)}
    monitors = {
        "Range": by_range,
        "Noise": fitted(task, method="paper", **by_noise),
        "Range, then learned": by_range.learn_weights(None, rows, faulty=faulty),
        "Whitened (the default)": calibrated,
        "Whitened, then learned": calibrated.learn_weights(None, rows, faulty=faulty),
    }
    header("Weights on TEP, ranking", "Later rows of the faults shown", "Faults not shown")
    for name, monitor in monitors.items():
        limit = np.quantile(monitor.score(None, task.streams[0].responses).score, 0.99)
        found = (
            np.mean([monitor.score(None, s.responses[560:]).score > limit for s in kind])
            for kind in (shown, unseen)
        )
        line(name, *(f"{share:.3f}" for share in found))


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (sets, skab, turbine_years, power_plant, learned_weights)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sj.DataWarning)
    for name in arguments.only:
        parts[name](arguments.data)
