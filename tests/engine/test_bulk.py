"""Bulk work takes another program, which must give what the usual one gives."""

import jax
import numpy as np
import pytest

import shelljax as sj
from shelljax import simulate
from shelljax.engine import scoring, tiles
from shelljax.engine.devices import Devices
from shelljax.engine.verdicts import Gatherer
from tests.rounding import ROUNDING

pytestmark = [
    pytest.mark.filterwarnings("ignore::shelljax.DataWarning"),
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="Only a CPU takes this program."),
]
LENGTHS = [1500, 40, 1100, 2000, 0, 1024, 700, 1999, 1300, *[2000] * 7]


def told(result):
    return [(e.asset, e.start, e.end, e.kind, e.channels[0].channel) for e in result.events()]


def test_assets_taken_in_turn_give_the_same_rows_and_events(monkeypatch):
    runs = [simulate.machine(2256, seed=unit, unit=unit) for unit in range(len(LENGTHS))]
    fleet = sj.Fleet(false_alarm_rate=0.01).fit(
        *zip(*((r.conditions[:256], r.responses[:256]) for r in runs), strict=True)
    )
    x = [run.conditions[256:][:rows] for run, rows in zip(runs, LENGTHS, strict=True)]
    y = [run.responses[256:][:rows].copy() for run, rows in zip(runs, LENGTHS, strict=True)]
    y[0][1000:1100, 2] += 2
    y[2][500:, 1] = y[2][499, 1]
    y[3][::7, 4] = np.nan
    y[7][1900:, 0] -= 2
    for asset in range(9, 15):
        y[asset][100:, asset % 8] += 2
    usual = fleet.score(x, y)

    shapes, run = [], tiles.run
    monkeypatch.setattr(scoring, "LARGE_JOB", 0)
    monkeypatch.setattr(Devices, "workers", 1)
    monkeypatch.setattr(tiles, "run", lambda *given: shapes.append(given[1]) or run(*given))
    calls, take = [], Gatherer.take_in_turn
    monkeypatch.setattr(
        Gatherer, "take_in_turn", lambda *given: calls.append(len(given[2])) or take(*given)
    )
    bulk = fleet.score(x, y)

    assert shapes == [tiles.Shape(4, 1024, "bulk", in_turn=True)]
    # Lasting faults fill the room for details, so some tiles take a second call.
    assert {*calls} == {1, 2}
    np.testing.assert_allclose(bulk.score, usual.score, atol=ROUNDING, rtol=ROUNDING)
    np.testing.assert_array_equal(bulk.status, usual.status)
    assert told(bulk) == told(usual)
    named = {(asset, kind == "stuck", channel) for asset, _, _, kind, channel in told(bulk)}
    assert {("0", False, "y2"), ("2", True, "y1"), ("7", False, "y0")} <= named


def test_one_machine_in_bulk_gives_the_same_rows_and_events(monkeypatch):
    run = simulate.machine(2756)
    monitor = sj.Monitor(false_alarm_rate=0.01).fit(run.conditions[:256], run.responses[:256])
    x, y = run.conditions[256:], run.responses[256:].copy()
    y[2000:2100, 2] += 2
    usual = monitor.score(x, y)

    shapes, plain = [], tiles.run
    monkeypatch.setattr(scoring, "LARGE_JOB", 0)
    monkeypatch.setattr(tiles, "run", lambda *given: shapes.append(given[1]) or plain(*given))
    bulk = monitor.score(x, y)

    assert shapes == [tiles.Shape(1, 2048, "lone bulk", in_turn=True)]
    np.testing.assert_allclose(bulk.score, usual.score, atol=ROUNDING, rtol=ROUNDING)
    np.testing.assert_array_equal(bulk.status, usual.status)
    assert told(bulk) == told(usual)
    assert "y2" in {channel for *_, channel in told(bulk)}
