import pytest

from shelljax.live import journal
from shelljax.live.journal import Burst, Journal, Message
from shelljax.live.outbox import Outbox

BURSTS = [Burst(at, at / 2, [Message(at, 1, b"t/%d" % at, bytes(at))] * 2) for at in range(12)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_FILE_BYTES", 200)
    log = Journal(tmp_path, (0, 0), durable=True)
    for burst in BURSTS:
        log.append(burst)
    log.close()
    return tmp_path


def test_it_goes_on_from_any_position_after_a_trim(folder):
    position = 0, 0
    for expected in BURSTS:
        log = Journal(folder, position, durable=True)
        assert next(log.bursts()) == expected
        position = log.position
        log.trim()
    assert len(list(folder.iterdir())) == 1


def test_a_burst_torn_anywhere_costs_only_itself(folder):
    last = max(folder.iterdir())
    whole = last.read_bytes()
    for lost in range(1, 60):
        last.write_bytes(whole[:-lost])
        log = Journal(folder, (0, 0), durable=True)
        assert (list(log.bursts()), log.damaged) == (BURSTS[:-1], 0)
    log.append(BURSTS[-1])
    log.close()
    assert list(log.bursts()) == BURSTS[-1:]


def test_damage_is_noticed_and_later_files_are_read(folder):
    first = min(folder.iterdir())
    first.write_bytes(first.read_bytes().replace(b"t/0", b"t/9"))
    log = Journal(folder, (0, 0), durable=True)
    assert (list(log.bursts())[-1], log.damaged) == (BURSTS[-1], 1)


def test_an_event_is_kept_until_it_is_acknowledged_and_a_name_is_one_level():
    outbox, sent = Outbox("out/", ["first", "second"]), []
    for status in ("ok", "alarm"):
        outbox.status("a/+#\0%", {"status": status})
    outbox.hand_over(lambda letter: sent.append(letter) or len(sent), 10)
    outbox.acknowledged(1)
    assert outbox.events() == ["second"]
    assert sent[2:] == [("out/status/a%2F%2B%23%00%25", '{"status": "alarm"}', True)]
