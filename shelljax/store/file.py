"""Where a model file is written and read: safetensors arrays, with a JSON header."""

import json
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from shelljax import _atomic
from shelljax._version import __version__
from shelljax.core.chart import Chart
from shelljax.core.kriging import Kernel
from shelljax.errors import InputError, quoted
from shelljax.model.preprocess import Preprocess
from shelljax.options import Options
from shelljax.store import code, keys
from shelljax.store.migrations import FORMAT, MIGRATIONS, Arrays, Header, as_array
from shelljax.values.batch import Columns, Names
from shelljax.values.decisions import Decision
from shelljax.values.state import Fault, Learning, Models, Stream, View

_KEY, _ATTACHED = "shelljax", "attached."
_LARGEST = 64 * 2**30
# safetensors reads a header of up to 100 MB, in which its own list of arrays needs a little room.
_LARGEST_HEADER = 99_000_000
_COLUMNS = ("names", "named", "modes", "angles", "counters")
_LEARNED = ("channels", "conditions", "training_loss", "held_out_loss", "status")


class Contents(NamedTuple):
    """A whole file. `attached` holds arrays of the command line's, by name."""

    kind: Literal["monitor", "fleet"]
    options: Options
    assets: tuple[str, ...]
    columns: Columns
    learned: dict[str, Learning]
    faults: dict[str, Fault]
    decisions: tuple[Decision, ...]
    models: Models
    stream: Stream
    metadata: dict[str, Any]
    attached: Arrays


