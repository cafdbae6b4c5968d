"""Learned weights and known faults: `python -m bench.teaching --data DIR`."""

import jax
import jax.numpy as jnp
import numpy as np

import shelljax as sj
from bench import public_sets, turbines
from bench.detection import fitted
from bench.harness import header, line, on_data
from shelljax import simulate
from shelljax.model import _descent, weights
from shelljax.model import monitor as pure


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
        "`Monitor().fit`, at a rate of 0.001": fitted(task),
        "`Monitor().learn_weights`": sj.Monitor().learn_weights(None, rows, faulty=faulty),
    }
    header(
        "Weights on TEP, ranking",
        "Later rows of the faults shown",
        "Faults not shown",
        "Own false alarms",
    )
    for name, monitor in monitors.items():
        healthy = monitor.score(None, task.streams[0].responses)
        limit = np.quantile(healthy.score, 0.99)
        found = (
            np.mean([monitor.score(None, s.responses[560:]).score > limit for s in kind])
            for kind in (shown, unseen)
        )
        line(name, *(f"{share:.3f}" for share in found), f"{healthy.alarm.mean():.1%}")


def known_faults(data):
    """Teach half of TEP's faults from rows 160 to 560. A later spell goes by its longest event."""
    task = public_sets.tep(data)
    header(
        "Taught",
        "Refused",
        "Named right",
        "Of their events",
        "Others named",
        "Of their events",
        "False alarms",
    )
    for first, label in ((1, "Odd faults"), (2, "Even faults")):
        monitor, taught, refused = fitted(task, false_alarm_rate=0.01), range(first, 22, 2), []
        spells = {fault: task.streams[fault].responses[560:] for fault in range(1, 22)}
        for fault in taught:
            try:
                monitor.learn_fault(str(fault), None, task.streams[fault].responses[160:560])
            except sj.InputError:
                refused.append(str(fault))
        results = {fault: monitor.score(None, rows) for fault, rows in spells.items()}
        # A spell is detected if most of its rows alarm. That leaves out faults 3, 9 and 15.
        found = {f: r.events() for f, r in results.items() if r.alarm.mean() > 0.5}
        cells = []
        for known in (True, False):
            own = {f: events for f, events in found.items() if (f in taught) == known}
            hits = {
                f: [
                    e.resembles == str(f) if known else bool(e.resembles)
                    for e in sorted(events, key=lambda e: -e.alarms)
                ]
                for f, events in own.items()
            }
            cells += [f"{sum(h[0] for h in hits.values())} of {len(hits)}"]
            cells += [f"{sum(map(sum, hits.values()))} of {sum(map(len, hits.values()))}"]
        false = monitor.score(None, task.streams[0].responses).alarm.mean()
        line(label, ", ".join(refused) or "none", *cells, f"{false:.1%}")


def simulated_weights(_):
    """100 channels, with faults of ±2.5σ on the same three; and 2 real conditions among 10."""
    header(
        "Weights", "Found at 1 % false alarms", "Of lone rows", "Its own false alarms at 1 % asked"
    )
    run = simulate.machine(24_000, 100)
    signs = np.random.default_rng(0).choice([-1, 1], (len(run), 3))
    faulty = run.responses.copy()
    faulty[:, [5, 40, 77]] += 2.5 * run.noise[0] * signs
    marked = np.arange(4000) >= 3500
    x, y = run.conditions, run.responses
    equal = sj.Monitor(false_alarm_rate=0.01).fit(x[:3500], y[:3500])
    learned = equal.learn_weights(
        x[:4000], np.where(marked[:, None], faulty[:4000], y[:4000]), faulty=marked
    )
    for name, monitor in (("Equal", equal), ("Learned from 500 faulty rows", learned)):
        healthy = monitor.score(x[4000:], y[4000:])
        found = np.mean(
            monitor.score(x[4000:], faulty[4000:]).score > np.quantile(healthy.score, 0.99)
        )
        lone = np.arange(20_000) % 20 == 0
        spiked = monitor.score(x[4000:], np.where(lone[:, None], faulty[4000:], y[4000:]))
        alone = np.mean(spiked.score[lone] > np.quantile(healthy.score, 0.99))
        line(name, f"{found:.1%}", f"{alone:.1%}", f"{healthy.alarm.mean():.2%}")

    header("Conditions", "Learned weights")
    run = simulate.machine(2000, 8, 2, irrelevant=8)
    found = list(
        sj.Monitor().learn_weights(run.conditions, run.responses).learning.conditions.values()
    )
    line("2 real", ", ".join(f"{weight:.2f}" for weight in found[:2]))
    line("8 irrelevant", f"at most {max(found[2:]):.3f}")


