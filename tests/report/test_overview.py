import pickle

import numpy as np
import pytest

from shelljax.report import heatmaps
from shelljax.report.overview import MOST_BUCKETS, Overview
from shelljax.report.rows import ALARM, NO_TIME, STATUSES, Rows
from shelljax.report.timeline import timeline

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
    drawn = next(t for t in timeline(overview, 0, []).data if t.name == "score")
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
    cells = heatmaps.assets(overview, [7, 2999], [str(a) for a in range(assets)]).data[0].z
    np.testing.assert_allclose(cells.max(axis=1), values[[7, 2999]].max(axis=(1, 2)) / 5, rtol=1e-6)


def test_an_alarm_under_both_limits_shows_on_the_fleets_map():
    row, status, overview = np.arange(100), np.zeros(100, int), Overview(np.ones(1))
    status[60:] = ALARM
    overview.add(rows_of(0 * row, row, np.ones((100, 2)), status))
    drawn = heatmaps.assets(overview, [0], ["a"]).data[0]
    x = np.array(drawn.x)
    np.testing.assert_allclose(drawn.z[0][x < 58], 0.2)
    np.testing.assert_allclose(drawn.z[0][x > 61], 1)
