"""The model file."""

import errno
import json
import os
import pickle
import stat

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from safetensors import safe_open
from safetensors.numpy import load_file, save

import shelljax as sj
from shelljax import _atomic
from shelljax.store import file as model_file


@pytest.fixture
def path(monitor, tmp_path):
    monitor.save(tmp_path / "pump.shell")
    return tmp_path / "pump.shell"


def rewrite_header(path, **changes):
    with safe_open(path, "np") as file:
        header = json.loads(file.metadata()["shelljax"])
    path.write_bytes(save(load_file(path), {"shelljax": json.dumps(header | changes)}))


def test_round_trip(history, draw, tmp_path):
    names = ["Öl °C", "<b>", "=1+1", *"abcde"]
    monitor = sj.Monitor(
        false_alarm_rate=0.002, persistence=(2, 3), noise_floor={"a": 0.01}, off_below={"load": -1}
    ).fit(pl.DataFrame(history[0], ["load"]), pl.DataFrame(history[1], names))
    monitor.metadata["site"] = {"name": "Nørre", "pumps": [1, 2]}
    x, y = draw(60)
    y[20:, 0] += 2
    (opened,) = monitor.update(x[:30], y[:30]).events()
    monitor.save(tmp_path / "pump.shell")

    loaded = sj.load(str(tmp_path / "pump.shell"))
    assert isinstance(loaded, sj.Monitor)
    assert (loaded.conditions, loaded.channels) == (("load",), tuple(names))
    assert (loaded.options, loaded.metadata) == (monitor.options, monitor.metadata)
    assert repr(loaded) == repr(monitor)
    ours, theirs = monitor.update(x[30:], y[30:]), loaded.update(x[30:], y[30:])
    assert_array_equal(theirs.trend, ours.trend)
    assert theirs.events() == ours.events()
    assert opened.open
    assert [(event.id, event.end) for event in theirs.events()] == [(opened.id, 59)]


@pytest.mark.filterwarnings("ignore:The history is worth")
def test_round_trip_without_conditions(tmp_path):
    y = np.random.default_rng(0).standard_normal((50, 60))
    monitor = sj.Monitor().fit(None, y)
    monitor.save(tmp_path / "m")
    assert_array_equal(sj.load(tmp_path / "m").score(None, y).score, monitor.score(None, y).score)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(sj.InputError, match=r"pump\.shell.*truncated"):
        sj.Monitor.load(path)


@pytest.mark.parametrize(
    "data",
    [b"time,flow\n1,2\n", pickle.dumps({"a": 1}), save({"weights": np.ones(3)})],
    ids=["csv", "pickle", "safetensors"],
)
def test_a_foreign_file(tmp_path, data):
    (tmp_path / "other").write_bytes(data)
    with pytest.raises(sj.InputError, match="other is not a shelljax model file"):
        sj.load(tmp_path / "other")


def test_a_damaged_array(path):
    data = bytearray(path.read_bytes())
    data[-1000] ^= 1
    path.write_bytes(data)
    with pytest.raises(sj.InputError, match=r"pump\.shell is damaged"):
        sj.load(path)


@pytest.mark.parametrize(
    ("changes", "message"), [({"assets": ["x"]}, "is damaged"), ({"format": 99}, ".*newer")]
)
def test_a_changed_header(path, changes, message):
    rewrite_header(path, **changes)
    with pytest.raises(sj.InputError, match=rf"pump\.shell {message}"):
        sj.load(path)


def test_paths_that_are_no_files(monitor, tmp_path):
    with pytest.raises(sj.InputError, match=r"no model file .*absent"):
        sj.load(tmp_path / "absent")
    for target in (tmp_path, tmp_path / "absent" / "m", tmp_path / ("m" * 300)):
        with pytest.raises(sj.InputError, match="Cannot save to"):
            monitor.save(target)


def test_a_failed_write_leaves_the_old_file_whole(monitor, path, draw, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    old = path.read_bytes()
    monitor.update(*draw(50))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sj.InputError, match="No space left"):
        monitor.save(path)
    monitor.metadata["bad"] = {1, 2}
    with pytest.raises(sj.InputError, match="metadata must hold only what JSON can"):
        monitor.save(path)
    assert path.read_bytes() == old
    assert list(path.parent.iterdir()) == [path]


def test_a_pickle_continues_the_stream(monitor, draw):
    x, y = draw(120)
    monitor.metadata["site"] = "north"
    monitor.update(x[:60], y[:60] + 0.1)
    copy = pickle.loads(pickle.dumps(monitor))
    assert (copy.metadata, copy.rows_seen) == ({"site": "north"}, 60)
    assert copy.update(x[60:], y[60:]).to_frame().equals(monitor.update(x[60:], y[60:]).to_frame())
    assert pickle.loads(pickle.dumps(sj.Fleet(clusters=9))).options["clusters"] == 9


def test_a_save_that_could_not_be_opened_is_refused(monitor, path, monkeypatch):
    old = path.read_bytes()
    # Quotes are escaped twice on their way into the header, so these take 120 MB.
    monitor.metadata["notes"] = '"' * 30_000_000
    with pytest.raises(sj.InputError, match="metadata takes 120 MB"):
        monitor.save(path)
    monitor.metadata.clear()
    monkeypatch.setattr(model_file, "_LARGEST", len(old) - 1)
    with pytest.raises(sj.InputError, match="Split the fleet"):
        monitor.save(path)
    assert path.read_bytes() == old


def test_the_header_holds_nothing_by_asset(path):
    with safe_open(path, "np") as file:
        header = json.loads(file.metadata()["shelljax"])
    expected = {"format", "written_by", "kind", "options", "columns", "metadata", "checksum"}
    assert set(header) == expected


@pytest.mark.parametrize(("refusals", "saved"), [(2, True), (99, False)])
def test_a_refused_rename_is_tried_again(monitor, path, draw, monkeypatch, refusals, saved):
    replace, tries = os.replace, []

    def busy(*paths):
        tries.append(paths)
        if len(tries) <= refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    monitor.update(*draw(50))
    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(_atomic.time, "sleep", lambda _: None)
    if saved:
        monitor.save(path)
    else:
        with pytest.raises(sj.InputError, match="Access is denied"):
            monitor.save(path)
    assert sj.load(path).rows_seen == 50 * saved
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot open a folder.")
def test_the_file_is_synced_before_its_rename_and_the_folder_after(monitor, tmp_path, monkeypatch):
    synced = []

    def note(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), (tmp_path / "m").exists()))

    monkeypatch.setattr(os, "fsync", note)
    monitor.save(tmp_path / "m")
    assert synced == [(False, False), (True, True)]
