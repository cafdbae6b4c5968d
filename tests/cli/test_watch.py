import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import shelljax as sj
from shelljax import _atomic
from tests.cli.live import essence
from tests.rounding import ROUNDING


def records(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


@contextmanager
def process(*words):
    command = [sys.executable, "-m", "shelljax", "watch", *map(str, words)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as child:
        try:
            assert any(line.startswith("Watching") for line in child.stderr)
            yield child
        finally:
            child.kill()


def send(child, lines):
    child.stdin.write("".join(lines))
    child.stdin.flush()


def test_rows_match_the_library_and_bad_lines_are_skipped(cli, plant):
    rows = plant.rows.clone()
    rows[4, "load"] = None
    lines = rows.write_csv().splitlines()
    result = cli("watch", plant.model, input="\n".join([*lines[:3], "1,2", *lines[3:]]))
    got, expected = records(result.stdout), sj.load(plant.model).score(rows, rows)
    assert "line 4" in result.stderr
    assert [row["row"] for row in got] == list(range(600))
    assert [row["status"] for row in got] == expected.status.tolist()
    assert got[4]["score"] is None
    np.testing.assert_allclose(
        np.array([r["score"] for r in got], float), expected.score, atol=ROUNDING
    )


def test_a_fleet_resumes_from_json_lines(cli, fleet, tmp_path):
    words = ("watch", fleet.model, "--state", tmp_path / "state")
    first = records(cli(*words, input=fleet.rows[:405].write_ndjson()).stdout)
    rest = records(cli(*words, input=fleet.rows.write_ndjson()).stdout)
    expected = [(name, row) for row in range(600) for name in fleet.names]
    assert [(line["asset"], line["row"]) for line in first + rest] == expected


def test_without_times_every_row_is_new(cli, plant, tmp_path):
    words = ("watch", plant.model, "--state", tmp_path / "state", "--time", "none")
    cli(*words, input=plant.rows[:5].write_csv())
    again = cli(*words, input=plant.rows[:5].write_csv())
    assert [line["row"] for line in records(again.stdout)] == [5, 6, 7, 8, 9]
    assert "Without a time column" in again.stderr


def test_one_row_from_the_future_does_not_pass_later_rows_for_seen(cli, plant, tmp_path):
    lines = plant.new.read_text().splitlines(keepends=True)
    lines[5] = lines[5].replace("2024", "2099", 1)
    words = ("watch", plant.model, "--state", tmp_path / "state")
    cli(*words, input="".join(lines[:281]))
    assert [row["row"] for row in records(cli(*words, input="".join(lines[:291])).stdout)] == [
        *range(280, 290)
    ]


def test_state_of_another_model_is_refused(cli, plant, fleet, tmp_path):
    cli("watch", plant.model, "--state", tmp_path / "state", input=plant.rows[:1].write_csv())
    assert "not a state" in cli("watch", fleet.model, "--state", tmp_path / "state", code=2).stderr
    assert "an input" in cli("watch", plant.model, "--state", plant.model, code=2).stderr


def test_answers_at_once_holds_its_lock_and_saves_on_sigterm(cli, plant, tmp_path):
    state, lines = tmp_path / "state", plant.new.read_text().splitlines(keepends=True)
    with process(plant.model, "--state", state, "--save-every", 1e6) as child:
        send(child, lines[:1])
        for row in range(3):
            send(child, [lines[row + 1]])
            assert json.loads(child.stdout.readline())["row"] == row
        assert "Another watch" in cli("watch", plant.model, "--state", state, code=2).stderr
        assert not state.exists()
        child.send_signal(signal.SIGTERM)
        assert child.wait() == 0
    last = cli("info", state).stdout.splitlines()[-1].split()
    assert last == ["3", *str(plant.rows["stamp"][2]).split(), "ok"]


def test_kills_lose_no_event(cli, plant, tmp_path):
    text, rng = plant.new.read_text(), np.random.default_rng(0)
    lines = text.splitlines(keepends=True)
    words = (plant.model, "--events", "--save-every", 0, "--state")
    unbroken = records(cli("watch", *words, tmp_path / "whole", input=text).stdout)

    output = ""
    # In a fault, among equal timestamps, and in the repeated hour.
    for low, high in ((102, 130), (202, 204), (302, 306)):
        stop = rng.integers(low, high)
        with process(*words, tmp_path / "state") as child:
            # Each bad line's report shows that the batches before its own are done and saved.
            for part in (lines[:stop], []):
                send(child, [*part, "1,2\n"])
                assert any("Skipped line" in line for line in child.stderr)
            send(child, [*lines[stop : stop + rng.integers(1, 40)], "1,2\n"])
            assert any("Skipped line" in line for line in child.stderr)
            child.kill()
            output += child.stdout.read()
    assert np.datetime64(sj.load(tmp_path / "state").last_time) >= np.datetime64(
        plant.rows["stamp"][299]
    )
    output += cli("watch", *words, tmp_path / "state", input=text).stdout

    assert {"100", "400"} <= {event["id"] for event in unbroken if event["event"] == "closed"}
    assert essence(records(output)) == essence(unbroken)
    whole, resumed = (
        sj.load(tmp_path / name).score(plant.rows[:3], plant.rows[:3])
        for name in ("whole", "state")
    )
    assert whole.first_row == resumed.first_row == 600
    np.testing.assert_allclose(resumed.trend, whole.trend, atol=ROUNDING)


def test_a_failed_checkpoint_is_reported_and_the_feed_goes_on(cli, plant, tmp_path, monkeypatch):
    write, failures = _atomic.write, iter(range(2))

    def full_twice(*arguments):
        if next(failures, None) is not None:
            raise sj.InputError("Cannot save: the disk is full.")
        write(*arguments)

    monkeypatch.setattr(_atomic, "write", full_twice)
    state = tmp_path / "state"
    result = cli(
        "watch", plant.model, "--state", state, "--save-every", 0, input=plant.new.read_text()
    )
    assert result.stderr.count("The state was not saved") == 1
    assert len(records(result.stdout)) == sj.load(state).rows_seen == 600
