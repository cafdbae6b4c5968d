"""Programs on disk: a second process needs no tracing, and a bad cache costs only a compilation."""

import errno
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from shelljax.engine import cache, programs
from shelljax.engine.devices import Devices

MATRIX = np.array([[[4, 2], [2, 3]]], np.float32)
traced = []


def factor(matrices):
    traced.append(matrices.shape)
    return jax.numpy.linalg.cholesky(matrices[0])[None] * 2


def factor_and_sort(matrices):
    return jax.numpy.sort(factor(matrices), axis=1)


def traces(matrices=MATRIX, function=factor):
    """Whether a process that has nothing in memory must trace, to get the right answer."""
    programs._loaded.clear()
    traced.clear()
    found = programs.Program(Devices((jax.devices()[0],)), function)(matrices)
    assert_allclose(found, 2 * np.linalg.cholesky(matrices), rtol=1e-5)
    for thread in threading.enumerate():
        if thread.name == "shelljax-compile":
            thread.join()
    return bool(traced)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("SHELLJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(programs, "_loaded", type(programs._loaded)())
    return tmp_path / "cache"


def test_a_program_is_traced_once_for_each_shape_setting_and_installation(monkeypatch):
    assert [traces(), traces()] == [True, False]
    assert traces(np.eye(3, dtype=np.float32)[None])
    with jax.default_matmul_precision("highest"):
        assert traces()
    assert not traces()
    monkeypatch.setattr(cache, "_INSTALLATION", b"another version or processor")
    assert traces()


def test_a_program_that_sorts_is_stored_however_soon_it_is_called(monkeypatch):
    def late(program, serialize=cache.serialize_executable.serialize):
        time.sleep(0.5)
        return serialize(program)

    monkeypatch.setattr(cache.serialize_executable, "serialize", late)
    ascending = np.array([[[1, 2], [2, 5]]], np.float32)
    assert [traces(ascending, factor_and_sort) for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes(9) + b[108:]]
)
def test_a_damaged_entry_is_repaired(home, damage):
    traces()
    (entry,) = home.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces(), traces()] == [True, False]


def test_an_entry_that_the_backend_refuses_is_compiled_again(monkeypatch):
    traces()
    monkeypatch.setattr(programs, "_refused", set())
    monkeypatch.setattr(cache.serialize_executable, "deserialize_and_load", None)
    assert traces()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_costs_a_compilation(home, monkeypatch, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    traces()
    monkeypatch.setattr(os, "fsync", refuse)
    monkeypatch.setattr(Path, "touch", refuse)
    other = np.eye(3, dtype=np.float32)[None]
    assert [traces(), traces(other), traces(other)] == [False, True, True]
    assert len(list(home.iterdir())) == 1


def test_it_can_be_off_or_impossible(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    for setting in ("off", "file/cache"):
        monkeypatch.setenv("SHELLJAX_CACHE", setting)
        assert [traces(), traces()] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.skipif(os.name != "posix", reason="Needs file modes.")
def test_what_others_can_write_is_not_run(home):
    traces()
    assert not home.stat().st_mode & 0o077
    next(home.iterdir()).chmod(0o666)
    assert [traces(), traces()] == [True, False]
    home.chmod(0o777)
    assert traces()


@pytest.mark.parametrize(("mode", "trusted"), [(0o755, True), (0o1777, True), (0o777, False)])
def test_nor_is_what_lies_under_a_folder_that_others_can_write(home, mode, trusted):
    traces()
    home.parent.chmod(mode)
    assert traces() != trusted


def test_without_owners_only_the_users_profile_is_trusted(home, monkeypatch):
    traces()
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setattr(Path, "home", lambda: home.parent)
    assert not traces()
    monkeypatch.setattr(Path, "home", lambda: home.parent / "someone")
    assert traces()


def test_the_entries_used_longest_ago_make_room(home, monkeypatch):
    first, second, third = (np.eye(size, dtype=np.float32)[None] for size in (2, 3, 4))
    traces(first), traces(third)
    room = sum(entry.stat().st_size for entry in home.iterdir())
    shutil.rmtree(home)
    traces(first), traces(second)
    (home / "notes.txt").touch()
    for entry in home.iterdir():
        os.utime(entry, (1, 1))
    traces(first)
    monkeypatch.setattr(cache, "MOST_BYTES", 1.1 * room)
    traces(third)
    assert [traces(first), traces(third), traces(second)] == [False, False, True]
    assert (home / "notes.txt").exists()


def test_processes_share_the_users_own_folder_and_jaxs_cache_does_no_harm(tmp_path):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "SHELLJAX_"))}
    env |= {"XDG_CACHE_HOME": str(tmp_path)}

    def together(count, **more):
        code = "from tests.engine.test_cache import traces; print(traces())"
        options = {"env": env | more, "cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE}
        children = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(count)]
        return [child.communicate()[0].strip() for child in children]

    assert set(together(2)) in ({b"True"}, {b"True", b"False"})
    (entry,) = (tmp_path / "shelljax").iterdir()
    entry.unlink()
    # A program that JAX's own cache supplied would be stored without its code.
    both = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    together(1, **both)
    entry.unlink()
    assert together(1, **both) == [b"True"]
    assert not entry.exists()
    assert together(1) + together(1) == [b"True", b"False"]
