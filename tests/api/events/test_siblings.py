"""Events that many assets share."""

import re

import numpy as np
import pytest

import shelljax as sj
from shelljax import simulate

pytestmark = pytest.mark.filterwarnings("ignore::shelljax.DataWarning")
RUNS = [simulate.machine(2600, seed=unit, unit=unit) for unit in range(6)]
TIME = np.datetime64("2024-01-01T00:00") + 10 * np.arange(2600)
X, Y = (np.stack([getattr(run, p)[2000:] for run in RUNS]) for p in ("conditions", "responses"))
# A cold spell reaches four assets one after another. The fifth moves the other way meanwhile, and
# the last has a fault of its own.
for asset in range(4):
    Y[asset, 100 + 5 * asset : 200, [1, 4]] -= 0.6 + 0.1 * asset
Y[4, 105:200, [1, 4]] += 0.7
Y[5, 500:, 6] += 0.5
COLD = ("0", "1", "2", "3")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    history = ([getattr(run, p)[:2000] for run in RUNS] for p in ("conditions", "responses"))
    path = tmp_path_factory.mktemp("siblings") / "fleet.shell"
    sj.Fleet().fit(*history, time=TIME[:2000]).save(path)
    return path


def sharing(events):
    return {event.asset: event.shared_by for event in events if event.alarms > 50}


@pytest.mark.parametrize("time", [None, TIME[2000:]])
def test_like_events_together_name_each_other(saved, time):
    found = sharing(sj.load(saved).score(X, Y, time=time).events())
    assert found == dict.fromkeys(COLD, COLD) | {"4": (), "5": ()}


def test_the_clock_and_not_the_row_says_what_is_together(saved):
    apart = [TIME[2000:] + np.timedelta64(3 * asset, "D") for asset in range(6)]
    assert not any(sharing(sj.load(saved).score(X, Y, time=apart).events()).values())


def test_two_assets_are_not_many(saved):
    events = sj.load(saved).score(X[:2], Y[:2], assets=["0", "1"]).events()
    assert sharing(events) == {"0": (), "1": ()}


def test_no_assets_own_verdicts_change(saved):
    whole, alone = sj.load(saved).score(X, Y), sj.load(saved).score(X[:1], Y[:1], assets=["0"])
    np.testing.assert_array_equal(whole.alarm[0], alone.alarm[0])
    assert [e.id for e in whole.events() if e.asset == "0"] == [e.id for e in alone.events()]


def test_a_stream_remembers_its_siblings_closed_events(saved, tmp_path):
    fleet = sj.load(saved)
    fleet.update(X[:3], Y[:3], assets=COLD[:3], time=TIME[2000:])
    fleet.save(tmp_path / "fleet")
    late = sj.load(tmp_path / "fleet").remove(["5"])
    assert sharing(late.update(X[3:4], Y[3:4], assets=["3"], time=TIME[2000:]).events()) == {
        "3": COLD
    }


def test_the_report_shows_them_once_and_opens_with_the_others(saved, tmp_path):
    fleet = sj.load(saved)
    report = sj.report.Report(fleet)
    for asset in range(6):
        rows = X[asset : asset + 1], Y[asset : asset + 1]
        report.add(fleet.update(*rows, assets=[asset], time=TIME[2000:]), *rows)
    report.write(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")

    def part(name, tag):
        return re.search(rf'id="{name}".*?</{tag}>', page, re.S)[0]

    assert re.findall(r"<li><b><bdi>(\d)", part("first", "ol"))[:2] == ["5", "4"]
    assert part("shared", "table").count("4 of 6") == part("shared", "table").count("<tr>") - 1 == 1
    assert "<bdi>y1</bdi></b> lower" in part("shared", "table")
    assert "0:100" not in part("events", "table") and "4:105" in part("events", "table")
