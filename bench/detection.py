"""Detection on public data: `python -m bench.detection --data DIR`."""

from functools import partial

import jax
import numpy as np

import shelljax as sj
from bench import failures, public_sets, turbines
from bench.harness import header, line, on_data
from bench.peers import PEERS
from shelljax.core import clusterer, kriging


def pooled(task, values):
    """The values of the healthy test rows, and of the faulty ones."""
    pairs = list(zip(task.streams, values, strict=True))
    return (
        np.concatenate([v[getattr(s, kind)] for s, v in pairs]) for kind in ("healthy", "faulty")
    )


def ranking(task, scores):
    healthy, faulty = pooled(task, scores)
    return np.mean(faulty > np.quantile(healthy, 0.99))


def fitted(task, kind=sj.Monitor, **options):
    return kind(noise_floor=task.noise_floor, **options).fit(task.conditions, task.responses)


def results(task, monitor):
    return [monitor.score(stream.conditions, stream.responses) for stream in task.streams]


def _standardized(task):
    """The history and each stream as peers see them: all columns, in the history's deviations."""
    history = np.hstack([task.conditions, task.responses])
    centre = history.mean(axis=0)
    spread = np.where(np.ptp(history, axis=0) > 0, history.std(axis=0), 1)
    rows = [(np.hstack([s.conditions, s.responses]) - centre) / spread for s in task.streams]
    return (history - centre) / spread, rows


def peer_ranking(task, peer):
    history, rows = _standardized(task)
    scores = peer(history)(np.concatenate(rows))
    return ranking(task, np.split(scores, np.cumsum([len(r) for r in rows])[:-1]))


def peer_alarms(task, peer, blocks=30):
    """A peer's alarms, with its limit at 1 % of the history's held-out blocks."""
    history, rows = _standardized(task)
    fold = np.arange(len(history)) * blocks // len(history) % 5
    held_out = [peer(history[fold != one])(history[fold == one]) for one in range(5)]
    limit, score = np.quantile(np.concatenate(held_out), 0.99), peer(history)
    return [score(stream) > limit for stream in rows]


def own_alarms(task, rate=0.01, kind=sj.Monitor):
    return [result.alarm for result in results(task, fitted(task, kind, false_alarm_rate=rate))]


def mean_shares(tasks, alarms):
    """The shares of healthy and of faulty rows in alarm, averaged over the tasks."""
    return np.mean([[part.mean() for part in pooled(t, alarms(t))] for t in tasks], axis=0)


def pooled_f1(tasks, alarms):
    """F1 and the share of false alarms, from the counts of all the tasks."""
    pairs = [tuple(pooled(task, alarms(task))) for task in tasks]
    false, found = (np.concatenate(part) for part in zip(*pairs, strict=True))
    return 2 * found.sum() / (found.sum() + len(found) + false.sum()), false.mean()


_LIMITED = {name: partial(peer_alarms, peer=PEERS[name]) for name in ("Mahalanobis", "5-NN")} | {
    "shelljax": own_alarms
}


def to_failure(data):
    for name, tasks in failures.read(data).items():
        header(name, *failures.COLUMNS)
        for peer in ("Mahalanobis", "5-NN"):
            # These machines drift, so unbroken folds serve the peers far better.
            flags = [peer_alarms(failures.complete(task), PEERS[peer], 5)[0] for task in tasks]
            line(peer, *failures.cells(tasks, flags))
        scored = [results(task, fitted(task, false_alarm_rate=0.01))[0] for task in tasks]
        line("shelljax, `alarm`", *failures.cells(tasks, [result.alarm for result in scored]))
        for levels in (["warning", "critical"], ["critical"]):
            flags = [np.isin(result.priority, levels) for result in scored]
            line(f"shelljax, {' or '.join(levels)}", *failures.cells(tasks, flags))
        print("", *failures.remarks(tasks, [result.events() for result in scored]), sep="\n")


def wind_turbines(data):
    years = {name: tuple(turbines.years(data, name)) for name in turbines.NAMES}
    header(
        "Wind turbines, 12 false events a year asked",
        "Announcements in 2017",
        "Warnings or above",
        "Faults named",
    )
    for label, fit in (
        ("Boosted trees and control charts", turbines.by_boosted_trees),
        ("shelljax", turbines.by_shelljax),
    ):
        judged = {
            name: turbines.judge(fit(history, false_events_per_year=12), year, name)
            for name, (history, year) in years.items()
        }
        counts, named = [len(e) for e, _ in judged.values()], [n for _, n in judged.values()]
        line(
            label,
            f"{np.mean(counts):.1f} ({', '.join(map(str, counts))})",
            f"{np.mean([sum(one[2] != 'advisory' for one in e) for e, _ in judged.values()]):.1f}",
            f"{np.mean(named):.3f} ({', '.join(f'{share:.2f}' for share in named)})",
        )
    header("Logged failure", "First announcement on that component")
    for name, (events, _) in judged.items():
        for component, moment, warning in turbines.before_failures(years[name][1], events):
            line(f"{name}, {component.lower().replace('_', ' ')}, {str(moment)[:10]}", warning)


def flow_rig(data):
    header("Flow rig, rate 0.01", "False", "Found")
    for name, alarms in _LIMITED.items():
        false, found = mean_shares(public_sets.flow_rig(data), alarms)
        line(name, f"{false:.1%}", f"{found:.3f}")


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
    rows = {f"{name}, rate 0.01": alarms for name, alarms in _LIMITED.items()}
    rows["shelljax, the default rate of 0.001"] = partial(own_alarms, rate=1e-3)
    for name, alarms in rows.items():
        f1, false = pooled_f1(public_sets.skab(data), alarms)
        line(name, f"{f1:.3f}", f"{false:.1%}")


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


if __name__ == "__main__":
    on_data(
        __doc__,
        to_failure,
        failures.warning_size,
        wind_turbines,
        flow_rig,
        skab,
        sets,
        turbine_years,
        power_plant,
    )
