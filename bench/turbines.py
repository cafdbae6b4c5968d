"""A year of each wind turbine: its events, and the faults put there that are named."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor

import shelljax as sj

NAMES, SEEDS = ("T01", "T06", "T07"), range(8)
_EVERY, _LENGTH, _RISE, _DEGREES = 1000, 72, 18, 6.0
CHANNELS = {
    "TRANSFORMER": "HVTrafo",
    "GEARBOX": "Gear_",
    "HYDRAULIC_GROUP": "Hyd_",
    "GENERATOR_BEARING": "Gen_Bear",
    "GENERATOR": "Gen_",
}


@dataclass
class Year:
    """One year of a wind turbine's rows, and its logged failures as (component, time)."""

    conditions: np.ndarray
    responses: np.ndarray
    time: np.ndarray
    channels: list[str]
    failures: list[tuple[str, np.datetime64]]

    @property
    def near_failure(self):
        day, near = np.timedelta64(1, "D"), np.zeros(len(self.time), bool)
        for _, moment in self.failures:
            near |= (self.time >= moment - 60 * day) & (self.time <= moment + 7 * day)
        return near


def years(data, name):
    """The years 2016 and 2017, without idle rows and rows that repeat the one before."""
    conditions = ["Amb_WindSpeed_Avg", "Amb_Temp_Avg", "Grd_Prod_Pwr_Avg"]
    conditions += ["Grd_Prod_ReactPwr_Avg", "Gen_RPM_Avg", "Blds_PitchAngle_Avg"]
    table = pd.read_csv(data / "edp" / f"{name}.csv.gz", parse_dates=["Timestamp"])
    channels = [c for c in table.columns if "Temp" in c and c not in conditions]
    table = table[
        table["Amb_WindSpeed_Avg"].between(4, 25)
        & table["theoretical_performance_ratio"].between(50, 150)
        & table[conditions + channels].diff().ne(0).any(axis=1)
    ]
    log = pd.read_csv(data / "edp" / "failures.csv").query("Turbine_ID == @name")
    failures = [(one.Component, np.datetime64(one.Timestamp[:19])) for one in log.itertuples()]
    for year in (2016, 2017):
        rows = table[table["Timestamp"].dt.year == year]
        x, y = (rows[part].to_numpy(float, copy=True) for part in (conditions, channels))
        yield Year(x, y, rows["Timestamp"].to_numpy("datetime64[us]"), channels, failures)


def with_faults(year, seed):
    """The responses with a fault in every 1,000 rows, and each fault's start and channel."""
    rng, responses, faults = np.random.default_rng(seed), year.responses.copy(), []
    shape = _DEGREES * np.minimum(np.arange(1, _LENGTH + 1) / _RISE, 1)
    for start in range(rng.integers(_EVERY // 2, _EVERY), len(responses) - _LENGTH, _EVERY):
        channel = rng.integers(responses.shape[1])
        responses[start : start + _LENGTH, channel] += rng.choice([-1, 1]) * shape
        faults.append((start, channel))
    return responses, faults


def _opening(event):
    return event._opening or sj.Escalation(event.start, None, "advisory", event.channels[0].channel)


def fitted(history, kind=sj.Monitor, **options):
    return kind(**options).fit(
        history.conditions, history.responses, exclude=history.near_failure, time=history.time
    )


def by_shelljax(history, kind=sj.Monitor, **options):
    """A function from a year and its responses to announcements.

    Those are the events' openings and escalations, each as a row, a channel and a priority.
    """
    monitor = fitted(history, kind, **options)

    def events(year, responses):
        found = monitor.score(year.conditions, responses, time=year.time).events()
        return sorted(
            (one.row, monitor.channels.index(one.channel), one.priority)
            for event in found
            for one in (_opening(event), *event.escalations)
        )

    return events


def _averaged(rows, span):
    return lfilter([1 / span], [1, 1 / span - 1], rows, axis=0, zi=(1 - 1 / span) * rows[:1])[0]


def _spells(sizes, limit):
    """The first row and the leading channel of each spell over the limit, with gaps of 20 rows."""
    over = np.flatnonzero(sizes.max(axis=1) > limit)
    starts = over[np.diff(over, prepend=-21) > 20]
    return [(start, sizes[start].argmax(), "warning") for start in starts]


def by_boosted_trees(history, false_events_per_year):
    """Trees on lagged conditions, and a control chart for each channel, set on held-out blocks."""

    def features(year):
        x = year.conditions
        return np.hstack([x, *(_averaged(x, span) for span in (1.5, 4.5, 13.5, 54))])

    def fit(x, y):
        trees = [HistGradientBoostingRegressor(random_state=0).fit(x, column) for column in y.T]
        return lambda rows: np.column_stack([tree.predict(rows) for tree in trees])

    kept = ~history.near_failure & np.isfinite(history.responses).all(axis=1)
    x, y = features(history)[kept], history.responses[kept]
    fold, held_out = np.arange(len(x)) * 30 // len(x) % 3, np.empty_like(y)
    for rows in (fold == one for one in range(3)):
        held_out[rows] = y[rows] - fit(x[~rows], y[~rows])(x[rows])
    charts, predict = _averaged(held_out, 8), fit(x, y)
    scale, allowed = charts.std(axis=0), false_events_per_year * kept.mean()
    limits = np.arange(20, 2, -0.1)
    counts = [len(_spells(np.abs(charts) / scale, limit)) for limit in limits]
    limit, expected = limits[np.maximum.accumulate(counts) <= allowed][-1], {}

    def events(year, responses):
        if id(year) not in expected:
            expected[id(year)] = predict(features(year))
        residuals = np.nan_to_num(responses - expected[id(year)])
        return _spells(np.abs(_averaged(residuals, 8)) / scale, limit)

    return events


def before_failures(year, events):
    """For each of the year's logged failures, the first news of its component within 60 days."""
    for component, moment in year.failures:
        if year.time[0] <= moment <= year.time[-1]:
            days = [
                (f"{ahead:.1f} days before, on `{year.channels[channel]}`")
                for row, channel, _ in events
                if year.channels[channel].startswith(CHANNELS[component])
                and 0 <= (ahead := (moment - year.time[row]) / np.timedelta64(1, "D")) <= 60
            ]
            yield component, moment, days[0] if days else "none"


def judge(detector, year, turbine, seeds=SEEDS):
    """The announcements of the untouched year, and the share of faults named."""
    named = []
    for seed in seeds:
        responses, faults = with_faults(year, (NAMES.index(turbine), seed))
        events = detector(year, responses)
        named += [
            any(0 <= row - start < _LENGTH and first == channel for row, first, _ in events)
            for start, channel in faults
        ]
    return detector(year, year.responses), np.mean(named)
