import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import shelljax as sj
from shelljax import simulate
from shelljax.core import _loops
from shelljax.engine import programs
from tests.rounding import ROUNDING

pytestmark = pytest.mark.filterwarnings("ignore::shelljax.DataWarning")
OPTIONS = {"false_alarm_rate": 0.01}
LENGTHS = {"a": 250, "b": 120, "bad": 200, "c": 256, "long": 2000}
RUNS = {
    name: simulate.machine(rows + 64, seed=unit, unit=unit).with_fault(
        simulate.Fault(rows + 30, 10, [unit])
    )
    for unit, (name, rows) in enumerate(LENGTHS.items())
}
HISTORY = {name: RUNS[name][:rows] for name, rows in LENGTHS.items()}
X = np.stack([run.conditions[-64:] for run in RUNS.values()])
Y = np.stack([run.responses[-64:] for run in RUNS.values()])


def history(*names):
    responses = {n: HISTORY[n].responses * (np.nan if n == "bad" else 1) for n in names}
    return {n: HISTORY[n].conditions for n in names}, responses


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fleet") / "fleet.shell"
    with pytest.warns(sj.DataWarning, match="'bad': Not fitted"):
        sj.Fleet(**OPTIONS).fit(*history(*LENGTHS)).save(path)
    return path


@pytest.fixture
def fleet(saved):
    return sj.Fleet.load(saved)


def spans(events):
    return [(e.start, e.end, e.peak, e.kind, e.channels[0].channel) for e in events]


@pytest.mark.parametrize("name", ["a", "b", "long"])
def test_an_asset_gives_what_it_gives_alone(fleet, name):
    index = fleet.assets.index(name)
    alone = sj.Monitor(**OPTIONS).fit(HISTORY[name].conditions, HISTORY[name].responses)
    neighbours = np.where(
        np.arange(5)[:, None, None] == index, Y, np.resize([np.nan, 6e29, np.inf], Y.shape)
    )
    together, single = fleet.score(X, neighbours), alone.score(X[index], Y[index])
    np.testing.assert_allclose(together.score[index], single.score, atol=0.02)
    assert together.status[index].tolist() == single.status.tolist()
    assert single.alarm[30:].all()
    assert spans(e for e in together.events() if e.asset == name) == spans(single.events())
    np.testing.assert_allclose(fleet.predict(X)[0][index], alone.predict(X[index])[0], atol=2e-3)
    np.testing.assert_allclose(
        fleet.explain(X, Y)[index, 30:], alone.explain(X[index], Y[index])[30:], atol=0.01
    )


def test_an_asset_without_history_has_a_status(fleet):
    assert set(fleet.update(X, Y).status[2]) == {"missing"}
    assert fleet.status == {
        "a": "alarm",
        "b": "alarm",
        "bad": "unfitted",
        "c": "alarm",
        "long": "alarm",
    }


def test_ticks_with_only_some_assets_equal_one_call(fleet):
    whole = fleet.score(X, Y)
    done, rng, events = np.zeros(5, int), np.random.default_rng(0), {}
    while (done < 64).any():
        some = rng.permutation(np.flatnonzero(done < 64))[:3]
        tick = fleet.update(
            X[some, done[some]], Y[some, done[some]], assets=[fleet.assets[i] for i in some]
        )
        np.testing.assert_allclose(
            tick.trend[:, 0], whole.trend[some, done[some]], rtol=ROUNDING, atol=ROUNDING
        )
        events |= {event.id: event for event in tick.events()}
        done[some] += 1
    assert spans(sorted(events.values(), key=lambda e: (e.asset, e.start))) == spans(whole.events())


