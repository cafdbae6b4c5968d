"""`accept`, `mute` and `learn-fault`, on a model and on a watch's state."""

import json
import shutil

import polars as pl
import pytest
from filelock import FileLock

import shelljax as sj


@pytest.fixture
def changed(plant, tmp_path):
    """A copy of the model, and rows in which s1 stays high from row 450 on."""
    rows = plant.rows.with_columns(pl.col("s1") + 1.0 * (pl.int_range(600) >= 450))
    rows.write_csv(tmp_path / "new.csv")
    return shutil.copy(plant.model, tmp_path / "pump.shell"), tmp_path / "new.csv", rows


def test_accept_on_a_model(cli, changed, tmp_path):
    model, data, rows = changed
    assert "add the files" in cli("accept", model, 450, code=2).stderr
    assert "Open then: 450" in cli("accept", model, 100, data, code=2).stderr
    cli("accept", model, 450, data)
    rows[450:].write_csv(data)
    cli("score", model, data, "-o", tmp_path / "scores.csv")
    assert pl.read_csv(tmp_path / "scores.csv")["alarm"].mean() < 0.02
    assert sj.load(model).rows_seen == 0


def test_accept_on_a_state_keeps_the_stream(cli, changed, tmp_path):
    model, _, rows = changed
    state = tmp_path / "pump.state"
    cli("watch", model, "--state", state, input=rows[:550].write_csv())
    assert ["450", "s1"] in [line.split()[::3] for line in cli("info", state).stdout.split("\n")]
    with FileLock(f"{state}.lock"):
        assert "A watch is using" in cli("accept", state, 450, code=2).stderr
    cli("accept", state, 450)
    lines = cli("watch", model, "--state", state, "--events", input=rows.write_csv()).stdout
    assert [(e["event"], e["id"], e["end"]) for e in map(json.loads, lines.splitlines())] == [
        ("closed", "450", 549)
    ]
    assert sj.load(state).rows_seen == 600


def test_mute_and_undo(cli, changed, tmp_path):
    model, data, rows = changed
    state = tmp_path / "pump.state"
    cli("watch", model, "--state", state, input=rows[:10].write_csv())
    assert "Did you mean 's1'" in cli("mute", model, "S1", code=2).stderr
    assert "s1, s2, s5" in cli("mute", model, "s1,s2", "s5").stdout
    cli("mute", model, "s5", "--undo")
    cli("score", model, data, "--events", tmp_path / "events.csv")
    events = pl.read_csv(tmp_path / "events.csv").filter(pl.col("alarms") > 3)
    assert events["channel_1"].to_list() == ["s5"]
    resumed = cli("watch", model, "--state", state, input=rows[10:20].write_csv())
    assert "Repeat it there" in resumed.stderr
    assert sj.load(state).rows_seen == 20


@pytest.mark.parametrize(
    "way", [("--event", "100"), ("--period", "2024-01-15 14:00..2024-01-15 18:50")]
)
def test_a_fault_is_learned_listed_named_and_forgotten(cli, changed, tmp_path, way):
    (model, data, _), events, page = changed, tmp_path / "events.csv", tmp_path / "report.html"
    cli("learn-fault", model, "=<fouling>", data, *way)
    assert "Known faults: =<fouling>" in cli("info", model).stdout
    assert (
        "like =<fouling>" in cli("score", model, data, "--events", events, "--report", page).stdout
    )
    named = pl.read_csv(events).filter(pl.col("alarms") > 3)
    assert named["resembles"].to_list() == ["'=<fouling>", None, None]
    assert "like <bdi>=&lt;fouling&gt;</bdi>" in page.read_text(encoding="utf-8")
    cli("forget-fault", model, "=<fouling>")
    assert sj.load(model).faults == ()


@pytest.mark.parametrize(
    ("way", "message"),
    [
        (("--event", "7"), "no event 7"),
        (("--period", "..2024-01-15 12:00"), "do not differ from health"),
        (("--period", "2030-01-01.."), "there are 0"),
        (("--on", "north"), "no asset 'north'"),
    ],
)
def test_a_refused_fault_leaves_the_file(cli, changed, way, message):
    model, data, _ = changed
    before = model.read_bytes()
    assert message in cli("learn-fault", model, "fouling", data, *way, code=2).stderr
    assert model.read_bytes() == before


def test_in_a_fleet_a_period_needs_its_asset(cli, fleet, tmp_path):
    model, data = shutil.copy(fleet.model, tmp_path / "fleet.shell"), tmp_path / "new.csv"
    fleet.rows.write_csv(data)
    words = "learn-fault", model, "leak", data, "--period", "2024-01-15 14:00..2024-01-15 18:50"
    assert "Say with --on" in cli(*words, code=2).stderr
    cli(*words, "--on", "north")
    cli("score", model, data, "--events", tmp_path / "events.parquet")
    named = pl.read_parquet(tmp_path / "events.parquet").filter(resembles="leak", start=100)
    assert sorted(named["asset"]) == sorted(fleet.names)
