"""`watch` on real brokers."""

import json
import signal
import subprocess
import threading
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import trustme

import shelljax as sj
from shelljax.live.address import PASSWORD
from tests.brokers import Server, client, program, send, until
from tests.cli.live import essence, evenly, readings, watching
from tests.rounding import ROUNDING


@pytest.fixture(params=["amqtt", "mosquitto"])
def server(request, tmp_path):
    with Server(request.param, tmp_path) as running:
        running.kind = request.param
        yield running


def test_rows_readings_and_bare_numbers_are_judged_and_strays_are_skipped(plant, server):
    rows = plant.rows[:6]
    messages = [("plant/pump", row) for row in rows[:2].to_dicts()]
    messages += [("plant/pump", one) for one in readings(rows[2:3]).to_dicts()]
    messages += [
        ("plant/pump", messages[-1][1]),
        ("plant/pump", messages[-1][1] | {"time": rows["stamp"][0]}),
        ("plant/pump/s1", "hello"),
        ("plant/pump/s1", b"\xff\xfe"),
        ("plant/pump", "{" * 5000),
        ("plant/pump/other", "1"),
        ("plant/pump/s1", "1" * (2**20 + 1)),
    ]
    messages += [(f"plant/{one.pop('tag')}", one) for one in readings(rows[3:4]).to_dicts()]
    messages += [(f"plant/pump/{tag}", str(value)) for _, tag, value in readings(rows[4:]).rows()]
    words = "--mqtt", server.url, "--topic", "#", "--publish", "plant/out", "--metrics", 0
    with watching(plant.model, *words, "--wait", 600) as watch, client(server) as sender:
        send(sender, messages[:11])
        until(lambda: len(watch.out) == 3)
        send(sender, messages[11:])
        until(lambda: len(watch.out) == 6)
        counts = {"repeated": 1, "late": 1, "malformed": 3, "unknown": 1, "oversized": 1}
        assert {why: watch.metric("skipped_messages_total", reason=why) for why in counts} == counts
        assert watch.metric("broker_connected") == 1
    expected = sj.load(plant.model).score(rows, rows).score
    np.testing.assert_allclose([row["score"] for row in watch.records()], expected, atol=ROUNDING)


def test_events_and_retained_statuses_are_published(fleet, server, tmp_path):
    rows, state = evenly(fleet.rows)[180:220], tmp_path / "state"
    words = "--mqtt", server.url, "--topic", "in/#", "--publish", "out", "--state", state
    # The rows span three hours. By default the other asset goes silent, unless they come at once.
    words = *words, "--silent-after", 86_400
    with client(server, "out/#") as reader, watching(fleet.model, *words) as watch:
        send(reader, [("in/north", row) for row in rows.drop("unit")[::2].to_dicts()])
        until(lambda: len(watch.out) == 20)
        watch.child.send_signal(signal.SIGTERM)
        assert watch.child.wait() == 0
        until(lambda: ("out/watch", {"online": False}, False) in reader.heard)
    events = [one for topic, one, _ in reader.heard if topic == "out/events"]
    assert [(one["event"], one["id"]) for one in events] == [("opened", "north:10")]
    with client(server, "out/status/+") as newcomer:

        def latest():
            return {one["asset"]: one for topic, one, _ in newcomer.heard if "/status/" in topic}

        until(lambda: len(latest()) == 2)
    statuses = {name: (one["status"], one["open_events"]) for name, one in latest().items()}
    assert statuses == {"north": ("alarm", ["north:10"]), fleet.names[1]: ("waiting", [])}


