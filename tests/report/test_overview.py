import pickle

import numpy as np
import pytest

from shelljax.events.describing import Event
from shelljax.report import streams
from shelljax.report.logbook import MOST_DRAWN, MOST_LISTED, Logbook
from shelljax.report.overview import MOST_BUCKETS, Overview
from shelljax.report.rows import ALARM, NO_TIME, STATUSES, Rows

EPOCH = np.datetime64("2024-01-01", "us")
MINUTE = np.timedelta64(1, "m")


def rows_of(asset, row, values, status, timed=False):
    time = EPOCH + row * MINUTE if timed else np.full(len(row), NO_TIME)
    return Rows(asset, row, time, status, np.abs(values[:, 0]), values, np.full(values.shape, 5.0))


@pytest.mark.parametrize("timed", [False, True])
def test_thinning_keeps_every_peak_where_it_was(timed):
    rng, count = np.random.default_rng(0), 1_000_000
    values, status = rng.uniform(-2, 2, (count, 2)).astype(np.float32), np.zeros(count, int)
    spikes = np.arange(0, count, 5000) + rng.integers(0, 2000, 200)
    values[spikes, 0], values[spikes + 1, 1] = rng.uniform(6, 30, (2, 200))
    status[spikes] = ALARM
    values[spikes + 2], status[spikes + 2] = np.nan, STATUSES.index("missing")
    overview = Overview(np.array([3.0]))
    size = len(pickle.dumps(overview))
    for row in np.split(np.arange(count), np.sort(rng.integers(0, count, 30))):
        overview.add(rows_of(0 * row, row, values[row], status[row], timed))

    assert len(pickle.dumps(overview)) < 1.01 * size
    for line in (0, 1):
        x, value, _ = overview.curve(0, line)
        assert len(x) <= MOST_BUCKETS
        where = spikes + line
        np.testing.assert_array_equal(x[value > 5], EPOCH + where * MINUTE if timed else where)
        np.testing.assert_array_equal(value[value > 5], values[where, line])
    assert overview.holds(0, "alarm").sum() == overview.holds(0, "missing").sum() == 200
    np.testing.assert_array_equal(overview.counts[0], np.bincount(status, minlength=7))
    assert overview.histogram[0].sum(axis=1).tolist() == [count - 400, 200]
    drawn = next(t for t in streams.timeline(overview, 0, []).data if t.name == "score")
    assert set(values[spikes, 0]) <= set(drawn.customdata)


def test_thousands_of_assets_keep_their_own_peaks():
    rng, assets, count = np.random.default_rng(1), 3000, 400
    values = rng.normal(size=(assets, count, 2)).astype(np.float32)
    overview = Overview(np.ones(assets))
    for part in np.split(np.arange(count), 4):
        asset, row = np.repeat(np.arange(assets), len(part)), np.tile(part, assets)
        overview.add(rows_of(asset, row, values[asset, row], 0 * row))
    assert overview.buckets < count
    np.testing.assert_allclose(overview.worst(), values.max(axis=(1, 2)) / 5, rtol=1e-6)
    cells = streams.heat_map(overview, [7, 2999], [str(a) for a in range(assets)]).data[0].z
    np.testing.assert_allclose(cells.max(axis=1), values[[7, 2999]].max(axis=(1, 2)) / 5, rtol=1e-6)


def test_thousands_of_events_are_counted_and_the_worst_kept():
    scores, book = np.random.default_rng(2).uniform(2, 90, 5000), Logbook(1)
    for index, score in enumerate(scores):
        row = 10 * index
        for first_row, peak in ((row, 1.5), (row + 1, score)):
            event = Event(None, row, first_row, row, None, None, None, 1, peak, 0, "slow", True, ())
            book.add(0, event, first_row, 0, np.ones(2))
    assert book.counts[0] == 5000
    worst = sorted(scores, reverse=True)
    assert [entry.severity for entry in book.listed()] == worst[:MOST_LISTED]
    assert [entry.severity for entry in book.drawn()] == worst[:MOST_DRAWN]
