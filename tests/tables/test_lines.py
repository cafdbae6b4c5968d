import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shelljax.errors import InputError
from shelljax.tables import LineParser, ReadOptions, parse_time

CSV = b"""\xef\xbb\xbfTime;B;a;unit
13.01.2024 10:00;1,5;2;p
Time;B;a;unit
13.01.2024 10:30;1

01.02.2024 11:00;Bad Input;-9999;q
"""
JSON = b"""{"time": "2024-01-13T10:00", "B": 1.5, "a": 2, "unit": "p"}

[1, 2]
{"time":
{"time": "2024-02-01T11:00", "a": null, "unit": "q"}
"""


@pytest.mark.parametrize("batch", [1, 100])
@pytest.mark.parametrize(("stream", "bad_lines"), [(CSV, [4]), (JSON, [3, 4])])
def test_streams(stream, bad_lines, batch):
    parser = LineParser(["a", "b"], ReadOptions(asset="unit", missing=[-9999]))
    lines = stream.splitlines(keepends=True)
    results = [parser.parse(lines[at : at + batch]) for at in range(0, len(lines), batch)]
    chunks = [chunk for chunk, _ in results if len(chunk.row)]
    assert [line for _, bad in results for line, _ in bad] == bad_lines
    assert_array_equal(np.concatenate([c.values for c in chunks]), [[2, 1.5], [np.nan, np.nan]])
    times = np.array(["2024-01-13T10:00", "2024-02-01T11:00"], "datetime64[us]")
    assert_array_equal(np.concatenate([c.time for c in chunks]), times)
    assert [asset for chunk in chunks for asset in chunk.asset] == ["p", "q"]


def test_a_header_without_a_channel_is_an_error():
    with pytest.raises(InputError, match="'flow'"):
        LineParser(["a", "flow"]).parse([b"a,b\n"])


def test_a_stream_without_header_or_time():
    chunk, bad = LineParser(["c2"], ReadOptions(header_row=0)).parse([b"1 2.5", b"x" * (1 << 21)])
    assert (chunk.values.tolist(), chunk.time, bad[0][0]) == ([[2.5]], None, 2)


@pytest.mark.parametrize(
    "lines",
    [
        [b"time,a", b",1", b"2024-01-13,2"],
        [b'{"time": null, "a": 1}', b'{"time": "2024-01-13", "a": 2}'],
    ],
)
def test_a_blank_first_time_keeps_the_later_ones(lines):
    chunk, _ = LineParser(["a"]).parse(lines)
    assert_array_equal(chunk.time, np.array(["NaT", "2024-01-13"], "datetime64[us]"))


def test_a_line_with_ambiguous_names_does_not_end_the_stream():
    chunk, bad = LineParser(["a"]).parse([b'{"a": 1}', b'{"A": 2, "a ": 2}', b'{"A": 3}'])
    assert (chunk.values.tolist(), [line for line, _ in bad]) == ([[1], [3]], [2])


def test_parse_time():
    day = np.datetime64("2024-02-01")
    for text in ("2024-02-01", "01-Feb-24", "1706745600", "45323", "2024-02-01T01:00+01:00"):
        assert parse_time(text) == day
    assert parse_time("01/02/2024", "day-first") == parse_time("2024-02-01", "excel") == day
    for text in ("01/02/2024", "soon", "2024-02-31", ""):
        with pytest.raises(InputError, match="--time-format"):
            parse_time(text)


@pytest.mark.parametrize(
    "above", [[], [b"Weekly report,,", b",,"], [b"sep=,"], [b"Unit 7, exported 2024-01-14"]]
)
def test_titles_units_and_totals_are_no_rows(above):
    lines = [*above, b"time,a,b", b",-,-", b"2024-01-13 10:00,1,2", b"Total,1,2"]
    rows, bad = LineParser(["a", "b"]).parse(lines)
    assert rows.values.tolist() == [[1, 2]]
    assert all(number <= len(above) for number, _ in bad)


def test_an_asset_may_be_called_max():
    parser = LineParser(["a"], ReadOptions(asset="unit"))
    assert parser.parse([b"unit,a", b"Moritz,1", b"Max,2"])[0].asset.tolist() == ["Moritz", "Max"]


@pytest.mark.parametrize("lines", [[b"x,y", b"1,2"], [b"x y", b"1 2"], [b"Report", b"x", b"1"]])
def test_rows_under_a_wrong_header_end_the_stream_with_its_names(lines):
    with pytest.raises(InputError, match=r"no column 'a'.*'x"):
        LineParser(["a", "b"]).parse(lines)
