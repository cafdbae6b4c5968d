"""`watch` on a line for each reading, its metrics, and answers while it runs."""

import json
import re
import signal
import socket
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import shelljax as sj
from shelljax.cli import watch as command
from tests.brokers import program, until
from tests.cli.live import essence, evenly, readings, watching
from tests.rounding import ROUNDING

FROM_A_BROKER = {"shelljax_broker_connected", "shelljax_backlog_seconds"}


def records(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def untidy(rows):
    """Readings with gaps, bad ones, and tags that come a few rows late."""
    long, rng = readings(evenly(rows)), np.random.default_rng(0)
    quality = rng.choice(["Good", "Bad"], len(long), p=[0.99, 0.01])
    long = long.with_columns(quality=quality, delay=np.arange(len(long)))
    dead = (pl.col("tag") == "s4") & pl.col("delay").is_between(1500, 2000)
    long = long.filter(~dead & (rng.random(len(long)) > 0.02))
    late = pl.col("delay") + 40 * (pl.col("tag") == "s1")
    return long.sort(late, maintain_order=True).drop("delay")


@pytest.mark.parametrize("form", ["csv", "json", "semicolons"])
@pytest.mark.parametrize("who", ["plant", "fleet"])
def test_watch_and_score_agree_on_readings(cli, request, tmp_path, who, form):
    made, data = request.getfixturevalue(who), tmp_path / "long.csv"
    long, more = untidy(made.rows), ["--asset", "asset"] * (who == "fleet")
    long.write_csv(data)
    outputs = "-o", tmp_path / "rows.parquet", "--events", tmp_path / "events.parquet"
    cli("score", made.model, data, *outputs, *more)
    text = {
        "csv": long.write_csv(),
        "json": long.write_ndjson(),
        "semicolons": long.write_csv(separator=";", decimal_comma=True),
    }[form]
    order = ["asset", "time"] if more else ["time"]
    got = pl.DataFrame(records(cli("watch", made.model, "--wait", 600, input=text))).sort(order)
    expected = pl.read_parquet(outputs[1]).sort(order)
    assert got["status"].to_list() == expected["status"].to_list()
    np.testing.assert_allclose(got["score"], expected["score"], atol=ROUNDING)
    events = records(cli("watch", made.model, "--events", "--wait", 600, input=text))
    closed = pl.read_parquet(outputs[3]).filter(~pl.col("open")).select("id", "end", "alarms")
    assert len(closed) >= 2
    assert {(e["id"], e["end"], e["alarms"]) for e in events if e["event"] == "closed"} == {
        *closed.rows()
    }


def test_equal_times_and_a_repeated_hour_make_the_rows_that_score_makes(cli, plant, tmp_path):
    # The plant's clocks go back in its row 300, which is put at two in an October night.
    shift = np.datetime64("2024-10-27T02:00") - np.datetime64(plant.rows["stamp"][300])
    long = readings(plant.rows.with_columns(stamp=plant.rows["stamp"].to_numpy() + shift))
    long.write_csv(tmp_path / "long.csv")
    cli("score", plant.model, tmp_path / "long.csv", "-o", tmp_path / "rows.parquet")
    got = [row["score"] for row in records(cli("watch", plant.model, input=long.write_csv()))]
    np.testing.assert_allclose(
        got, pl.read_parquet(tmp_path / "rows.parquet")["score"], atol=ROUNDING
    )
    assert len(got) == 600


def test_bad_readings_are_counted_and_told_at_a_bounded_rate(cli, plant):
    lines = readings(plant.rows[:20]).write_csv().splitlines()
    bad = [
        "1,2",
        "soon,s1,3",
        "x" * 2**21,
        "2999-01-01 00:00,s1,3",
        *[f"2024-01-15,t{n},1" for n in range(500)],
    ]
    result = cli("watch", plant.model, input="\n".join([*lines[:50], *bad, *lines[50:]]))
    clean = records(cli("watch", plant.model, input="\n".join(lines)))
    assert [row["time"] for row in records(result)] == [row["time"] for row in clean]
    assert "3 malformed, 1 oversized, 500 unknown" in result.stderr
    assert len(result.stderr.splitlines()) < 30


def test_a_row_waits_for_its_tags_and_no_longer(plant, tmp_path):
    lines = readings(plant.rows[:4]).write_csv().splitlines(keepends=True)
    words = plant.model, "--state", tmp_path / "state", "--metrics", 0, "--wait"
    with watching(*words, 600) as watch:
        # The second row lacks a tag, and holds the third back.
        watch.send("".join([*lines[:18], *lines[19:28], "1,2\n"]))
        watch.said("Skipped line")
        until(lambda: watch.out)
        watch.child.send_signal(signal.SIGTERM)
        assert watch.child.wait() == 0
    assert len(watch.out) == 1
    with watching(*words, 0.2) as watch:
        until(lambda: len(watch.out) == 2)
        watch.send("".join(lines))
        until(lambda: len(watch.out) == 3)
        watch.send(lines[18])
        until(lambda: watch.metric("skipped_messages_total", reason="late") == 1)
    assert [row["row"] for row in watch.records()] == [1, 2, 3]


def test_a_replay_after_a_kill_gives_the_same_events(cli, plant, tmp_path):
    text = readings(evenly(plant.rows)).write_csv()
    words = plant.model, "--events", "--state", tmp_path / "state", "--save-every", 0, "--wait", 600
    with watching(*words) as watch:
        watch.send("".join(text.splitlines(keepends=True)[: 9 * 110 + 5]))
        until(
            lambda: (tmp_path / "state").exists() and sj.load(tmp_path / "state").rows_seen == 110
        )
    rest, whole = (
        cli("watch", *words, input=text),
        cli("watch", plant.model, "--events", input=text),
    )
    assert essence(watch.records() + records(rest)) == essence(records(whole)) != set()


def test_text_modes_and_ignored_tags_are_taken_as_in_the_history(cli, plant, tmp_path):
    rows = evenly(
        pl.concat([pl.read_csv(path, try_parse_dates=True) for path in (plant.history, plant.new)])
    )
    pumps = pl.Series("pump", np.where(np.arange(2600) // 50 % 2, "big", "small"))
    long = readings(
        rows.with_columns(pl.exclude("stamp").cast(pl.String), pumps, spare=pl.lit("1"))
    )
    # The mode is sent only when it changes, and the spare tag at times of its own.
    long = long.filter(
        (pl.col("tag") != "pump")
        | (pl.col("value") != pl.col("value").shift().over("tag")).fill_null(True)
    )
    long = long.with_columns(
        time=pl.col("time") + pl.duration(minutes=5 * (pl.col("tag") == "spare"))
    )
    old, model = pl.col("time") < rows["stamp"][2000], tmp_path / "pump.shell"
    long.filter(old).write_csv(tmp_path / "old.csv")
    long.filter(~old).write_csv(tmp_path / "new.csv")
    roles = "--conditions", "load,pump", "--ignore", "spare", "--fill-limit", 200
    cli("fit", tmp_path / "old.csv", *roles, "-o", model)
    cli("score", model, tmp_path / "new.csv", "-o", tmp_path / "rows.parquet")
    lines, got = (tmp_path / "new.csv").read_text().splitlines(keepends=True), []
    for part in (lines[1:251], lines[251:]):
        got += records(
            cli("watch", model, "--state", tmp_path / "state", input="".join([lines[0], *part]))
        )
    assert [row["status"] for row in got] == pl.read_parquet(tmp_path / "rows.parquet")[
        "status"
    ].to_list()


def test_a_fleet_with_text_modes_is_judged_tick_by_tick(cli, fleet, tmp_path):
    rows = fleet.rows.with_columns(
        pump=pl.Series(np.where(np.arange(1200) // 40 % 2, "big", "small"))
    )
    rows[:200].write_csv(tmp_path / "old.csv")
    cli(
        "fit",
        tmp_path / "old.csv",
        "--conditions",
        "load,pump",
        "--asset",
        "unit",
        "-o",
        model := tmp_path / "m",
    )
    got = records(cli("watch", model, input=rows[:2].write_csv()))
    assert [row["score"] is None for row in got] == [False, False]


def test_answers_reach_a_running_watch(cli, plant, tmp_path):
    later = pl.int_range(600) >= 450
    rows = plant.rows.with_columns(
        pl.col("s1") + 1.0 * later, pl.col("s6") + 1.0 * (pl.int_range(600) >= 500)
    )
    lines, state = rows.write_csv().splitlines(keepends=True), tmp_path / "state"
    with watching(plant.model, "--state", state, "--metrics", 0, "--save-every", 1e6) as watch:
        watch.send("".join(lines[:551]))
        until(lambda: watch.metric("open_events", asset="") == 2)
        until(lambda: len(watch.out) == 550)
        assert "No event 7 is open" in cli("accept", state, 7, code=2).stderr
        assert "Accepted event 450" in cli("accept", state, 450).stdout
        assert "s6" in cli("mute", state, "s6").stdout
        watch.send("".join(lines[551:]))
        until(lambda: len(watch.out) == 600)
    assert [row["row"] for row in watch.records()] == list(range(600))
    assert np.mean([row["alarm"] for row in watch.records()[550:]]) < 0.1
    assert sj.load(state).options["mute"] == ("s6",)


def test_an_asset_that_goes_silent_is_reported(cli, fleet):
    north = pl.col("unit") == "north"
    rows = evenly(fleet.rows).filter(north | (pl.int_range(pl.len()) < 100))
    assert "has gone silent" in cli("watch", fleet.model, input=rows.write_csv()).stderr
    assert "silent" not in cli("watch", fleet.model, input=evenly(fleet.rows).write_csv()).stderr
    with watching(fleet.model, "--events", "--silent-after", 1, "--metrics", 0) as watch:
        until(lambda: watch.metric("silent", asset=fleet.names[1]) == 1)
        watch.send(rows[:1].write_csv())
        until(lambda: {"event": "heard", "asset": "north"} in watch.records())


@pytest.fixture(scope="module")
def page(fleet, tmp_path_factory):
    state = tmp_path_factory.mktemp("metrics") / "state"
    with watching(fleet.model, "--state", state, "--save-every", 0, "--metrics", "0") as watch:
        watch.send(fleet.rows[:220].write_csv())
        until(lambda: len(watch.out) == 220 and watch.metric("last_save_timestamp_seconds"))
        until(lambda: watch.metric("rows_total") == 220 and watch.metric("alarm", asset="north"))
        assert watch.metric("score", asset=fleet.names[1]) == watch.records()[-1]["score"]
        assert watch.metric("open_events", asset=fleet.names[1]) == 1
        assert watch.metric("lag_seconds") > 0
        return watch.page()


def test_the_example_rules_use_metrics_that_exist(page):
    rules = (Path(__file__).parents[2] / "examples" / "alerts.yml").read_text()
    assert set(re.findall(r"shelljax_\w+", rules)) - FROM_A_BROKER < set(
        re.findall(r"shelljax_\w+", page)
    )


def test_promtool_passes_the_metrics_and_the_rules(page):
    promtool, rules = program("promtool"), Path(__file__).parents[2] / "examples" / "alerts.yml"
    subprocess.run([promtool, "check", "metrics"], input=page, text=True, check=True)
    subprocess.run([promtool, "check", "rules", rules], check=True)


def test_a_port_in_use_is_refused(cli, plant):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "Cannot serve" in cli("watch", plant.model, "--metrics", port, code=2).stderr
    assert "HOST:PORT" in cli("watch", plant.model, "--metrics", "many", code=2).stderr


@pytest.mark.parametrize("flags", [("--metrics", "0"), ("--mqtt", "mqtt://127.0.0.1")])
def test_without_the_extra_the_flags_say_what_to_install(cli, plant, monkeypatch, flags):
    monkeypatch.setattr(command, "find_spec", lambda _: None)
    assert "shelljax[live]" in cli("watch", plant.model, *flags, code=2).stderr


def test_the_model_remembers_the_columns_of_long_form(cli, plant, tmp_path):
    history, usual, own, model = (tmp_path / name for name in ("h.csv", "u.csv", "o.csv", "m"))
    names = {"tag": "Punkt", "value": "Ist"}
    long = readings(evenly(pl.read_csv(plant.history, try_parse_dates=True)))
    long.rename(names).with_columns(Soll=pl.col("Ist") + 1).write_csv(history)
    roles = "--tag-column", "Punkt", "--value-column", "Ist"
    cli("fit", history, "--conditions", "load", "--missing", "-9999", *roles, "-o", model)
    long = readings(evenly(plant.rows.head(200)))
    long.write_csv(usual)
    long.rename(names).with_columns(Soll=pl.col("Ist") + 1).write_csv(own)
    watched = []
    for data in usual, own:
        cli("score", model, data, "-o", data.with_suffix(".parquet"))
        watched.append(records(cli("watch", model, input=data.read_text())))
    first, second = (pl.read_parquet(data.with_suffix(".parquet")) for data in (usual, own))
    assert len(first) == len(watched[0]) == 200
    assert first.equals(second)
    assert [one["status"] for one in watched[1]] == first["status"].to_list()
