"""A year of each wind turbine: its events, and the faults put there that are named."""

import numpy as np

import shelljax as sj

NAMES, SEEDS = ("T01", "T06", "T07"), range(5)
_EVERY, _LENGTH, _RISE, _DEGREES = 1000, 72, 18, 6.0


def with_faults(year, seed):
    """The responses with a fault in every 1,000 rows, and each fault's start and channel."""
    rng, responses, faults = np.random.default_rng(seed), year.responses.copy(), []
    shape = _DEGREES * np.minimum(np.arange(1, _LENGTH + 1) / _RISE, 1)
    for start in range(rng.integers(_EVERY // 2, _EVERY), len(responses) - _LENGTH, _EVERY):
        channel = rng.integers(responses.shape[1])
        responses[start : start + _LENGTH, channel] += rng.choice([-1, 1]) * shape
        faults.append((start, channel))
    return responses, faults


def by_shelljax(history, **options):
    """A function from a year and its responses to events, each as (start, first channel)."""
    monitor = sj.Monitor(**options).fit(
        history.conditions, history.responses, exclude=history.near_failure, time=history.time
    )

    def events(year, responses):
        found = monitor.score(year.conditions, responses, time=year.time).events()
        return [(event.start, monitor.channels.index(event.channels[0].channel)) for event in found]

    return events


def judge(detector, year):
    """The events of the untouched year, and the share of faults named."""
    named = []
    for seed in SEEDS:
        responses, faults = with_faults(year, seed)
        events = detector(year, responses)
        named += [
            any(0 <= row - start < _LENGTH and first == channel for row, first in events)
            for start, channel in faults
        ]
    return detector(year, year.responses), np.mean(named)