def _checksum(header: Header, arrays: Arrays) -> int:
    total = zlib.crc32(json.dumps(header, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        total = zlib.crc32(f"{name} {array.dtype} {list(array.shape)}".encode(), total)
        total = zlib.crc32(array.ravel().view(np.uint8).data, total)
    return total


def _as_json(decision: Decision) -> dict[str, Any]:
    return {k: v.isoformat() if isinstance(v, datetime) else v for k, v in vars(decision).items()}


def _decision(stored: dict[str, Any]) -> Decision:
    times = {k: datetime.fromisoformat(v) for k, v in stored.items() if k.endswith("time") and v}
    fields: dict[str, Any] = {key: _frozen(value) for key, value in stored.items()} | times
    return Decision(**fields)


def _pack(contents: Contents) -> tuple[Header, Arrays]:
    learned = {
        asset: {key: np.asarray(getattr(found, key)).tolist() for key in _LEARNED}
        | {"general": found._general, "views": found._views}
        for asset, found in contents.learned.items()
    }
    arrays = {"assets": as_array(contents.assets), "learned": as_array(learned)}
    arrays["faults"] = as_array(list(contents.faults))
    arrays["decisions"] = as_array([*map(_as_json, contents.decisions)])
    for at, fault in enumerate(contents.faults.values()):
        arrays[f"faults.{at}.signature"] = np.ascontiguousarray(fault.signature)
        arrays[f"faults.{at}.examples"] = np.ascontiguousarray(fault.examples)
    arrays |= {_ATTACHED + name: array for name, array in contents.attached.items()}
    # The rest of the preprocessing follows from the columns, their scales and their history.
    # The directions and the hard limits follow from the options.
    model = contents.models.model
    config = replace(model.config, directions=None, hard_limits=None)
    model = model._replace(config=config, preprocess=Preprocess(model.preprocess.longest_repeat))
    layout = keys.layout(contents.options, contents.columns)
    values = contents.models._replace(model=model), contents.stream

    def put(name: str, leaf: Any) -> None:
        if leaf is not None or name not in keys.OPTIONAL:
            plain = leaf.view(np.int64) if name.endswith("time") else leaf
            arrays[name] = np.ascontiguousarray(plain)

    jax.tree.map(put, layout, values)
    header = {
        "format": FORMAT,
        "written_by": __version__,
        "kind": contents.kind,
        "options": code.by_name(contents.options),
        "columns": [dict(zip(_COLUMNS, part, strict=True)) for part in contents.columns],
        "metadata": contents.metadata,
    }
    return header, arrays


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _unpack(header: Header, arrays: Arrays, options: Options) -> Contents:
    columns = Columns(
        *(Names(*(_frozen(part[key]) for key in _COLUMNS)) for part in header["columns"])
    )
    layout = keys.layout(options, columns)
    wanted, found = (
        {name for name in names if keys.ADDED in name and not name.startswith(_ATTACHED)}
        for names in (jax.tree.leaves(layout), arrays)
    )
    if wanted != found:
        raise InputError(
            "A chart's code is not the one that this model was fitted with: its arrays differ in "
            f"{quoted(sorted(wanted ^ found))}. Give the old code, or fit again."
        )
    held: dict[str, Any] = dict.fromkeys(keys.OPTIONAL) | arrays
    models, stream = jax.tree.map(
        lambda name: held[name].view("datetime64[us]") if name.endswith("time") else held[name],
        layout,
    )
    assets, learned = (json.loads(arrays[name].tobytes()) for name in ("assets", "learned"))
    for asset, found in learned.items():
        channels, conditions, training, held_out, status = (found[key] for key in _LEARNED)
        taken = _frozen(found["general"]), tuple(View(*view) for view in found["views"])
        losses = np.array(training), np.array(held_out)
        learned[asset] = Learning(channels, conditions, *losses, status, *taken)
    faults = {
        name: Fault(arrays[f"faults.{at}.signature"], arrays[f"faults.{at}.examples"])
        for at, name in enumerate(json.loads(arrays["faults"].tobytes()))
    }
    decisions = tuple(map(_decision, json.loads(arrays["decisions"].tobytes())))
    attached = {k.removeprefix(_ATTACHED): v for k, v in arrays.items() if k.startswith(_ATTACHED)}
    parts = options, tuple(assets), columns, learned, faults, decisions, models, stream
    return Contents(header["kind"], *parts, header["metadata"], attached)


def write(path: _atomic.PathLike, contents: Contents) -> None:
    """Replace the file all at once, unless the new one could not be opened."""
    from safetensors.numpy import save

    header, arrays = _pack(contents)
    try:
        header = json.loads(json.dumps(header))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"metadata must hold only what JSON can: {error}") from None
    text = json.dumps(header | {"checksum": _checksum(header, arrays)})
    # The text is itself a string in safetensors' JSON, so its quotes are escaped.
    if (size := len(json.dumps(text))) > _LARGEST_HEADER:
        raise InputError(
            f"Cannot save to {path}: metadata takes {size / 1e6:.0f} MB, and a model file has room "
            f"for {_LARGEST_HEADER / 1e6:.0f}. Keep it elsewhere; any old file is unchanged."
        )
    if size + sum(array.nbytes + 1000 for array in arrays.values()) > _LARGEST:
        raise InputError(
            f"Cannot save to {path}: it would pass {_LARGEST >> 30} GiB. Split the fleet."
        )
    _atomic.write(path, save(arrays, {_KEY: text}), "Cannot save")


def is_model(path: _atomic.PathLike) -> bool:
    """Whether a file begins as safetensors do: with the length of a header, and then that."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(10)[4:] == b'\0\0\0\0{"'
    return False


def read(
    path: _atomic.PathLike, charts: Sequence[Chart] = (), kernel: Kernel | None = None
) -> Contents:
    """Read a file of any format so far, or refuse it by name. Nothing in it is ever executed."""
    from safetensors import SafetensorError, safe_open

    if not os.path.isfile(path):
        raise InputError(f"There is no model file {path}. Make one with `shelljax fit` or `save`.")
    if os.path.getsize(path) > _LARGEST:
        raise InputError(f"{path} is over the limit of {_LARGEST >> 30} GiB for a model file.")
    try:
        with safe_open(path, "np") as file:
            header = json.loads((file.metadata() or {})[_KEY])
            if header["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {header['format']}, from a newer shelljax; "
                    f"this one reads up to {FORMAT}. Upgrade."
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if header.pop("checksum") != _checksum(header, arrays):
            raise InputError(
                f"{path} is damaged: its checksum does not match. Restore a copy, or fit again."
            )
        for migrate in MIGRATIONS[header["format"] - 1 :]:
            migrate(header, arrays)
        return _unpack(header, arrays, code.restored(header["options"], charts, kernel))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a shelljax model file, or is truncated ({error})."
        ) from None
