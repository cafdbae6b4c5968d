import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import shelljax as sj
from tests.rounding import ROUNDING


def read(path):
    return pl.read_csv(path, try_parse_dates=True)


def same(left, right):
    assert_frame_equal(left, right, check_dtypes=False, rel_tol=1e-3, abs_tol=1e-3)


def test_files_score_as_one_stream_of_the_library(cli, plant, tmp_path):
    a, b, scores, events = (tmp_path / f"{name}.csv" for name in ("a", "b", "scores", "events"))
    plant.rows[:110].write_csv(a)  # The first fault spans the two files.
    plant.rows[110:].write_csv(b)
    before = plant.model.read_bytes()
    shown = cli("score", plant.model, a, b, "-o", scores, "--events", events).stdout
    result = sj.load(plant.model).score(plant.rows, plant.rows, time=plant.rows["stamp"])
    same(read(scores), result.to_frame())
    assert read(events)["start"].to_list() == [event.start for event in result.events()]
    fault = read(events).filter(start=100).row(0, named=True)
    assert (fault["kind"], fault["channel_1"]) == ("sudden", "s2")
    assert fault["end"] >= 129
    assert fault["actual_1"] == plant.rows["s2"][fault["peak"]] > fault["expected_1"]
    assert ["alarm", str(result.alarm.sum())] in [line.split()[:2] for line in shown.splitlines()]
    assert plant.model.read_bytes() == before


def test_newest_first_with_a_renamed_time_and_a_sentinel(cli, plant, tmp_path):
    rows = plant.rows[:200].rename({"stamp": "time"})
    rows[7, "load"] = -9999
    for name, frame in (("up", rows), ("down", rows.reverse())):
        frame.write_csv(tmp_path / name)
        cli("score", plant.model, tmp_path / name, "-o", tmp_path / f"{name}.csv")
    same(read(tmp_path / "down.csv").reverse(), read(tmp_path / "up.csv"))
    assert read(tmp_path / "up.csv")["status"][7] == "missing"


def test_a_channel_without_any_reading_is_named(cli, plant, tmp_path):
    blank, whole = tmp_path / "blank.csv", tmp_path / "whole.csv"
    plant.rows[:50].with_columns(s2=None).write_csv(blank)
    plant.rows[50:100].write_csv(whole)
    assert "No row has a reading of 's2'." in cli("score", plant.model, blank).stderr
    assert "No row has" not in cli("score", plant.model, blank, whole).stderr


def test_interleaved_and_unknown_assets_keep_their_places(cli, fleet, tmp_path):
    rows = fleet.rows.clone()
    rows[3, "unit"] = rows[500, "unit"] = "west"
    rows.write_csv(tmp_path / "new.csv")
    rows.filter(unit="west").write_csv(tmp_path / "west.csv")
    files = tmp_path / "new.csv", tmp_path / "west.csv"
    result = cli("score", fleet.model, *files, "-o", tmp_path / "out.csv")
    scores = read(tmp_path / "out.csv")
    assert scores["asset"].to_list() == [*rows["unit"], "west", "west"]
    assert scores.filter(asset="west")["status"].to_list() == ["missing"] * 4
    assert result.stderr.count("'west'") == 1
    own = {"north": rows.filter(unit="north")}
    alone = sj.load(fleet.model).score(own, own).score[0]
    np.testing.assert_allclose(scores.filter(asset="north")["score"], alone, atol=ROUNDING)


def test_events_have_the_same_columns_however_many_there_are(cli, plant, tmp_path):
    plant.rows[:3].write_csv(tmp_path / "calm.csv")
    cli("score", plant.model, tmp_path / "calm.csv", "--events", tmp_path / "none.csv")
    cli("score", plant.model, plant.new, "--events", tmp_path / "some.csv")
    none, some = read(tmp_path / "none.csv"), read(tmp_path / "some.csv")
    assert none.height == 0 < some.height
    assert none.columns == some.columns
    assert some.columns[28:32] == ["channel_5", "share_5", "expected_5", "actual_5"]
    assert some.columns[32:36] == ["rank", "severity", "departure_1", "departure_band_1"]
    assert some.columns[43:46] == ["departure_band_5", "resembles", "priority"]


def test_persistence_delays_the_alarm(cli, plant, tmp_path):
    cli("score", plant.model, plant.new, "--persistence", "5/5", "--events", tmp_path / "e.csv")
    assert 104 in read(tmp_path / "e.csv")["start"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-o", "x.csv", "--events", "./x.csv"], "another output"),
        (["--report", "nowhere/r.html"], "Cannot write"),
        (["absent.csv", "-o", "x.csv"], "absent.csv"),
        (["--asset", "s1"], "one asset"),
    ],
)
def test_refusals_write_nothing(cli, plant, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    assert message in cli("score", plant.model, plant.new, *words, code=2).stderr
    assert not list(tmp_path.iterdir())