def test_kills_and_restarts_lose_no_event(cli, plant, server, tmp_path):
    long, rng, state = readings(evenly(plant.rows)), np.random.default_rng(0), tmp_path / "state"
    unbroken = cli("watch", plant.model, "--events", input=long.write_csv()).stdout
    unbroken = essence(map(json.loads, unbroken.splitlines()))
    messages = [("in/pump", one) for one in long.to_dicts()]
    # In a fault, as it closes, between the two, and in the second.
    cuts = [0, *(9 * row + rng.integers(90) for row in (102, 145, 250, 400)), len(messages)]
    words = "--mqtt", server.url, "--topic", "in/#", "--publish", "out", "--state", state
    words = plant.model, *words, "--events", "--save-every", 0.3, "--metrics", 0, "--wait", 60
    # amqtt drops what a killed client has not acknowledged, so there the plant sends it all again.
    written, keeps = [], server.kind == "mosquitto"
    with client(server, "out/events", "reader") as reader, client(server, name="plant") as sender:
        for turn, (start, stop) in enumerate(pairwise(cuts[:-1])):
            with watching(*words) as watch:
                send(sender, messages[start * keeps : stop - 300])
                flow = threading.Thread(target=send, args=(sender, messages[stop - 300 : stop]))
                flow.start()
                time.sleep(rng.uniform(0, 0.03))
                if keeps and turn % 2:
                    server.restart()
                    time.sleep(rng.uniform(0, 1))
            flow.join()
            written += watch.records()
        with watching(*words) as watch:
            send(sender, messages[cuts[-2] * keeps :])
            until(lambda: sj.load(state).rows_seen >= 600)
            until(lambda: essence(one for _, one, _ in reader.heard) >= unbroken)
    assert essence(written + watch.records()) == unbroken
    assert essence(one for _, one, _ in reader.heard) == unbroken
    assert sj.load(state).rows_seen == 600
    assert len(list(Path(f"{state}.journal").iterdir())) == 1


def test_it_waits_for_a_broker_and_comes_back_after_a_restart(plant, tmp_path):
    server, rows = Server("amqtt", tmp_path), plant.rows[:2].to_dicts()
    with watching(plant.model, "--mqtt", server.url, "--topic", "in", "--metrics", 0) as watch:
        assert watch.metric("broker_connected") == 0
        for count, row in enumerate(rows, 1):
            with server, client(server) as sender:
                until(lambda r=row, n=count: send(sender, [("in", r)]) or len(watch.out) == n)
    assert "No connection" in watch.said("Trying again")


def test_events_that_could_not_be_published_are_owned_up_to_or_kept(cli, plant, tmp_path):
    server, text = Server("amqtt", tmp_path), plant.rows[:200].write_csv()
    words = "watch", plant.model, "--mqtt", server.url, "--publish", "out"
    assert "events were not published" in cli(*words, input=text).stderr
    cli(*words, "--state", tmp_path / "state", input=text)
    with server, client(server, "out/events") as reader:
        cli(*words, "--state", tmp_path / "state", input="")
        until(
            lambda: ("closed", "100") in [(one["event"], one["id"]) for _, one, _ in reader.heard]
        )


def test_tls_is_verified_and_the_password_is_never_shown(cli, plant, tmp_path, monkeypatch):
    authority, secret = trustme.CA(), "s3cret-word"
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        own := tmp_path / "own.pem"
    )
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "ann", secret], check=True
    )
    settings = f"certfile {own}", f"keyfile {own}", f"password_file {tmp_path / 'users'}"
    with Server("mosquitto", tmp_path, settings) as server:
        words = plant.model, "--topic", "in", "--mqtt", f"mqtts://ann@127.0.0.1:{server.port}"
        monkeypatch.setenv(PASSWORD, secret)
        assert "not trusted" in cli("watch", *words, code=2).stderr
        with watching(*words, "--ca-file", ca, "--metrics", 0) as watch:
            assert watch.metric("broker_connected") == 1
        (tmp_path / "password").write_text(f"{secret}!\n")
        refused = cli(
            "watch", *words, "--insecure", "--password-file", tmp_path / "password", code=2
        )
    assert "not authorized" in refused.stderr
    assert secret not in refused.output + "".join(watch.err)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--topic in", "needs --mqtt"),
        ("--mqtt mqtt://127.0.0.1", "needs a --topic"),
        ("--mqtt mqtt://ann:s3/c#ret@127.0.0.1 --topic in", "list of processes"),
        ("--mqtt http://127.0.0.1 --topic in", "Write --mqtt as"),
        ("--mqtt mqtt://127.0.0.1:x --topic in", "Write --mqtt as"),
        ("--mqtt mqtt://127.0.0.1 --topic in/#/x", "# the last"),
        ("--mqtt mqtt://127.0.0.1 --publish out/+", "no + or #"),
        ("--mqtt mqtt://127.0.0.1 --topic in --insecure", "Use mqtts://"),
        ("--mqtt mqtts://127.0.0.1 --topic in --ca-file nowhere", "Cannot use --ca-file"),
        ("--mqtt mqtt://127.0.0.1 --topic in --password-file s3cret", "Cannot read"),
    ],
)
def test_bad_flags_are_refused(cli, plant, flags, message):
    said = cli("watch", plant.model, *flags.split(), code=2).stderr
    assert message in said
    assert "s3" not in said
