"""Rows from live readings, against a plain loop."""

import numpy as np
import pytest

from shelljax.tables import Modes, ReadOptions
from shelljax.tables.feeds import assembly, messages
from shelljax.tables.feeds.readings import Reader, Readings
from shelljax.tables.filling import Filler


def parts():
    reader = Reader(["a", "b"], ["p", "q"], ReadOptions(asset="asset"), Modes())
    return reader, assembly.Assembler(
        reader, 2, 5.0, np.full(2, "NaT", "datetime64[us]"), np.full(2, 60.0)
    )


@pytest.mark.parametrize("limit", [0, 2])
def test_filling_matches_a_loop_however_it_is_cut(limit):
    rng = np.random.default_rng(0)
    asset, values, absent = (
        rng.integers(3, size=200),
        rng.random((200, 2)),
        rng.random((200, 2)) < 0.6,
    )
    expected, last = np.full(values.shape, np.nan), {}
    for row, tag in np.ndindex(values.shape):
        value, age = last.get((asset[row], tag), (np.nan, 0))
        value, age = last[asset[row], tag] = (
            (value, age + 1) if absent[row, tag] else (values[row, tag], 0)
        )
        expected[row, tag] = value if age <= limit else np.nan
    filler, cuts = Filler(2, limit), np.split(np.arange(200), [1, 2, 50, 57])
    got = [filler.fill(asset[at], values[at], absent[at]) for at in cuts]
    np.testing.assert_array_equal(np.concatenate(got), expected)


def test_rows_that_never_complete_take_bounded_memory(monkeypatch):
    monkeypatch.setattr(assembly, "MOST_CELLS", 200)
    (_, rows), answered, zeros = parts(), [], np.zeros(500, int)
    for batch in np.arange(2000).reshape(4, -1):
        rows.add(
            Readings(batch, batch.astype("datetime64[us]"), zeros, zeros, 1.0 * batch),
            0,
            pytest.fail,
        )
        answered += rows.ready(0).values[:, 0].tolist()
        assert len(rows.marks()["long.values"]) == 100
    assert answered + rows.ready(5).values[:, 0].tolist() == list(range(2000))


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("days", [0.5, 29, 30_000])
def test_a_stray_time_makes_nothing_late(first, days):
    (_, rows), skipped, answered, both = parts(), [], [], np.arange(2)
    times = list(np.datetime64("now", "us") + np.arange(-9, 0).astype("timedelta64[m]"))
    stray = times[-1] + np.timedelta64(int((days + first) * 24), "h")
    for time in [*times[: 4 * (not first)], stray, *times[4 * (not first) :], times[5]]:
        readings = Readings(0 * both, np.full(2, time), 0 * both, both, 1.0 * both)
        rows.add(readings, 0, lambda why, *_: skipped.append(why))
        answered += [*getattr(rows.ready(0), "time", ())]
    assert [time for time in answered if time != stray] == times
    assert skipped.count("late") == 1


def test_rows_from_two_senders_are_one_row():
    reader, rows = parts()
    decoder = messages.Decoder(reader, 5.0, {})
    for payload in (b'{"time": "2024-01-01", "a": 1}', b'{"time": "2024-01-01", "b": 2}'):
        assert rows.ready(0) is None
        cells = decoder.decode("p", payload, (1, False, False), (0, 0.0), pytest.fail)
        rows.add(reader.read(cells, ".", pytest.fail), 0, pytest.fail)
    assert rows.ready(0).values.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "payload", [b'{"time": -1e11, "a": 1}', b'{"time": "0000-01-01", "a": 1}', b'{"a": [1, 2]}']
)
def test_impossible_times_and_nested_values_are_malformed(payload):
    (reader, _), skipped = parts(), []

    def skip(why, *_):
        skipped.append(why)

    cells = messages.Decoder(reader, 5.0, {}).decode(
        "p", payload, (1, False, False), (0, 0.0), skip
    )
    assert (len(reader.read(cells, ".", skip).time), skipped) == (0, ["malformed"])


def test_messages_are_remembered_within_bounds_and_over_a_restart(monkeypatch):
    monkeypatch.setattr(messages, "REMEMBERED", 10)
    (reader, _), skipped = parts(), []

    def decode(decoder, payload, delivery=(1, False, False)):
        return decoder.decode(
            "x/q/a", payload, delivery, (0, 0.0), lambda why, *_: skipped.append(why)
        )

    first = messages.Decoder(reader, 5.0, {})
    for at in range(100):
        assert decode(first, b'{"time": %d, "value": 1}' % at)[0][2:4] == ("q", "a")
    assert sum(part.size for name, part in first.marks().items() if "rounds" not in name) == 20
    again = messages.Decoder(reader, 5.0, first.marks())
    assert not decode(again, b'{"time": 95, "value": 1}')
    # A bare number may equal the last, unless the broker says that it is a repeat, or retained.
    stamps = [decode(again, b"7")[0][1] for _ in range(2)]
    assert stamps[0] < stamps[1]
    assert not decode(again, b"7", (1, True, False)) + decode(again, b"8", (2, False, True))
    assert skipped == ["repeated"] * 3
