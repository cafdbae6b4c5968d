"""Retraining, going back, and changing a fleet's assets, on files and under a running watch."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import shelljax as sj
from shelljax import _atomic
from tests.brokers import until
from tests.cli.live import evenly, readings, watching

LOADS = np.linspace(0.2, 0.8, 5)[:, None]


@pytest.fixture
def drifted(plant, tmp_path, monkeypatch):
    """A model, and rows in which s1 stays high from row 450 on."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(plant.model, "pump.shell")
    rows = evenly(plant.rows).with_columns(pl.col("s1") + 1.0 * (pl.int_range(600) >= 450))
    rows[:550].write_csv("recent.csv")
    return rows


def test_a_running_watch_is_retrained_and_goes_back(cli, drifted):
    words = "pump.shell", "--state", "state", "--events", "--save-every", 0
    with watching(*words) as watch:
        watch.send(drifted[:550].write_csv())
        until(lambda: any(line["id"] == "450" for line in watch.records()))
        until(lambda: Path("state").exists() and sj.load("state").rows_seen == 550)
        said = cli(
            "refit", "state", "recent.csv", "--author", "day shift", "--note", "spring"
        ).stdout
        assert [line.split()[0] for line in said.splitlines() if " % " in line][-2:] == [
            "old",
            "new",
        ]
        assert "state.v1" in said
        assert sj.load("state").summary().rows < 450
        watch.send(drifted[550:].write_csv(include_header=False))
        until(lambda: sj.load("state").rows_seen == 600)
        assert "450" in cli("info", "state").stdout.split("Open event")[1]
        assert [line["event"] for line in watch.records() if line["start"] >= 450] == ["opened"]
        cli("rollback", "state")
    back = sj.load("state")
    assert_array_equal(back.predict(LOADS)[0], sj.load("pump.shell").predict(LOADS)[0])
    assert (back.rows_seen, back.in_alarm) == (600, True)
    listed = cli("info", "state", "--decisions").stdout.splitlines()
    assert listed[1].split()[2:] == ["day", "shift", "refit", "spring"]
    assert "rollback" in listed[2]
    assert "resuming" in cli("watch", *words, input="").stderr
    cli("rollback", "state", "--to", 2)
    assert sj.load("state").summary().rows < 450


@pytest.mark.parametrize("writes", range(3))
def test_a_crash_at_any_write_leaves_the_old_state_whole(
    cli, drifted, monkeypatch, tmp_path, writes
):
    cli("watch", "pump.shell", "--state", "state", input=drifted[:550].write_csv())
    before, rename, left = (tmp_path / "state").read_bytes(), _atomic._rename, iter(range(writes))

    def crashing(draft, target):
        if target.suffix != ".program" and next(left, None) is None:
            raise SystemError("the power went")
        rename(draft, target)

    with monkeypatch.context() as patched, pytest.raises(SystemError):
        patched.setattr(_atomic, "_rename", crashing)
        cli("refit", "state", "recent.csv")
    assert (tmp_path / "state").read_bytes() == before
    assert "has not been changed" in cli("rollback", "state", code=2).stderr
    cli("refit", "state", "recent.csv")
    assert sj.load("state.v1").summary().rows == 2000


def test_a_dry_run_and_a_refused_refit_change_nothing(cli, drifted, tmp_path):
    before = (tmp_path / "pump.shell").read_bytes()
    assert "unchanged" in cli("refit", "pump.shell", "recent.csv", "--dry-run").stdout
    drifted[450:].write_csv("faulty.csv")
    assert "--keep-events" in cli("refit", "pump.shell", "faulty.csv", code=2).stderr
    assert "of one machine" in cli("remove", "pump.shell", "0", code=2).stderr
    assert (tmp_path / "pump.shell").read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "faulty.csv",
        "pump.shell",
        "recent.csv",
    ]


def test_rebaseline_verdict_and_undo_are_commands(cli, drifted):
    cli("watch", "pump.shell", "--state", "state", input=drifted[:550].write_csv())
    assert "Event 100 is closed" in cli("accept", "state", 100, code=2).stderr
    cli("verdict", "state", 100, "real", "--note", "\x1b[2J")
    cli("verdict", "pump.shell", 400, "false", "recent.csv")
    assert sj.load("pump.shell").decisions[0].channels == ("s5",)
    cli("accept", "state", 450)
    cli("accept", "state", 450, "--undo")
    drifted[450:550].write_csv("after.csv")
    cli("rebaseline", "state", "after.csv")
    shown = cli("info", "state").stdout
    assert all(text in shown for text in ("verdict 100 real", "undo accept 450", "\\x1b[2J"))
    lines = cli("watch", "pump.shell", "--state", "state", input=drifted.write_csv()).stdout
    rows = [json.loads(line) for line in lines.splitlines()]
    assert rows[0]["row"] == 550
    assert sum(row["alarm"] for row in rows) < 3


def test_a_watch_says_once_that_its_model_is_stale(cli, drifted):
    rows = drifted.with_columns(pl.col("s3") + 0.3)
    assert (
        cli("watch", "pump.shell", "--state", "s", input=rows.write_csv()).stderr.count("stale")
        == 1
    )
    assert "The model is stale" in cli("info", "s").stdout
    rows.write_csv("new.csv")
    assert "The model is stale" in cli("score", "pump.shell", "new.csv").stdout


def test_assets_come_and_go_without_disturbing_the_readings_that_wait(cli, fleet, tmp_path):
    model, state, rows = fleet.model, tmp_path / "state", evenly(fleet.rows)
    north, south = fleet.names
    west = rows.filter(unit=north).with_columns(unit=pl.lit("west"))
    pl.concat([rows[:100], west[:90]]).write_csv(tmp_path / "new.csv")
    feed = readings(rows[:60]).filter(pl.int_range(pl.len()) % 7 > 0)
    words, third = ("watch", model, "--asset", "asset", "--wait", 1000), len(feed) // 3

    def scores(*more, lines):
        found = cli(*words, *more, input=lines.write_csv()).stdout.splitlines()
        return [(r["asset"], r["row"], r["score"]) for r in map(json.loads, found)]

    whole = [row for row in scores(lines=feed) if row[0] == south]
    with watching(*words[1:], "--state", state, "--save-every", 0) as watch:
        watch.send(feed[:third].write_csv())
        until(state.exists)
        assert "cannot gain or lose assets" in cli("remove", state, north, code=2).stderr
        watch.child.terminate()
        watch.child.wait()
        first = [(r["asset"], r["row"], r["score"]) for r in watch.records()]
    assert "Started from theirs" in cli("add", state, tmp_path / "new.csv", "--like", "*").stdout
    cli("remove", state, north)
    assert sj.load(state).assets == (south, "west")
    rest = scores("--state", state, lines=pl.concat([feed, readings(west[90:95])]))
    found = [row for row in first + rest if row[0] == south]
    assert [row[1] for row in found] == [row[1] for row in whole]
    assert [row[2] for row in found] == pytest.approx([row[2] for row in whole], abs=0.01)
    assert sum(row[0] == "west" for row in rest) == 5
    cli("rollback", state, "--to", 1)
    assert sorted(sj.load(state).assets) == sorted(fleet.names)
