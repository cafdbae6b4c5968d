import numpy as np
import pytest

import shelljax as sj
from shelljax.cli.replay import Replay
from shelljax.cli.rows import select
from shelljax.store.migrations import as_array
from shelljax.tables import Chunk


def stream(seconds):
    time = np.array(seconds, "datetime64[s]").astype("datetime64[us]")
    return Chunk(np.arange(len(time), dtype=float)[:, None], time, None, np.arange(len(time)))


def after_restart(chunk, stop, resend_from):
    first = Replay({}, {""})
    assert first.fresh(select(chunk, np.arange(stop))).all()
    again = select(chunk, np.arange(resend_from, len(chunk.row)))
    second = Replay(first.marks(), {""})
    return again.row[second.fresh(again)].tolist()


def test_any_restart_point_and_any_overlap():
    minutes = [0, 0, 30, 60, 60, 60, 90, 120, 140, 160, 120, 140, 160, 180, 180, 400]
    chunk = stream([60 * minute for minute in minutes])
    for stop in range(len(minutes)):
        for start in range(stop + 1):
            assert after_restart(chunk, stop, start) == list(range(stop, len(minutes)))


@pytest.mark.parametrize(
    "seconds",
    [[*range(7200), *range(3600, 8000)], [5] * 9000, [*range(8000), "NaT", *range(8000, 8100)]],
    ids=["repeated hour", "one timestamp", "unreadable time"],
)
def test_replays_longer_than_the_checksums_reach(seconds):
    for stop in (7100, 7201, 8001):
        assert after_restart(stream(seconds), stop, 0) == list(range(stop, len(seconds)))


def test_the_marks_of_a_large_fleet_stay_out_of_the_header(monitor, tmp_path):
    """As JSON, 256 rows of each of these assets would pass the header's 100 MB."""
    names = [f"turbine {number}" for number in range(15_000)]
    marks = Replay({}, ()).marks() | {
        "seen.assets": as_array(names),
        "seen.floors": np.zeros(15_000, np.int64),
        "seen.counts": np.full(15_000, 256),
        "seen.recent": np.full((15_000 * 256, 2), [1_700_000_000_000_000, 4_000_000_000]),
    }
    monitor._fleet._attached.update(marks)
    monitor.save(tmp_path / "state")
    with open(tmp_path / "state", "rb") as file:
        assert int.from_bytes(file.read(8), "little") < 50_000
    loaded = sj.load(tmp_path / "state")._fleet._attached
    assert all(np.array_equal(loaded[name], marks[name]) for name in marks)
