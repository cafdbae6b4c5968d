"""`watch` on a Mosquitto that has access rules, wants certificates, or is killed."""

import json
import shutil
import signal
import ssl
from datetime import UTC

import pytest
import trustme

import shelljax as sj
from shelljax.live import journal
from shelljax.live.address import Address, distrusted
from shelljax.live.broker import Broker
from shelljax.live.filters import Filters
from shelljax.live.outbox import Outbox
from tests import sparkplug as sp
from tests.brokers import Server, client, send, until
from tests.cli.live import evenly, watching

OPEN = "allow_anonymous true"


@pytest.fixture
def connect(tmp_path):
    """Starts a connection without a watch around it. It has its `notes` and `log`."""
    made = []

    def connect(server, topics=(), before=(), outbox=None, lasting=True, tls=None, name="watch"):
        log, notes = journal.Journal(tmp_path / f"journal {len(made)}", (0, 0), None), []
        address = Address("127.0.0.1", server.port, tls, None, None)
        link = Broker(
            address, name, lasting, Filters(topics, before), log, outbox, 999, notes.append
        )
        link.notes, link.log = notes, log
        made.append(link)
        link.start(0)
        link.settled.wait(30)
        return link

    yield connect
    for link in made:
        link.stop()
        link.log.close()


def taken(link, count):
    found = []
    until(
        lambda: (
            found.extend(m.topic.decode() for b in link.log.bursts() for m in b.messages)
            or len(found) >= count
        )
    )
    return found


# Without a limit on its queues, some builds of Mosquitto hang up after each refusal.
@pytest.mark.parametrize("queued", [1000, 0])
def test_a_refused_event_is_told_and_kept_until_the_rules_allow_it(
    connect, tmp_path, monkeypatch, queued
):
    monkeypatch.setattr("shelljax.live.broker._RETRY_PUBLISH", 0.2)
    (rules := tmp_path / "rules").write_text(
        "topic read #\ntopic write out/watch\ntopic write in\n"
    )
    settings = OPEN, f"acl_file {rules}", f"max_queued_messages {queued}"
    with (
        Server("mosquitto", tmp_path, settings) as server,
        client(server, "out/events") as reader,
    ):
        link = connect(server, ["in"], outbox=(outbox := Outbox("out", ["1", "2"])))
        # A hang-up can be noticed before the refusal is read, which the next connection then tells.
        told = until(lambda: [note for note in link.notes if "refused" in note])
        assert "refused a message on 'out/events': not authorized" in told[0]
        send(reader, [("in", "1")] * 50)
        assert len(taken(link, 50)) >= 50
        assert outbox.events() == ["1", "2"]
        rules.write_text("topic readwrite #\n")
        server.reload()
        until(lambda: len(reader.heard) == 2 and not outbox.events())
        assert sorted(one[1] for one in reader.heard) == [1, 2]
        assert sum("refused" in note for note in link.notes) == 1


def test_what_is_retained_is_published_again_after_the_broker_is_killed(connect, tmp_path):
    (outbox := Outbox("out")).status("p", {"status": "ok"})
    with Server("mosquitto", tmp_path) as server:
        connect(server, outbox=outbox, lasting=False)
        until(lambda: not len(outbox))
        server.kill()
        with client(server, "out/#") as reader:
            until(lambda: len(reader.heard) >= 2)
    assert {topic: one for topic, one, _ in reader.heard} == {
        "out/status/p": {"status": "ok"},
        "out/watch": {"online": True},
    }


@pytest.mark.parametrize("remembered", [["old/#", "a/+"], []])
def test_only_the_new_filters_count_and_each_message_once(connect, tmp_path, remembered):
    settings = OPEN, "allow_duplicate_messages true"
    with Server("mosquitto", tmp_path, settings) as server, client(server) as sender:
        connect(server, ["old/#", "a/+"]).stop()
        send(sender, [("old/queued", "1"), ("a/queued", "1")])
        link = connect(server, ["+/b", "a/+", "a/b"], remembered)
        until(lambda: not link.filters.stale)
        send(sender, [("old/x", "1"), ("a/b", "1"), ("c/b", "1"), ("a/last", "1")])
        assert taken(link, 4) == ["a/queued", "a/b", "c/b", "a/last"]