def _lagging(data):
    """Three machines of each kind, as conditions, responses, and what a fit should expect."""
    kinds = {}
    for name, lag in (("One lag", 8.0), ("A lag for each channel", np.geomspace(2, 60, 8))):
        runs = (
            simulate.machine(6000, 8, 2, irrelevant=3, dwell=20, lag=lag, seed=s, unit=s)
            for s in range(3)
        )
        kinds[name] = [(run.conditions, run.responses, run.truth) for run in runs]
    kinds["Wind turbines"] = []
    for name in turbines.NAMES:
        year = next(turbines.years(data, name))
        rows = np.flatnonzero(~year.near_failure)[:6000]
        x, y = (part[rows] for part in (year.conditions, year.responses))
        x, y = ((part - np.nanmean(part, 0)) / np.nanstd(part, 0) for part in (x, y))
        kinds["Wind turbines"].append((x, y, y))
    return kinds


def gradients(data):
    """Descend on held-out likelihood through each part, fit again, and judge that on new rows."""
    kinds = _lagging(data)
    header("Error over a plain fit's, with the gradient through", *kinds)

    def error(options, x, y, truth):
        monitor, new = (
            sj.Monitor(clusters=64, **options).fit(x[:2000], y[:2000]),
            (x[2000:], y[2000:]),
        )
        return np.sqrt(
            np.nanmean((monitor.score(*new).by_channel(*new).expected - truth[2000:]) ** 2)
        )

    def learner(again):
        @jax.jit
        def learn(x, y):
            model = pure.fit(pure.Config(clusters=64), x[:1200], y[:1200])

            def losses(free):
                trial = weights.reweigh(model, weights.from_logs(free[0]))
                trial = again(trial, jnp.exp(free[1]), x[:1200], y[:1200])
                parts = slice(1200, 1600), slice(1600, 2000)
                return tuple(weights.negative_log_likelihood(trial, x[p], y[p]) for p in parts)

            start = jax.tree.map(jnp.log, (weights.of(model), jnp.array([3.0, 30.0])))
            logs, constants = _descent.descend(losses, start, 0.1, 50)[0]
            return weights.from_logs(logs).conditions, jnp.exp(constants)

        return learn

    ways = {
        "Kriging alone (the default)": lambda model, *_: model,
        "And the soft assignment": lambda model, _, *rows: weights.reassign(model, *rows),
        "And the whitening": lambda model, _, *rows: weights.rewhiten(model, *rows),
        "And two time constants": weights.retime,
    }
    for name, again in ways.items():
        learn, cells = learner(again), []
        for machines in kinds.values():
            ratios = []
            for x, y, truth in machines:
                conditions, constants = (part.tolist() for part in learn(x, y))
                options = {
                    "condition_weights": conditions,
                    "lags": constants if again is weights.retime else "auto",
                }
                ratios.append(error(options, x, y, truth) / error({}, x, y, truth))
            cells.append(", ".join(f"{ratio:.2f}" for ratio in ratios))
        line(name, *cells)


if __name__ == "__main__":
    on_data(__doc__, learned_weights, known_faults, simulated_weights, gradients)
