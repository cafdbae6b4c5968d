"""`accept` and `mute`, on a model and on a watch's state."""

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
