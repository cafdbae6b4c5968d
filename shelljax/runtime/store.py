"""The model file: safetensors arrays with JSON metadata. docs/model-file.md gives the format."""

import json
import os
import typing
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from shelljax import __version__, _atomic
from shelljax.errors import InputError
from shelljax.model import monitor
from shelljax.runtime.bank import Fitted
from shelljax.runtime.inputs import Columns
from shelljax.runtime.ledger import Ledger
from shelljax.runtime.options import Options
from shelljax.runtime.tuning import Learning

FORMAT = 1
_KEY = "shelljax"
_LARGEST = 64 * 2**30


class Arrays(NamedTuple):
    """Every array of a file, each with a leading axis over the assets, or over open events."""

    fitted: Fitted
    state: monitor.State
    ledger: Ledger


class Contents(NamedTuple):
    """A whole file. `kind` is "monitor" or "fleet"."""

    kind: str
    options: Options
    assets: tuple[str, ...]
    columns: tuple[Columns, Columns]
    learned: dict[str, Learning]
    metadata: dict[str, Any]
    arrays: Arrays


def _checksum(header: Mapping[str, Any], tensors: Mapping[str, np.ndarray]) -> int:
    total = zlib.crc32(json.dumps(header, sort_keys=True).encode())
    for name in sorted(tensors):
        tensor = tensors[name]
        total = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), total)
        total = zlib.crc32(tensor.ravel().view(np.uint8).data, total)
    return total


def save(path: str | os.PathLike[str], contents: Contents) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    from safetensors.numpy import save as serialize

    tensors = {}
    for keys, leaf in jax.tree.leaves_with_path(contents.arrays):
        leaf = leaf.view(np.int64) if leaf.dtype.kind == "M" else leaf
        tensors[jax.tree_util.keystr(keys, simple=True, separator=".")] = np.ascontiguousarray(leaf)
    header = {
        "format": FORMAT,
        "written_by": __version__,
        "kind": contents.kind,
        "options": asdict(contents.options),
        "assets": contents.assets,
        "columns": [asdict(part) for part in contents.columns],
        "learned": {
            asset: {name: np.asarray(part).tolist() for name, part in vars(found).items()}
            for asset, found in contents.learned.items()
        },
        "metadata": contents.metadata,
    }
    try:
        header = json.loads(json.dumps(header))
    except (TypeError, ValueError) as error:
        raise InputError(f"metadata must hold only what JSON can: {error}") from None
    data = serialize(tensors, {_KEY: json.dumps(header | {"checksum": _checksum(header, tensors)})})
    _atomic.write(path, data, "Cannot save")


def _rebuild(kind: Any, prefix: str, tensors: Mapping[str, np.ndarray], options: Options) -> Any:
    """The pytree of a type, from the arrays under its dotted path."""
    if not (is_dataclass(kind) or hasattr(kind, "_fields")):
        tensor = tensors[prefix]
        return tensor.view("datetime64[us]") if prefix.endswith("time") else tensor
    hints = typing.get_type_hints(kind)
    names = (
        [f.name for f in fields(kind) if not f.metadata.get("static")]
        if is_dataclass(kind)
        else kind._fields
    )
    parts = {
        name: _rebuild(hints[name], f"{prefix}.{name}".lstrip("."), tensors, options)
        for name in names
    }
    return replace(options.config(), **parts) if kind is monitor.Config else kind(**parts)


def _learning(channels: Any, conditions: Any, training_loss: Any, held_out_loss: Any) -> Learning:
    return Learning(channels, conditions, np.array(training_loss), np.array(held_out_loss))


def load(path: str | os.PathLike[str]) -> Contents:
    """Read a model file, or refuse it by name. Nothing in it is ever executed."""
    from safetensors import SafetensorError, safe_open

    if not os.path.isfile(path):
        raise InputError(f"There is no model file {path}. Make one with `shelljax fit` or `save`.")
    if Path(path).stat().st_size > _LARGEST:
        raise InputError(f"{path} is over the limit of {_LARGEST >> 30} GiB for a model file.")
    try:
        with safe_open(path, "np") as file:
            header = json.loads((file.metadata() or {})[_KEY])
            if header["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {header['format']}, from a newer shelljax; "
                    f"this one reads up to {FORMAT}. Upgrade."
                )
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if header.pop("checksum") != _checksum(header, tensors):
            raise InputError(
                f"{path} is damaged: its checksum does not match. Restore a copy, or fit again."
            )
        options = Options(**header["options"])
        conditions, responses = (
            Columns(tuple(part["names"]), part["named"]) for part in header["columns"]
        )
        arrays = _rebuild(Arrays, "", tensors, options)
        return Contents(
            header["kind"],
            options,
            tuple(header["assets"]),
            (conditions, responses),
            {asset: _learning(**found) for asset, found in header["learned"].items()},
            header["metadata"],
            arrays,
        )
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a shelljax model file, or is truncated ({error})."
        ) from None
