"""Rows from live readings, against a plain loop."""

import numpy as np
import pytest

from shelljax.tables import Modes, ReadOptions, assembly, messages
from shelljax.tables.filling import Filler
from shelljax.tables.readings import Reader, Readings


def parts():
    reader = Reader(["a", "b"], ["p", "q"], ReadOptions(asset="asset"), Modes())
    return reader, assembly.Assembler(reader, 2, 5.0, np.full(2, "NaT", "datetime64[us]"))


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
