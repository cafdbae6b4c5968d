"""The example alerts and service, full disks, and feeds and exports that are plainly wrong."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import shelljax as sj
from tests.brokers import program
from tests.cli.live import evenly

EXAMPLES = Path(__file__).parents[2] / "examples"
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="It needs /dev/full and file limits.")


@pytest.mark.parametrize(
    ("series", "firing"),
    [
        ({"loop_age_seconds": "0+60x60"}, "WatchStuck"),
        ({"unsaved_seconds": "0+60x60"}, "StateNotSaved"),
        ({"backlog_seconds": "0+60x60"}, "WatchBehind"),
        ({"stale": "1x60"}, "ModelStale"),
        # Local times, six hours behind UTC, on a watch that keeps up.
        ({"lag_seconds": "21600x60", "backlog_seconds": "0x60", "unsaved_seconds": "9x60"}, None),
    ],
)
def test_the_example_alerts_fire_when_they_should(tmp_path, series, firing):
    labels = f'{{alertname="{firing}"}}'
    check = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "50m",
        "exp_samples": [{"labels": labels, "value": 1}] if firing else [],
    }
    given = [{"series": f"shelljax_{name}", "values": values} for name, values in series.items()]
    case = {"interval": "1m", "input_series": given, "promql_expr_test": [check]}
    rules = {"rule_files": [str(EXAMPLES / "alerts.yml")], "tests": [case]}
    (tmp_path / "test.yml").write_text(json.dumps(rules))
    subprocess.run([program("promtool"), "test", "rules", tmp_path / "test.yml"], check=True)


def test_systemd_accepts_the_unit_and_does_not_restart_on_bad_input(tmp_path):
    text = (EXAMPLES / "shelljax-watch.service").read_text()
    assert "\nRestartPreventExitStatus=2\n" in text
    (unit := tmp_path / "watch.service").write_text(
        text.replace("/opt/shelljax/bin/shelljax", "/bin/true")
    )
    done = subprocess.run(
        [program("systemd-analyze"), "verify", unit], capture_output=True, text=True
    )
    assert (done.returncode, "watch.service" in done.stderr) == (0, False), done.stderr


def command(*words, before="", **more):
    code = f"{before}\nfrom shelljax.cli import main; main()"
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, words)], stderr=subprocess.PIPE, text=True, **more
    )


@LINUX
@pytest.mark.parametrize(("flag", "name"), [("-o", "scores.csv"), ("--events", "events.parquet")])
def test_a_full_disk_under_score_is_told(plant, tmp_path, flag, name):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))"
    done = command(
        "score", plant.model, plant.new, flag, tmp_path / name, before=limit, stdout=subprocess.PIPE
    )
    assert (done.returncode, "Traceback" in done.stderr, os.listdir(tmp_path)) == (2, False, [])
    assert "Cannot write" in done.stderr


@LINUX
def test_a_full_disk_under_a_watchs_output_is_told(plant):
    with open("/dev/full", "w") as full:
        done = command("watch", plant.model, input=plant.rows[:3].write_csv(), stdout=full)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert "Cannot write to standard output" in done.stderr


def test_a_number_beyond_floats_is_refused(monitor):
    with pytest.raises(sj.InputError, match="too large"):
        monitor.score([[0.5]], [[10**400] * 8])
    with pytest.raises(sj.InputError, match="too large"):
        monitor.score([[10**400]], [[1] * 8])


def test_a_sensor_in_place_of_the_assets_is_refused_at_once(cli, plant, tmp_path, monkeypatch):
    monkeypatch.setattr(sj.Fleet, "fit_chunks", None)
    said = cli("fit", plant.history, "--asset", "s1", "-o", tmp_path / "model", code=2).stderr
    assert "2,000 assets" in said
    assert "probably holds readings" in said


@pytest.mark.parametrize("count", [1, 30])
def test_a_feed_of_which_nothing_can_be_used_gets_one_plain_note(cli, plant, count):
    said = cli("watch", plant.model, input='{"pressure": 3}\n' * count).stderr
    (note,) = (line for line in said.splitlines() if line.startswith("Nothing in this feed"))
    assert all(part in note for part in ('{"pressure": 3}', "'load', 's0'"))
    mixed = '{"pressure": 3}\n' * count + plant.rows[:1].write_ndjson()
    assert "Nothing in this feed" not in cli("watch", plant.model, input=mixed).stderr


@pytest.mark.parametrize("form", ["write_ndjson", "write_csv"])
def test_lines_may_end_in_any_way(cli, plant, form):
    text = getattr(plant.rows[:20], form)()
    found = {
        cli("watch", plant.model, input=text.replace("\n", end).encode()).stdout
        for end in ("\n", "\r", "\r\n")
    }
    assert [len(one.splitlines()) for one in found] == [20]


def test_a_model_holds_later_files_and_feeds_to_its_units(cli, plant, tmp_path):
    def written(rows, unit):
        rows.with_columns(pl.format("{} " + unit, "s1").alias("s1")).write_csv(
            tmp_path / "rows.csv"
        )
        return tmp_path / "rows.csv"

    model = tmp_path / "model"
    cli("fit", written(pl.read_csv(plant.history), "bar"), "--conditions", "load", "-o", model)
    cli("score", model, written(plant.rows, "bar"))
    assert (
        "'s1' has readings in bar and in kPa"
        in cli("score", model, written(plant.rows, "kPa"), code=2).stderr
    )
    assert (
        "has been in bar"
        in cli("watch", model, input=written(plant.rows[:2], "kPa").read_text()).stderr
    )


def test_two_loggers_find_the_fault_in_a_file_and_in_a_feed(cli, plant, tmp_path):
    def halves(rows):
        first = rows.select("stamp", "load", "s0", "s1")
        second = rows.drop("load", "s0", "s1").with_columns(
            pl.col("stamp") + pl.duration(seconds=2)
        )
        pl.concat([first, second], how="diagonal").sort("stamp").write_csv(tmp_path / "rows.csv")
        return tmp_path / "rows.csv"

    history, model = pl.read_csv(plant.history, try_parse_dates=True), tmp_path / "model"
    cli("fit", halves(history), "--conditions", "load", "-o", model)
    cli("score", model, new := halves(evenly(plant.rows)), "-o", tmp_path / "scores.csv")
    alarms = pl.read_csv(tmp_path / "scores.csv")["alarm"].to_numpy()
    assert alarms[201:260:2].mean() > 0.9 > 0.03 > alarms[:200].mean()
    lines = cli("watch", model, input=new.read_text()).stdout.splitlines()
    assert np.mean([json.loads(line)["alarm"] for line in lines] == alarms) > 0.99
