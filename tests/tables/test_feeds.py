"""Messages and lines in the shapes that gateways send, and Sparkplug B."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from shelljax.errors import DataWarning
from shelljax.tables import LineParser, Modes, ReadOptions
from shelljax.tables.feeds.assembly import Assembler
from shelljax.tables.feeds.messages import Decoder
from shelljax.tables.feeds.readings import Reader
from tests import sparkplug as sp
from tests.sparkplug import metric, payload

MS, ISO = 1_714_557_600_000, "2024-05-01T10:00:00Z"
TIME = np.datetime64(MS, "ms")


class Feed:
    """Messages to rows, for a model of the tags `load` and `y0`."""

    def __init__(self, assets=None, marks=None, wait=5.0):
        options = ReadOptions(asset="asset" if assets else None)
        self.reader = Reader(["load", "y0"], assets or [""], options, Modes())
        self.decoder, self.skipped, count = (
            Decoder(self.reader, wait, marks or {}),
            [],
            len(assets or "1"),
        )
        never = np.full(count, "NaT", "datetime64[us]")
        self.rows = Assembler(self.reader, 2, wait, never, np.full(count, 60.0))

    def skip(self, reason, _, fault):
        self.skipped.append(reason)

    def add(self, cells):
        self.rows.add(self.reader.read(cells, ".", self.skip), 0, self.skip)

    def send(self, topic, content, clock=0.0):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.add(
            self.decoder.decode(topic, content, (1, False, False), (1000 * MS, clock), self.skip)
        )
        if self.decoder.nodes.known:
            self.rows.hold_values()
        return self

    def all(self):
        self.add(self.decoder.nodes.due(np.inf))
        return self.rows.ready(np.inf)


def listed(tag, value, **more):
    return [{tag: name, value: v} | more for name, v in (("load", 0.4), ("y0", -12), ("other", 1))]


SHAPES = {
    "nested": {"Time": ISO, "ENERGY": {"load": 0.4, "total": 7}, "PROBES": {"y0": -12}},
    "fields and tags": {
        "fields": {"load": 0.4, "y0": -12},
        "name": "pump",
        "timestamp": MS // 1000,
    },
    "a batch of rows": {"metrics": [{"fields": {"load": 0.4, "y0": -12}, "timestamp": MS}]},
    "a list of rows": [{"ts": MS, "values": {"load": 0.4, "y0": -12}}],
    "rows by device": {"p": [{"ts": MS, "values": {"load": 0.4, "y0": -12}}]},
    "short keys and paths": {
        "timestamp": MS + 900,
        "values": [
            one | {"id": f"Line 1.p.{one['id']}"} for one in listed("id", "v", q=True, t=MS)
        ],
    },
    "a list of readings": listed("tagname", "value", timestamp=MS),
    "a shared time": {"time": ISO, "data": listed("name", "value")},
    "an object for each tag": {
        n: {"value": v, "ts": MS, "max": 99} for n, v in (("load", 0.4), ("y0", -12))
    },
    "a list for each tag": {"load": [{"ts": MS, "value": 0.4}], "y0": [{"ts": MS, "value": -12}]},
    "wrapped values": [
        {"DisplayName": one["n"], "Value": {"Value": one["v"], "SourceTimestamp": ISO}}
        for one in listed("n", "v")
    ],
    "typed values": [
        {
            "propertyAlias": f"/site/p/{name}",
            "propertyValues": [
                {
                    "value": {"doubleValue": v},
                    "timestamp": {"timeInSeconds": MS // 1000},
                    "quality": "GOOD",
                }
            ],
        }
        for name, v in (("load", 0.4), ("y0", -12))
    ],
}


@pytest.mark.parametrize("assets", [None, ["o", "p"]])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_message_gives_the_row(shape, assets):
    feed = Feed(assets).send("plant/p/SENSOR", SHAPES[shape])
    row = feed.all()
    assert (row.values.tolist(), row.time.tolist()) == ([[0.4, -12]], [TIME.item()])
    assert assets is None or row.asset.tolist() == ["p"]
    assert set(feed.skipped) <= {"unknown"}


@pytest.mark.parametrize("shape", SHAPES)
def test_and_so_does_every_shape_of_line(shape):
    feed = Feed()
    parser = LineParser(["load", "y0"], ReadOptions(), Modes(), feed.reader)
    row, bad = parser.parse([json.dumps(SHAPES[shape]).encode()])
    if parser.is_long:
        feed.add(parser.readings())
        row = feed.all()
    assert (row.values.tolist(), row.time.tolist(), bad) == ([[0.4, -12]], [TIME.item()], [])


def test_a_name_that_could_mean_two_things_is_told():
    with pytest.warns(DataWarning, match="'A.y0', 'B.y0'"):
        row = Feed().send("t", {"time": ISO, "load": 1, "A": {"y0": 2}, "B": {"y0": 3}}).all()
    assert_array_equal(row.values, [[1, np.nan]])
    assert Feed().send("t", {"time": ISO, "y0": 1, "A": {"y0": 2}}).all().values[0, 1] == 1
    feed = (
        Feed().send("t", {"t": MS, "id": "A.y0", "v": 2}).send("t", {"t": MS, "id": "B.y0", "v": 3})
    )
    assert (feed.all().values[:, 1].tolist(), feed.skipped) == ([2], ["unknown"])


def test_the_tag_is_the_level_of_a_topic_that_names_one():
    feed = Feed(["p"]).send("plant/p/y0/quality", 192).send("plant/p/y0/value", -12)
    feed.send("plant/p/load/state", {"value": 0.4, "id": "message 7"})
    assert (feed.all().values.tolist(), feed.skipped) == ([[0.4, -12]], ["unknown"])


def test_a_bad_quality_or_another_unit_is_a_missing_value():
    feed = Feed().send(
        "t", [{"id": "load", "v": "2 kW", "t": MS}, {"id": "y0", "v": 0, "q": False, "t": MS}]
    )
    feed.send("t", {"time": MS + 1000, "load": "900 W", "y0": 1})
    assert_array_equal(feed.all().values, [[2, np.nan], [np.nan, 1]])
    assert feed.skipped == ["malformed"]


@pytest.mark.parametrize("first", [{"a": 1, "stamp": ISO}, {"a": 1, "unit": "p"}])
def test_a_first_line_without_its_asset_or_time_is_skipped(first):
    lines = [json.dumps(one).encode() for one in (first, {"a": 2, "unit": "p", "stamp": ISO})]
    row, bad = LineParser(["a"], ReadOptions(asset="unit", time="stamp")).parse(lines)
    assert (row.values.tolist(), [line for line, _ in bad]) == ([[2]], [1])


@pytest.mark.parametrize("zone", ["Z", ""])
def test_a_late_message_on_an_autumn_night_costs_only_itself(zone):
    feed, minutes = Feed(), []
    for minute in [*range(10), 11, 10, *range(12, 60)]:
        feed.send("t", {"time": f"2024-10-08T01:{minute:02}:00{zone}", "load": minute, "y0": 0})
        minutes += [] if (row := feed.rows.ready(0)) is None else row.values[:, 0].tolist()
    assert (minutes, set(feed.skipped)) == ([*range(10), *range(11, 60)], {"late"})


def topic(kind, device="p"):
    return f"spBv1.0/site/{kind}/edge" + f"/{device}" * kind.startswith("D")


def born(kind=sp.INT32, value=5, **more):
    feed = Feed(**more).send(
        topic("NBIRTH"), payload(MS, 0, metric(3, sp.INT64, name="bdSeq", typed=True))
    )
    load = metric(0.4, sp.FLOAT, name="Inputs/load", alias=1, time=MS - 10**6, typed=True)
    others = (
        metric(value, kind, name="y0", alias=2, typed=True),
        metric("x", sp.STRING, name="z", alias=3),
    )
    return feed.send(topic("DBIRTH"), payload(MS, 1, load, *others))


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (sp.INT8, -12),
        (sp.INT16, -12),
        (sp.INT32, -12),
        (sp.INT64, -12),
        (sp.UINT32, 2**32 - 12),
        (sp.BOOLEAN, 0),
        (sp.DOUBLE, 0.1),
    ],
)
def test_a_birth_gives_the_names_and_types_and_values_hold_until_they_change(kind, value):
    feed = born(kind, 1, assets=["o", "p"])
    for at in range(1, 20):
        feed.send(topic("DDATA"), payload(MS + at, 1 + at, metric(value, kind, alias=2)))
    rows = feed.all()
    assert rows.values.tolist() == [[0.4, 1]] + [[0.4, value]] * 19
    assert (set(rows.asset), rows.time[0]) == ({"p"}, TIME)
    assert feed.skipped == feed.decoder.nodes.requests == []


def test_without_a_birth_nothing_is_guessed_and_one_is_asked_for():
    feed = Feed()
    for at, clock in enumerate((0, 1, 11)):
        unnamed, untyped = metric(1.0, alias=1), metric(-12, sp.INT32, name="y0")
        feed.send(topic("DDATA"), payload(MS + at, at, unnamed, untyped), clock)
    assert (feed.all(), feed.skipped) == (None, ["unknown"] * 3)
    assert feed.decoder.nodes.requests == [(topic("NCMD"), payload(MS, None, sp.REBIRTH))] * 2


def test_a_gap_in_the_sequence_asks_for_a_rebirth_and_its_wrap_does_not():
    feed = born()
    for at in range(2, 260):
        feed.send(topic("DDATA"), payload(MS + at, at % 256, metric(at, sp.INT32, alias=2)))
    assert not feed.decoder.nodes.requests
    with pytest.warns(DataWarning, match="were lost"):
        feed.send(topic("DDATA"), payload(MS + 300, 9, metric(1, sp.INT32, alias=2)))
    assert len(feed.decoder.nodes.requests) == 1


@pytest.mark.parametrize(
    ("kind", "session", "dies"), [("DDEATH", None, True), ("NDEATH", 3, True), ("NDEATH", 2, False)]
)
def test_a_death_ends_the_values_unless_it_is_an_earlier_sessions(kind, session, dies):
    metrics = [] if session is None else [metric(session, sp.INT64, name="bdSeq", typed=True)]
    rows = born().send(topic(kind), payload(None, 2 if session is None else None, *metrics)).all()
    assert_array_equal(rows.values, [[0.4, 5]] + [[np.nan] * 2] * dies)


def test_stored_values_come_before_the_birth_that_they_follow():
    feed = born()
    assert feed.rows.ready(0) is None
    stored = [
        metric(v, k, alias=a, time=MS - 60_000, more=sp.HISTORICAL)
        for a, k, v in ((1, sp.FLOAT, 0.5), (2, sp.INT32, -1))
    ]
    first = feed.send(topic("DDATA"), payload(MS + 5, 2, *stored)).rows.ready(0)
    feed.send(topic("DDATA"), payload(MS + 9, 3, metric(7, sp.INT32, alias=2)))
    assert first.values.tolist() + feed.all().values.tolist() == [[0.5, -1], [0.4, 5], [0.4, 7]]


def test_null_and_bad_values_are_missing_and_a_restart_remembers_the_birth():
    feed = Feed(marks=born().decoder.marks())
    sent = (
        metric(None, alias=2),
        *(metric(-1, sp.INT32, alias=2, more=sp.quality(q)) for q in (500, 192)),
    )
    with warnings.catch_warnings(action="error"):
        for at, one in enumerate(sent, 2):
            feed.send(topic("DDATA"), payload(MS + at, at, one)).send(
                "spBv1.0/STATE/host", b"ONLINE"
            )
    assert_array_equal(feed.all().values[:, 1], [5, np.nan, np.nan, -1])
    assert not feed.skipped


def test_the_members_of_a_template_are_tags():
    def instance(value, **more):
        members = metric(0.4, name="load", **more) + metric(value, sp.INT16, name="y0", **more)
        return sp.field(2, sp.field(1, "p") + sp.field(18, members))

    feed = Feed(["p"]).send(topic("NBIRTH"), payload(MS, 0, instance(1, typed=True)))
    rows = feed.send(topic("NDATA"), payload(MS + 1, 1, instance(-12))).all()
    assert rows.values.tolist() == [[0.4, 1], [0.4, -12]]
