import os
from contextlib import suppress
from types import SimpleNamespace

import pytest

from shelljax import _atomic
from shelljax.live import journal
from shelljax.live.journal import Burst, Journal, Message
from shelljax.live.outbox import Outbox

BURSTS = [Burst(at, at / 2, [Message(at, 1, b"t/%d" % at, bytes(at))] * 2) for at in range(12)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_FILE_BYTES", 200)
    log = Journal(tmp_path, (0, 0), tmp_path / "state")
    for burst in BURSTS:
        log.append(burst)
    log.close()
    return tmp_path


def test_it_goes_on_from_any_position_after_a_trim(folder):
    position = 0, 0
    for expected in BURSTS:
        log = Journal(folder, position, folder / "state")
        assert next(log.bursts()) == expected
        position = log.position
        log.trim()
    assert len(list(folder.iterdir())) == 1


def test_a_burst_torn_anywhere_costs_only_itself(folder):
    last = max(folder.iterdir())
    whole = last.read_bytes()
    for lost in range(1, 60):
        last.write_bytes(whole[:-lost])
        log = Journal(folder, (0, 0), folder / "state")
        assert (list(log.bursts()), log.damaged) == (BURSTS[:-1], 0)
    log.append(BURSTS[-1])
    log.close()
    assert list(log.bursts()) == BURSTS[-1:]


def test_damage_is_noticed_and_later_files_are_read(folder):
    first = min(folder.iterdir())
    first.write_bytes(first.read_bytes().replace(b"t/0", b"t/9"))
    log = Journal(folder, (0, 0), folder / "state")
    assert (list(log.bursts())[-1], log.damaged) == (BURSTS[-1], 1)


def test_any_damaged_byte_costs_at_most_its_burst_and_is_told(folder):
    for path in sorted(folder.iterdir())[:2]:
        whole = path.read_bytes()
        for at in range(len(whole)):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
            log = Journal(folder, (0, 0), folder / "state")
            found = list(log.bursts())
            assert len(found) == len(BURSTS) - log.damaged >= len(BURSTS) - 1
            assert all(burst in BURSTS for burst in found)
        path.write_bytes(whole)


def test_a_damaged_length_costs_nothing(folder):
    first = min(folder.iterdir())
    first.write_bytes(b"\xff\xff\xff\x7f" + first.read_bytes()[4:])
    assert list(Journal(folder, (0, 0), folder / "state").bursts()) == BURSTS


def test_a_backlog_passes_through_a_small_disk_and_leaves_room_for_the_state(tmp_path, monkeypatch):
    def usage(_):
        used = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
        return SimpleNamespace(free=6_000_000 - used)

    monkeypatch.setattr(journal.shutil, "disk_usage", usage)
    (state := tmp_path / "state").write_bytes(bytes(2_000_000))
    log, burst = (
        Journal(tmp_path / "journal", (0, 0), state),
        Burst(0, 0, [Message(1, 0, b"", bytes(200))] * 1000),
    )
    written = read = 0
    for _ in range(60):
        with suppress(OSError):
            while written < 60:
                log.append(burst)
                written += 1
        assert usage(None).free > 2_000_000
        read += len(list(log.bursts()))
        log.trim()
    log.close()
    assert read == 60


def test_a_refused_event_is_kept_in_its_place():
    outbox, sent = Outbox("out", ["first", "second", "third"]), []
    outbox.hand_over(lambda letter: sent.append(letter.payload) or len(sent), 1)
    assert outbox.refused(1) == "out/events"
    outbox.event("fourth")
    assert (outbox.busy, outbox.events()) == (False, ["first", "second", "third", "fourth"])
    outbox.retry()
    outbox.hand_over(lambda letter: sent.append(letter.payload) or len(sent), 10)
    assert sent[1:] == outbox.events() == ["first", "second", "third", "fourth"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no fcntl.")
def test_where_the_system_has_a_full_sync_it_is_used(tmp_path, monkeypatch):
    import fcntl

    calls = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: calls.append(command))
    monkeypatch.setattr(os, "fsync", None)
    monkeypatch.setattr(os, "fdatasync", None, raising=False)
    _atomic.write(tmp_path / "state", b"")
    log = Journal(tmp_path / "journal", (0, 0), tmp_path / "state")
    log.append(BURSTS[0])
    log.close()
    assert calls == [51] * 5


def test_an_event_is_kept_until_it_is_acknowledged_and_a_name_is_one_level():
    outbox, sent = Outbox("out/", ["first", "second"]), []
    for status in ("ok", "alarm"):
        outbox.status("a/+#\0%", {"status": status})
    outbox.hand_over(lambda letter: sent.append(letter) or len(sent), 10)
    outbox.acknowledged(1)
    assert outbox.events() == ["second"]
    assert sent[2:] == [("out/status/a%2F%2B%23%00%25", '{"status": "alarm"}', True)]
