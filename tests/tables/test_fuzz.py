"""Any input gives rows or a counted skip, and never a crash. FUZZ=50 runs fifty times as many."""

import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from shelljax.errors import InputError
from shelljax.live.journal import Burst, Journal, Message
from shelljax.tables import LineParser, Modes, ReadOptions, parse_time
from shelljax.tables.cells.times import to_times
from tests import sparkplug as sp
from tests.tables.test_feeds import ISO, MS, Feed, born, topic

pytestmark = pytest.mark.filterwarnings("ignore::shelljax.errors.DataWarning")
SCALE = int(os.environ.get("FUZZ", "1"))
fuzzed = settings(
    max_examples=100 * SCALE,
    derandomize=SCALE == 1,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

PARTS = [
    "2024",
    "-",
    "/",
    ".",
    "10",
    "27",
    "31",
    "T",
    " ",
    "24",
    ":",
    "00",
    "Z",
    "+01",
    "PM",
    "Jan",
    "9" * 19,
    "e9",
    ",",
    "CEST",
    "０",
]
times = st.sampled_from([ISO, str(MS), "27.10.2024"]) | st.lists(
    st.sampled_from(PARTS), max_size=12
).map("".join)
names = st.text(max_size=3) | st.sampled_from(
    [
        "time",
        "t",
        "asset",
        "tag",
        "id",
        "value",
        "v",
        "q",
        "load",
        "y0",
        "p",
        "p.y0",
        "y0.value",
        "*",
        "^.*$",
    ]
)
leaves = st.none() | st.booleans() | st.floats() | st.integers() | names | times | st.just("2 kW")
objects = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=5),
    max_leaves=12,
)
documents = st.dictionaries(names, objects, max_size=6).map(lambda one: json.dumps(one).encode())
rows = st.lists(names | times | st.sampled_from(["1,5", '"', "#", "2 V"]), max_size=5)
csv = st.tuples(st.sampled_from(",;\t "), rows).map(
    lambda row: row[0].join(row[1]).encode(errors="replace")
)
assets = st.sampled_from([None, ["p"]])


@st.composite
def spoiled(draw, whole):
    data = draw(whole)
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.binary(max_size=3)) + data[at + draw(st.integers(0, 3)) :]


@fuzzed
@given(st.lists(times | st.text(max_size=20), min_size=1, max_size=4))
def test_times(texts):
    with suppress(InputError):
        assert np.datetime64("0001") <= parse_time(texts[0]) < np.datetime64("10000")
    for form in ("iso", "day-first", "excel", "epoch-ms"):
        assert len(to_times(pl.Series(texts), form)) == len(texts)


@fuzzed
@given(
    assets,
    st.lists(
        st.tuples(st.lists(names, max_size=3), documents | spoiled(documents) | csv), max_size=4
    ),
)
def test_messages(assets, messages):
    feed = Feed(assets)
    for levels, content in messages:
        before = len(feed.skipped)
        cells = feed.decoder.decode(
            "/".join(levels), content, (1, False, False), (1000 * MS, 0), feed.skip
        )
        readings = feed.reader.read(cells, ".", feed.skip)
        assert len(readings.tag) or len(feed.skipped) > before
        feed.rows.add(readings, 0, feed.skip)
    feed.all()


@fuzzed
@given(
    assets,
    st.sampled_from(
        [
            b"time,asset,load,y0",
            b"time;asset;tag;value",
            b'{"time": 0, "asset": "p", "y0": 1}',
            b'{"t": 0, "asset": "p", "id": "y0", "v": 1}',
            b"{}",
        ]
    ),
    st.lists(documents | spoiled(documents) | csv | spoiled(csv), max_size=4),
)
def test_lines(assets, first, lines):
    feed = Feed(assets)
    options = ReadOptions(asset=assets and "asset", time_format="day-first")
    parser = LineParser(["load", "y0"], options, Modes(), feed.reader)
    for line in (first, *lines):
        chunk, bad = parser.parse([line])
        feed.add(cells := parser.readings())
        assert (
            len(chunk.row)
            or cells
            or bad
            or not line.startswith(b"{")
            or not first.startswith(b"{")
        )
    feed.all()


whole = st.integers(0, 2**64 - 1)
metrics = st.builds(
    sp.metric,
    st.none() | st.integers(0, 2**31),
    st.sampled_from([sp.INT8, sp.INT64, sp.FLOAT, sp.BOOLEAN, 99]),
    name=st.none()
    | names.map(lambda name: name.encode(errors="surrogatepass"))
    | st.binary(max_size=3),
    alias=st.none() | st.integers(0, 3),
    time=st.none() | whole,
    typed=st.booleans(),
)
payloads = st.builds(
    lambda *a: sp.payload(*a[:2], *a[2]),
    st.none() | whole,
    st.none() | whole,
    st.lists(metrics, max_size=3),
)
kinds = st.sampled_from(
    ["NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH", "DDEATH", "DCMD", "", "D/"]
)


@fuzzed
@given(assets, st.lists(st.tuples(kinds, payloads | spoiled(payloads)), max_size=5))
def test_sparkplug(assets, messages):
    feed = born(assets=assets)
    for kind, content in messages:
        feed.send(topic(kind), content)
    assert Feed(assets, feed.decoder.marks()).decoder.nodes.known == json.loads(
        json.dumps(feed.decoder.nodes.known)
    )
    feed.all()


@fuzzed
@given(st.lists(st.binary(max_size=40), min_size=1, max_size=5), st.data())
def test_the_journal(contents, data):
    bursts = [Burst(at, 0.5, [Message(at, 0, b"t", one)]) for at, one in enumerate(contents)]
    with tempfile.TemporaryDirectory() as folder:
        log = Journal(Path(folder), (0, 0), None)
        for burst in bursts:
            log.append(burst)
        log.close()
        (path,) = Path(folder).iterdir()
        path.write_bytes(data.draw(spoiled(st.just(path.read_bytes()))))
        log = Journal(Path(folder), (0, 0), None)
        found = list(log.bursts())
    assert found == [burst for burst in bursts if burst in found]
    # Three bytes touch at most two bursts. Damage at the very end may look like a torn write.
    assert len(found) >= len(bursts) - 2
    assert log.damaged or found == bursts[: len(found)]
