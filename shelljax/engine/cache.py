"""Compiled programs on disk, under keys that need no tracing.

An entry is its content's SHA-256 followed by that content. Whatever goes wrong with one, the
caller is told only that there is none.
"""

import hashlib
import os
import pickle
import platform
import stat
import sys
import threading
import zlib
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from shelljax import _atomic
from shelljax.errors import InputError

# Some 300 shapes of history. The entries used longest ago make room.
MOST_BYTES = 2**29
_SUFFIX, _DIGEST = ".program", 32
_REFUSALS = OSError, RuntimeError, ValueError, InputError, pickle.PicklingError
# JAX's settings that change what is traced or compiled.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_optimization_level",
)


def folder() -> Path | None:
    """Where the entries are, or None if the cache is turned off."""
    if chosen := os.environ.get("SHELLJAX_CACHE"):
        return None if chosen.lower() == "off" else Path(chosen)
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        return None if "://" in str(chosen) else Path(chosen, "shelljax")
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(base := os.environ.get(name, "")):
            return Path(base, "shelljax")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "shelljax"


def _has_others(group: int) -> bool:
    """Whether a group may hold anyone else. Many systems give each user a group of their own."""
    import grp
    import pwd

    with suppress(KeyError):
        name, found = pwd.getpwuid(os.getuid()).pw_name, grp.getgrgid(group)
        return found.gr_name != name or bool(set(found.gr_mem) - {name})
    return True


def _is_ours(path: Path) -> bool:
    """Entries are executed, so nobody else may be able to write them, or any folder above them."""
    path = path.resolve()
    if not hasattr(os, "getuid"):
        # Windows has no such bits to read, and keeps a user's profile from all others.
        return path.is_relative_to(Path.home().resolve())
    if (status := path.stat()).st_uid != os.getuid() or status.st_mode & 0o022:
        return False
    for status in (folder.stat() for folder in path.parents):
        shared = status.st_mode & 0o002 or (status.st_mode & 0o020 and _has_others(status.st_gid))
        # In a sticky folder, such as /tmp, only an entry's owner can replace it.
        if status.st_uid not in (0, os.getuid()) or (shared and not status.st_mode & stat.S_ISVTX):
            return False
    return True


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("model name", "flags", "Features", "CPU part")
        return "".join(sorted({line for line in lines if line.startswith(wanted)}))
    return platform.processor() + platform.node()


def _installation() -> bytes:
    """A digest of the code that is traced, the compiler, and the processor."""
    # Importing optax for its version would slow every start.
    versions = sys.version, jax.__version__, jaxlib.__version__, version("optax")
    digest = hashlib.sha256(repr((versions, platform.machine(), _processor())).encode())
    package = Path(__file__).parents[1]
    for layer in ("core", "model", "engine", "values"):
        for source in sorted((package / layer).rglob("*.py*")):
            if source.parent.name != "__pycache__":
                digest.update(source.read_bytes())
    return digest.digest()


# Taken on import, since an upgrade may replace the files under a running process.
_INSTALLATION = _installation()


def settings() -> tuple[Any, ...]:
    """The part of a key that can change while a process runs."""
    return tuple(getattr(jax.config, name) for name in _SETTINGS)


def _path(name: str, devices: Sequence[Any]) -> Path | None:
    if (home := folder()) is None or jax.process_count() > 1 or not Path(__file__).is_file():
        return None
    hardware = [(one.id, one.device_kind, one.client.platform_version) for one in devices]
    flags = [os.environ.get(flag) for flag in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    key = _INSTALLATION + repr((name, hardware, flags, os.cpu_count())).encode()
    # Links are followed once, so that what is checked is what is read.
    return home.resolve() / (hashlib.sha256(key).hexdigest() + _SUFFIX)


class Entry(NamedTuple):
    """A stored program, the shapes of its result, and whether it calls LAPACK."""

    serialized: tuple[bytes, Any, Any]
    shapes: PyTree
    lapack: bool

    def load(self, devices: Sequence[Any]) -> jax.stages.Compiled | None:
        """The program itself, which takes longer than finding it."""
        with suppress(Exception):
            return serialize_executable.deserialize_and_load(
                *self.serialized, backend=devices[0].client, execution_devices=devices
            )
        return None


def find(name: str, devices: Sequence[Any]) -> Entry | None:
    """What was stored under this name, on a machine like this one."""
    with suppress(Exception):
        if (path := _path(name, devices)) and _is_ours(path.parent) and _is_ours(path):
            stored = path.read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                with suppress(OSError):
                    path.touch()
                return Entry(*pickle.loads(zlib.decompress(stored[_DIGEST:])))
    return None


_compiling = threading.local()


def _notice_hits(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _compiling.hit = True


jax.monitoring.register_event_listener(_notice_hits)


def compiled(
    lowered: jax.stages.Lowered, options: dict[str, Any] | None, lasting: bool
) -> tuple[jax.stages.Compiled, Entry | None]:
    """The compiled program, and its entry if it is `lasting` and can be stored.

    The entry is made at once, since XLA cannot serialize a sort that has already run. A program
    that came out of JAX's own cache loses its code when it is stored again (JAX 0.10). It is traced
    again by each process, which then finds it there.
    """
    _compiling.hit = False
    program = lowered.compile(options)
    with suppress(*_REFUSALS):
        if lasting and not _compiling.hit and folder():
            parts = serialize_executable.serialize(program)
            shapes = jax.tree.map(
                lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), program.out_info
            )
            return program, Entry(parts, shapes, b"lapack_" in parts[0])
    return program, None


def store(name: str, devices: Sequence[Any], entry: Entry) -> None:
    """Keep the entry, if the disk allows."""
    with suppress(*_REFUSALS):
        if not (path := _path(name, devices)):
            return
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_ours(path.parent):
            return
        content = zlib.compress(pickle.dumps(tuple(entry)), 1)
        _atomic.write(path, hashlib.sha256(content).digest() + content)
        path.chmod(0o600)
        _trim(path.parent)


def _trim(home: Path) -> None:
    entries = []
    # Drafts are left only by a process that was killed while it wrote.
    for path in [*home.glob(f"*{_SUFFIX}"), *home.glob(f".{'[0-9a-f]' * 16}.tmp")]:
        with suppress(OSError):  # Another process may be trimming too.
            entries.append((path.stat(), path))
    room = MOST_BYTES
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)