def test_adding_removing_and_refitting_leave_the_others_alone(fleet):
    whole = fleet.score(X, Y)
    fleet.update(X[:, :40], Y[:, :40])
    x, y = history("a")
    fleet.remove(["a"]).add({"new": x["a"]}, {"new": y["a"]}).refit(*history("b"))
    assert fleet.assets == ("b", "bad", "c", "long", "new")
    order = [1, 2, 3, 4, 0]
    rest = fleet.update(X[order, 40:], Y[order, 40:])
    assert rest.first_row.tolist() == [40, 40, 40, 40, 0]
    np.testing.assert_allclose(rest.trend[2:4], whole.trend[3:5, 40:], rtol=ROUNDING)
    np.testing.assert_allclose(rest.score[[4, 0]], whole.score[:2, 40:], atol=0.02)
    assert (
        spans(e for e in rest.events() if e.asset == "c")[-1]
        == spans(e for e in whole.events() if e.asset == "c")[-1]
    )


def test_a_small_memory_budget_changes_nothing(fleet):
    x, y = np.tile(X, (1, 20, 1)), np.tile(Y, (1, 20, 1))
    roomy = fleet.score(x, y)
    tight = fleet.adjust(memory=1e6).score(x, y)
    np.testing.assert_allclose(tight.trend, roomy.trend, rtol=ROUNDING, atol=ROUNDING)
    assert spans(tight.events())[0][:2] == spans(roomy.events())[0][:2]


def test_mistakes_about_assets_are_named(fleet):
    with pytest.raises(sj.InputError, match=r"no asset 'lng'. Did you mean 'long'"):
        fleet.update(X[:1], Y[:1], assets=["lng"])
    with pytest.raises(sj.InputError, match="rows for 2 assets, but the fleet has 5"):
        fleet.update(X[:2], Y[:2])
    with pytest.raises(sj.InputError, match="in the fleet already"):
        fleet.add(*history("a"))


def on_devices(saved, out):
    """What the other processes run. Five assets do not divide among their devices."""
    fleet = sj.Fleet.load(saved)
    first = fleet.update(X[:, 0], Y[:, 0])
    rest = fleet.update(X[:, 1:], Y[:, 1:])
    refitted = sj.Fleet(**OPTIONS).fit(*history("a", "b", "c"))
    spread = fleet.bootstrap(*history("a"), at=X[0, :4], resamples=160)
    state = fleet._live.stream.state
    program = "".join(one.compiled.result().as_text() for one in programs._loaded.values())
    assert "scoring_step" in program
    # Every process must wait for a slow write, and learn of a failed one.
    with mock.patch("os.fsync", lambda _: time.sleep(1)):
        fleet.save(f"{out}.shell")
    assert set(sj.Fleet.load(f"{out}.shell").rows_seen.values()) == {64}
    with pytest.raises(sj.InputError, match=r"Cannot save|first host failed"):
        fleet.save(f"{out}/absent/fleet.shell")
    np.savez(
        f"{out}{jax.process_index()}.npz",
        trend=np.hstack([first.trend, rest.trend]),
        starts=[event.start for event in rest.events()],
        refitted=refitted.score(X[[0, 1, 3]], Y[[0, 1, 3]]).score,
        sigma_m=spread.sigma_m,
        devices=len(state.charts["mewma"].average.sharding.device_set),
        traffic=any(
            op in program for op in ("all-reduce", "all-gather", "all-to-all", "collective-permute")
        ),
    )


def launch(setup, saved, out, flags=""):
    code = f"import jax, conftest; {setup}; from tests.api.test_fleet import on_devices; "
    code += f"on_devices({str(saved)!r}, {str(out)!r})"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags}
    environment = {
        name: value for name, value in environment.items() if "proxy" not in name.lower()
    }
    return subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", code], env=environment, cwd=Path(__file__).parents[2]
    )


