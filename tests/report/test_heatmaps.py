import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from shelljax.report import heatmaps
from shelljax.report.logbook import Entry
from shelljax.report.residuals import Residuals
from tests.report import made

EPOCH, MINUTE = np.datetime64("2024-01-01", "us"), np.timedelta64(1, "m")


def drawn(residuals, channels, timed=False, entries=(), muted=(), asset=0):
    names = [f"y{channel}" for channel in range(channels)]
    return heatmaps.channels(residuals.of(asset, timed), names, muted, entries, timed)


def test_a_repair_and_a_season_show_in_bounded_memory_and_a_spike_does_not():
    rng, row = np.random.default_rng(0), np.arange(300_000)

    def truth(row):
        return np.column_stack([-6.0 * (row >= 200_000), 4 * np.sin(row / 50_000), 0 * row])

    values = truth(row) + 2 * rng.standard_normal((len(row), 3))
    values[1234, 2], values[::7, 0], values[99, 1] = 1e30, np.nan, np.inf
    residuals = Residuals(1, 3)
    size = len(pickle.dumps(residuals))
    for part in np.split(row, np.sort(rng.integers(0, len(row), 20))):
        residuals.add(made.rows(part), made.readings(values[part], band=2))
    assert len(pickle.dumps(residuals)) < 1.01 * size

    cells = drawn(residuals, 3).data[0]
    centres = np.convolve(cells.x, [0.5, 0.5], "valid")
    clear = np.abs(centres - 200_000) > 2000
    assert_allclose(cells.customdata.T[clear], truth(centres)[clear], atol=0.2)
    assert_allclose(cells.z, cells.customdata / 2, atol=1e-5)
    assert cells.zmin == -cells.zmax


@pytest.mark.parametrize("count", [600, 20_000])
def test_a_stop_is_a_gap_and_nothing_else_is(count):
    row, residuals = np.arange(count), Residuals(1, 1)
    late = row > count // 2
    time = EPOCH + (row + count * late) * MINUTE
    residuals.add(made.rows(row, time), made.readings(np.where(late, 3.0, -1.0)[:, None]))
    cells = drawn(residuals, 1, timed=True).data[0]
    left = (np.array(cells.x[:-1], "datetime64[us]") - EPOCH) / MINUTE / count
    assert_allclose(cells.z[0, left < 0.45], -1)
    assert np.isnan(cells.z[0, (left > 0.55) & (left < 1.45)]).all()
    assert_allclose(cells.z[0, left > 1.55], 3)


def test_of_many_channels_the_furthest_and_the_blamed_are_shown():
    row, residuals = np.tile(np.arange(50), 2), Residuals(2, 200)
    values = np.vstack([np.zeros((50, 200)), np.tile(np.arange(200) / -50, (50, 1))])
    residuals.add(made.rows(row, asset=np.repeat([0, 1], 50)), made.readings(values))
    entry = Entry(1, 0, made.event(10, 20, channels=(made.blame("y7"),)))
    figure = drawn(residuals, 200, entries=[entry], muted=["y199"], asset=1)
    names = ("y7", *(f"y{channel}" for channel in range(161, 199)), "y199 (muted)")
    assert figure.layout.yaxis.ticktext == names
    assert_allclose(figure.data[0].z[:2, 0], [-7 / 50, -161 / 50], rtol=1e-5)
    assert figure.data[1].x[:2] == (10, 20) and round(figure.data[1].y[0]) == 0
