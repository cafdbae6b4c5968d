"""Files written by released versions still open, and give the scores that they gave then."""

import json
import shutil
import signal
from dataclasses import asdict
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import shelljax as sj
from shelljax.cli import app
from shelljax.core.chart import Chart
from tests.brokers import Server, client, send, until
from tests.cli.live import watching
from tests.rounding import ROUNDING, bound

FIXTURES = Path(__file__).parents[1] / "fixtures"
# The kept numbers hold the rounding of another program and processor. These models have 16
# clusters and 500 rows, and process variances of 13,500 times the noise's (more in "wide", whose
# scores average over many channels).
RELEASED = bound(16, 500, 13_500)


def test_format_1_continues_its_stream():
    kept = json.loads((FIXTURES / "format-1.json").read_text())
    monitor = sj.Monitor.load(FIXTURES / "format-1.shell")
    assert (monitor.conditions, monitor.channels) == (("load",), ("flow", "heat", "vibration"))
    assert (monitor.options["persistence"], monitor.metadata) == ((2, 3), {"site": "simulated"})
    result = monitor.update(kept["conditions"], kept["responses"])
    for field in ("distance", "score", "trend"):
        np.testing.assert_allclose(getattr(result, field), kept[field], rtol=1e-3, atol=1e-3)
    assert result.status.tolist() == kept["status"]
    events = [
        [e.id, e.end, e.kind, str(e.start_time), e.channels[0].channel] for e in result.events()
    ]
    assert events == kept["events"]


def numbers(values):
    return np.array(values, float)


def assert_alike(ours, theirs):
    """What was kept is still there. Its floats were rounded by the release that wrote them."""
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            assert_alike(ours[key], value)
    elif isinstance(theirs, list):
        for one, value in zip(ours, theirs, strict=True):
            assert_alike(one, value)
    elif isinstance(theirs, float):
        assert ours == pytest.approx(theirs, rel=ROUNDING, abs=RELEASED, nan_ok=True)
    else:
        assert ours == theirs


def plain(value):
    return json.loads(json.dumps(value, default=lambda one: getattr(one, "name", str(one))))


@pytest.mark.parametrize("saved_again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize(
    "name", ["calibrated", "paper", "bins", "recent", "wide", "learned", "fleet"]
)
def test_every_kind_of_format_1_model_continues_its_event(name, saved_again, tmp_path):
    kept = json.loads((FIXTURES / "format-1" / f"{name}.json").read_text())
    model = sj.load(FIXTURES / "format-1" / f"{name}.shell")
    if saved_again:
        model.save(tmp_path / "again")
        model = sj.load(tmp_path / "again")
    assert_alike(plain(model.options), kept["options"])
    assert model.metadata == {"made": "simulated"}
    if "learning" in kept:
        assert_alike(vars(model.learning), kept["learning"])

    x, y = numbers(kept["conditions"]), numbers(kept["responses"])
    predicted = dict(zip(("expected", "sigma_m"), model.predict(x[..., :3, :]), strict=True))
    result = model.update(x, y, running=kept["running"], time=kept["time"])
    fields = ("distance", "score", "trend", "limit", "trend_limit")
    for field, ours in (predicted | {field: getattr(result, field) for field in fields}).items():
        np.testing.assert_allclose(ours, numbers(kept[field]), ROUNDING, RELEASED, err_msg=field)
    assert result.status.tolist() == kept["status"]
    assert kept["events"][0]["start"] < 30
    assert_alike([plain(asdict(e) | {"id": e.id}) for e in result.events()], kept["events"])


@pytest.mark.parametrize("name", ["format-1/calibrated", "format-1/paper", "format-2/lags"])
def test_a_stored_model_gets_priorities_without_a_refit(name):
    model = sj.load(FIXTURES / f"{name}.shell")
    x = np.tile(model.summary().centroids[:1], (60, 1))
    y = model.predict(x)[0] + model.band(x) * np.random.default_rng(0).normal(size=(60, 1)) / 2
    y[:, 0] += 200 * model.band(x)[:, 0]
    result = model.update(x, y)
    assert result.priority[-1] == "critical"
    urgent = [event for event in result.events() if event.priority == "critical"]
    assert [event.channels[0].channel for event in urgent] == [model.channels[0]]


@pytest.mark.parametrize("output", ["rows", "events"])
def test_a_format_1_watch_skips_what_it_saw_and_goes_on(output, tmp_path):
    folder = FIXTURES / "format-1"
    state = shutil.copy(folder / "watch-state.shell", tmp_path)
    words = ["watch", str(folder / "watch.shell"), "--state", str(state)]
    words += ["--events"] * (output == "events")
    feed = (folder / "watch.csv").read_text()
    ours, again = (CliRunner().invoke(app, words, input=feed) for _ in range(2))
    theirs = (folder / f"watch-{output}.jsonl").read_text()
    assert_alike(*([json.loads(line) for line in t.splitlines()] for t in (ours.stdout, theirs)))
    assert "Skipped 20 rows" in ours.stderr
    assert (again.exit_code, again.stdout) == (0, "")