def check(processes, fleet, out, devices):
    try:
        assert [process.wait(400) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    sigma_m = fleet.bootstrap(*history("a"), at=X[0, :4], resamples=160).sigma_m
    whole = fleet.update(X, Y)
    for index in range(len(processes)):
        theirs = np.load(f"{out}{index}.npz")
        assert (theirs["devices"], theirs["traffic"]) == (devices, False)
        np.testing.assert_allclose(theirs["trend"], whole.trend, rtol=ROUNDING, atol=ROUNDING)
        np.testing.assert_allclose(theirs["refitted"], whole.score[[0, 1, 3]], atol=0.02)
        np.testing.assert_allclose(theirs["sigma_m"], sigma_m, rtol=1e-4)
        assert theirs["starts"].tolist() == [event.start for event in whole.events()]
    back = sj.Fleet.load(f"{out}.shell")
    np.testing.assert_allclose(
        back.score(X, Y).trend, fleet.score(X, Y).trend, rtol=ROUNDING, atol=ROUNDING
    )


def test_four_devices_give_one_devices_result(fleet, saved, tmp_path):
    process = launch("pass", saved, tmp_path / "out", "--xla_force_host_platform_device_count=4")
    check([process], fleet, tmp_path / "out", 4)


def test_two_processes_give_one_devices_result(fleet, saved, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = (
        f"jax.distributed.initialize({address!r}, 2, {{}}, coordinator_bind_address={address!r}, "
        "cluster_detection_method='deactivate')"
    )
    processes = [launch(setup.format(index), saved, tmp_path / "out") for index in range(2)]
    check(processes, fleet, tmp_path / "out", 2)


@pytest.mark.parametrize("forms", [None, "gpu"])
def test_a_fleets_bootstrap_is_each_assets_own(fleet, forms):
    names, at = ("long", "c", "bad", "a"), X[0, :4]
    with _loops.platform(forms):
        spread = fleet.bootstrap(*history(*names), at=at, resamples=64)
    assert np.isnan(spread.sigma_m[2]).all() and np.isnan(spread.limit[2]).all()
    for index in (0, 3):
        rows = HISTORY[names[index]].conditions, HISTORY[names[index]].responses
        alone = sj.Monitor(**OPTIONS).fit(*rows).bootstrap(*rows, at=at, resamples=64)
        np.testing.assert_allclose(spread.sigma_m[index], alone.sigma_m, rtol=0.01)
        np.testing.assert_allclose(spread.limit[index], alone.limit, rtol=0.01)


def test_each_asset_learns_the_weights_that_it_learns_alone(tmp_path):
    runs = {
        name: simulate.machine(256).with_fault(simulate.Fault(220, 3, [channel]))
        for name, channel in (("p", 1), ("q", 5))
    }
    x, y, faulty = (
        {name: getattr(run, part) for name, run in runs.items()}
        for part in ("conditions", "responses", "faulty")
    )
    sj.Fleet(false_alarm_rate=0.05).learn_weights(x, y, faulty=faulty).save(tmp_path / "tuned")
    tuned = sj.Fleet.load(tmp_path / "tuned")
    heaviest = {a: max(one.channels, key=one.channels.get) for a, one in tuned.learning.items()}
    assert heaviest == {"p": "y1", "q": "y5"}

    alone = sj.Monitor(false_alarm_rate=0.05).learn_weights(x["q"], y["q"], faulty=faulty["q"])
    assert alone.options["channel_weights"] == pytest.approx(tuned.learning["q"].channels, rel=0.01)
    tuned.refit([x["q"]], [y["q"]], assets=["q"], exclude=[faulty["q"]])
    expected = alone.score(x["q"], y["q"]).score
    np.testing.assert_allclose(tuned.score(x, y).score[1], expected, atol=0.02)
    with pytest.raises(sj.InputError, match="learned for 'y7', which this history lacks"):
        alone.fit(x["q"], y["q"][:, :7])
    assert list(tuned.remove(["p"]).learning) == ["q"]

    none = np.zeros(256, bool)
    with pytest.warns(sj.DataWarning, match="Asset 'q' has fewer"):
        partly = sj.Fleet(false_alarm_rate=0.05).learn_weights(x, y, faulty=faulty | {"q": none})
    assert [one.status for one in partly.learning.values()] == ["added", "too few labels"]
    plain = sj.Monitor(false_alarm_rate=0.05).fit(x["q"], y["q"]).score(x["q"], y["q"]).score
    np.testing.assert_allclose(partly.score(x, y).score[1], plain, atol=0.02)
    with pytest.raises(sj.InputError, match="and 0 for asset 'q'"):
        tuned.learn_weights(x, y, faulty={"p": none, "q": none})