def test_a_full_journal_stops_only_the_intake(connect, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_BYTES", 0)
    monkeypatch.setattr("shelljax.live.broker._KEEP_ALIVE", 1)
    with Server("mosquitto", tmp_path) as server, client(server, "out/events") as reader:
        link = connect(server, ["in/#"], outbox=(outbox := Outbox("out")))
        send(reader, [("in/0", "1")])
        assert taken(link, 1) == ["in/0"]
        send(reader, [(f"in/{at}", "1") for at in range(1, 50)])
        until(lambda: link.notes)
        pings = []
        link._client.on_log = lambda *given: pings.extend([1] * ("PINGRESP" in given[-1]))
        outbox.event("7")
        until(lambda: reader.heard and len(pings) >= 2)
        monkeypatch.setattr(journal, "_MOST_BYTES", 2**30)
        assert taken(link, 49) == [f"in/{at}" for at in range(1, 50)]
        assert link.notes == ["The journal cannot be written: it is full. Trying again."]


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("certified", [False, True])
def test_a_missing_client_certificate_ends_the_watch(connect, tmp_path, version, certified):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        own := tmp_path / "own.pem"
    )
    authority.configure_trust(context)
    context.maximum_version = version
    if certified:
        authority.issue_cert("watch").configure_cert(context)
    settings = OPEN, f"cafile {ca}", f"certfile {own}", f"keyfile {own}", "require_certificate true"
    with Server("mosquitto", tmp_path, settings) as server:
        link = connect(server, ["in"], tls=context)
        until(lambda: link.connected or link.failure)
        assert link.connected if certified else "--cert-file" in str(link.failure)


def test_a_rejected_id_ends_the_watch_and_a_publisher_uses_the_one_given(cli, plant, tmp_path):
    with Server("mosquitto", tmp_path, (OPEN, "clientid_prefixes plant-")) as server:
        words = "watch", plant.model, "--mqtt", server.url, "--publish", "out", "--client-id"
        assert "--client-id" in cli(*words, "other", input="", code=2).stderr
        assert "not published" not in cli(*words, "plant-7", input="").stderr


def test_a_missing_extension_of_the_authority_is_named():
    said = str(
        distrusted(
            Address("host", 1, None, None, None), "CA cert does not include key usage extension"
        )
    )
    assert "keyUsage" in said
    assert "--ca-file" not in said


def test_sparkplug_is_scored_after_the_rebirth_that_the_watch_asks_for(plant, tmp_path):
    rows, node = evenly(plant.rows)[:4], "spBv1.0/site/{}/edge".format

    def message(at, birth=False):
        stamp, *values = rows.row(at)
        named = zip(rows.columns[1:], values, strict=True)
        metrics = (
            sp.metric(v, name=n if birth else None, alias=i, typed=birth)
            for i, (n, v) in enumerate(named)
        )
        milliseconds = round(stamp.replace(tzinfo=UTC).timestamp() * 1000)
        return node("NBIRTH" if birth else "NDATA"), sp.payload(
            milliseconds, (at - 1) % 256, *metrics
        )

    words = "--topic", "spBv1.0/#", "--wait", 0.2
    with Server("mosquitto", tmp_path) as server, client(server, node("NCMD")) as edge:
        edge.on_message = lambda _, __, one: edge.heard.append(one.payload)
        with watching(plant.model, "--mqtt", server.url, *words) as watch:
            send(edge, [message(0)])
            assert until(lambda: edge.heard)[0].endswith(sp.REBIRTH)
            send(edge, [message(1, birth=True), message(2), message(3), (node("NDEATH"), b"")])
            until(lambda: len(watch.out) == 4)
    *scored, last = watch.records()
    expected = sj.load(plant.model).score(rows[1:], rows[1:]).score
    assert [row["score"] for row in scored] == pytest.approx(expected, abs=0.01)
    assert last["status"] == "missing"


def test_a_journal_without_its_state_is_scored_and_a_state_without_its_journal_says_so(
    plant, tmp_path
):
    state, rows = tmp_path / "state", evenly(plant.rows)[:5].to_dicts()
    with Server("mosquitto", tmp_path) as server, client(server) as sender:
        words = plant.model, "--mqtt", server.url, "--topic", "in", "--state", state
        with watching(*words) as watch:
            send(sender, [("in", row) for row in rows])
            until(lambda: len(watch.out) == 5)
        state.unlink()
        with watching(*words) as again:
            again.said("outlived its state")
            until(lambda: len(again.out) == 5)
            again.child.send_signal(signal.SIGTERM)
            assert again.child.wait() == 0
        assert [json.loads(line)["time"] for line in again.out] == [
            one["time"] for one in watch.records()
        ]
        shutil.rmtree(f"{state}.journal")
        with watching(*words) as last:
            last.said("are lost")