FORMAT_2 = FIXTURES / "format-2"
# For these events the release quoted a departure that a healthy machine might have shown.
UNEXPLAINED = {"accepted": "84", "fleet": "north:84", "sharpened": "65"}


def tables(kept, model):
    """The next rows' conditions, responses and times, by asset if the model is a fleet."""
    makers = {
        "conditions": pl.DataFrame,
        "responses": pl.DataFrame,
        "time": lambda times: np.array(times, "datetime64[us]"),
    }
    if isinstance(model, sj.Fleet):
        return [{a: make(kept[part][a]) for a in model.assets} for part, make in makers.items()]
    return [make(kept[part]) for part, make in makers.items()]


def noisy():
    """The chart that "added-charts" was fitted with."""

    def fit(rows):
        return jnp.mean(rows.adjusted**2, axis=0, where=rows.counts[:, None])

    def step(usual, variance, row):
        variance = 0.9 * variance + 0.1 * jnp.minimum(row.adjusted**2, 9)
        return variance, jnp.maximum(variance / usual - 1, 0)

    return Chart("noisy", fit, init=lambda usual: usual, step=step, share=0.2)


CODE = {"added-charts": [noisy()]}
KEPT = sorted(FIXTURES.glob("format-[23]/*.json"))


@pytest.mark.filterwarnings("ignore:The history never had")
@pytest.mark.parametrize("saved_again", [False, True], ids=["as released", "saved again"])
@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_kind_of_later_model_continues_its_events(path, saved_again, tmp_path):
    kept, charts = json.loads(path.read_text()), CODE.get(path.stem, ())
    name = path.stem if path.parent == FORMAT_2 else None
    model = sj.load(path.with_suffix(".shell"), charts=charts)
    if saved_again:
        model.save(tmp_path / "again")
        model = sj.load(tmp_path / "again", charts=charts)
    assert_alike(plain([*map(asdict, model.decisions)]), kept.get("decisions", []))
    assert model.rows_seen == kept.get("rows_seen", model.rows_seen)
    assert_alike(plain(model.options), kept["options"])
    assert (model.metadata, list(model.faults)) == ({"made": "simulated"}, kept["faults"])
    if "learning" in kept:
        learning = {k: v for k, v in kept["learning"].items() if not k.endswith("loss")}
        assert_alike(plain(vars(model.learning)), learning)

    x, y, time = tables(kept, model)
    first = {a: part[:3] for a, part in x.items()} if isinstance(x, dict) else x[:3]
    predicted = dict(zip(("expected", "sigma_m"), model.predict(first), strict=True))
    result = model.update(x, y, running=kept["running"], time=time)
    fields = ("distance", "score", "trend", "limit", "trend_limit")
    for field, ours in (predicted | {field: getattr(result, field) for field in fields}).items():
        np.testing.assert_allclose(ours, numbers(kept[field]), ROUNDING, RELEASED, err_msg=field)
    assert result.status.tolist() == kept["status"]
    assert result.priority.tolist() == kept.get("priority", result.priority.tolist())
    assert kept["events"][0]["start"] < np.max(result.first_row)
    events = result.events()
    if name in UNEXPLAINED:
        at = [event.id for event in events].index(UNEXPLAINED[name])
        ours, theirs = events[at].channels[0], kept["events"][at]["channels"][0]
        assert abs(theirs.pop("departure")) < 3 * theirs.pop("departure_band")
        assert abs(ours.departure) > 3 * ours.departure_band
    assert_alike([plain(asdict(e) | {"id": e.id}) for e in events], kept["events"])


def test_a_format_3_accept_can_still_be_undone():
    kept = json.loads((FIXTURES / "format-3" / "accepted.json").read_text())
    model = sj.load(FIXTURES / "format-3" / "accepted.shell").accept(kept["undo"], undo=True)
    expected, _ = model.predict(pl.DataFrame(kept["conditions"])[:3])
    np.testing.assert_allclose(expected, kept["undone"], atol=RELEASED)
    assert np.abs(expected - kept["expected"]).max() > 0.5


@pytest.mark.parametrize("output", ["rows", "events"])
@pytest.mark.parametrize("release", ["format-2", "format-3"])
def test_a_later_watch_reads_its_journal_and_goes_on(release, output, tmp_path):
    """The state holds 20 rows and its journal 20 more. The broker then brings the last 20."""
    folder = shutil.copytree(FIXTURES / release, tmp_path / "watch")
    state = folder / "watch-state.shell"
    messages, theirs = (
        [json.loads(line) for line in (folder / f"watch-{part}.jsonl").read_text().splitlines()]
        for part in ("messages", output)
    )
    with Server("amqtt", tmp_path) as server, client(server) as sender:
        words = ["--mqtt", server.url, "--topic", "in/#", "--state", state, "--save-every", 0.2]
        with watching(folder / "watch.shell", *words, *["--events"] * (output == "events")) as one:
            send(sender, [("in/pump", message) for message in messages])
            until(lambda: sj.load(state).rows_seen == 60)
            one.child.send_signal(signal.SIGTERM)
            assert one.child.wait() == 0
    assert_alike(one.records(), theirs)
