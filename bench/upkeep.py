"""A backtest, and a new machine from its sisters: `python -m bench.upkeep --data DIR`."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import shelljax as sj
from bench import turbines

_PARTS = ("conditions", "responses", "time")


def _by_name(years, part):
    return {
        name: np.concatenate([getattr(one, part) for one in own]) for name, own in years.items()
    }


def _least_time(work):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def backtest(years):
    x, y, times = (_by_name(years, part) for part in _PARTS)
    channels = years["T01"][0].channels
    log = [
        {
            "time": moment,
            "asset": name,
            "note": part,
            "channels": [f"y{at}" for at, own in enumerate(channels) if own.startswith(prefix)],
        }
        for name, (year, _) in years.items()
        for part, moment in year.failures
        for prefix in [turbines.CHANNELS[part]]
    ]
    fleet, plan = sj.Fleet(false_events_per_year=12), {"fit_until": "2016-12-31", "lead": "60d"}

    def by_hand():
        first, second = ({n: own[at : at + 1] for n, own in years.items()} for at in (0, 1))
        *history, when = (_by_name(first, part) for part in _PARTS)
        fleet.fit(*history, time=when, exclude=_by_name(first, "near_failure"))
        *later, when = (_by_name(second, part) for part in _PARTS)
        fleet.update(*later, time=when).events()

    def run():
        return sj.backtest(fleet, x, y, log, time=times, **plan)

    print(run())
    print(
        f"\nWarm: {_least_time(run):.2f} s; its fit and score alone {_least_time(by_hand):.2f} s\n"
    )


def newcomers(years):
    print("| Newcomer | Start | Error, °C | Band, °C | Rows not ok |\n|---|---|---|---|---|")
    for name, (year, _) in years.items():
        first = year.time < year.time[0] + np.timedelta64(14, "D")
        (*own, when), (x, y, later) = (
            [{name: getattr(year, part)[rows]} for part in _PARTS] for rows in (first, ~first)
        )
        sisters = {other: both[:1] for other, both in years.items() if other != name}
        *history, times = (_by_name(sisters, part) for part in _PARTS)
        fleet = sj.Fleet(false_alarm_rate=0.01).fit(*history, time=times)
        starts = {
            "its own days": sj.Fleet(false_alarm_rate=0.01).fit(*own, time=when),
            "its sisters": fleet.add(*own, time=when, like=[*sisters]),
        }
        for start, model in starts.items():
            result = model.score(x, y, time=later)
            view = result.by_channel(x, y)
            error = np.sqrt(np.nanmean((view.expected[0] - y[name]) ** 2, axis=0)).mean()
            figures = (
                f"{error:.1f} | {np.nanmean(view.band):.1f} | {np.mean(result.status != 'ok'):.0%}"
            )
            print(f"| {name} | {start} | {figures} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    read = {name: list(turbines.years(data, name)) for name in turbines.NAMES}
    backtest(read)
    newcomers(read)
