"""A plant's failures: from a table of them, or from the verdicts on a monitor's events."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shelljax.api.prepare.rows import per_row
from shelljax.errors import InputError, quoted
from shelljax.store import file
from shelljax.tables import ReadOptions, parse_time
from shelljax.tables.cells.names import is_time_name
from shelljax.tables.files.table import read_records
from shelljax.values.decisions import Decision, verdicts
from shelljax.values.spelling import words

# What a log may call its column of assets, if it has none called `asset`.
_ASSET = r"(asset|unit|machine|equipment|device|turbine|pump|well)( ?(id|name|no|number))?"


class Entry(NamedTuple):
    """A failure at `time`, of one asset or of any, on some channels or on any.

    From a verdict, it is known to have shown `since` an earlier time. One that was `expected` is
    no failure, but nor are the events in it needless.
    """

    time: np.datetime64
    since: np.datetime64
    asset: str | None
    channels: tuple[str, ...]
    note: str
    expected: bool = False


def moment(value: Any, what: str, time_format: str | None = None) -> np.datetime64:
    """A time in UTC, from text or from any kind of date."""
    if isinstance(value, str):
        return parse_time(value, time_format)
    if isinstance(value, date | np.datetime64):
        times: Any = per_row(value, what, np.ones(1, int), "datetime64[us]")
        if not np.isnat(time := times[0, 0]):
            return np.datetime64(time)
    raise InputError(f"{what} must be a date or a time, as '2024-01-31', not {value!r}.")


def _of_verdicts(record: Iterable[Decision]) -> list[Entry]:
    given = [one for one in verdicts(record) if one.verdict != "false"]
    if any(one.start_time is None for one in given):
        raise InputError("These verdicts are on events without times, so they cannot be a log.")
    return [
        Entry(
            np.datetime64(one.end_time, "us"),
            np.datetime64(one.start_time, "us"),
            one.assets[0] if ":" in str(one.event) else None,
            one.channels,
            one.note,
            one.verdict == "expected",
        )
        for one in given
    ]


def _text(cell: Any) -> str:
    if isinstance(cell, list | tuple | np.ndarray):
        return ";".join(map(_text, cell))
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return "" if cell is None or str(cell) == "<NA>" else str(cell).strip()


def _of_columns(columns: Mapping[str, Any], time: Any, asset_column: str | None) -> list[Entry]:
    """Columns that are neither the asset nor the channels make up the note, unless there is one."""
    texts = {words(str(name)): [*map(_text, cells)] for name, cells in columns.items()}
    if any(len(cells) != len(time) for cells in texts.values()):
        raise InputError("The log's columns are not all as long as its times.")
    likely = [name for name in texts if re.fullmatch(_ASSET, name)]
    keys = [name for name in ("asset", words(asset_column or "asset"), *likely) if name in texts]
    blank = [""] * len(time)
    assets = texts.pop(keys[0]) if keys else blank
    channels = texts.pop("channels", None) or texts.pop("channel", None) or blank
    notes = zip(blank, *([texts["note"]] if "note" in texts else texts.values()), strict=True)
    return [
        Entry(at, at, asset or None, (named,) if named else (), ": ".join(filter(None, note)))
        for at, asset, named, note in zip(time, assets, channels, notes, strict=True)
    ]


def _of_file(path: Path, reading: Mapping[str, Any], asset_column: str | None) -> list[Entry]:
    if file.is_model(path):
        return _of_verdicts(file.read(path).decisions)
    try:
        found = read_records(path, ReadOptions())
    except InputError:
        # A few dates may not tell day from month, and then they are taken to be like the data's.
        if "time_format" not in reading:
            raise
        found = read_records(path, ReadOptions(time_format=reading["time_format"]))
    return _of_columns(*found, asset_column)


def _as_columns(table: Any) -> dict[str, list[Any]]:
    import narwhals as nw

    if isinstance(table, Mapping):
        return {str(k): [v] if isinstance(v, str | date) else list(v) for k, v in table.items()}
    if isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table):
        return {name: [row.get(name) for row in table] for row in table for name in row}
    if isinstance(table, Sequence):
        return {"time": list(table)}
    try:
        return nw.from_native(table, eager_only=True).to_dict(as_series=False)
    except TypeError:
        raise InputError(
            "failures must be a frame with a column `time`, a file of that, or a monitor's "
            f"decisions, not a {type(table).__name__}."
        ) from None


def read(
    failures: Any, reading: Mapping[str, Any] | None = None, asset_column: str | None = None
) -> list[Entry]:
    """The entries in time order. The other arguments say how the plant's own data is read."""
    failures = list(failures) if isinstance(failures, np.ndarray) else failures
    if isinstance(failures, str | os.PathLike):
        entries = _of_file(Path(failures), reading or {}, asset_column)
    elif isinstance(given := () if failures is None else failures, list | tuple) and all(
        isinstance(one, Decision) for one in given
    ):
        entries = _of_verdicts(given)
    else:
        columns = _as_columns(failures)
        if not (timed := [name for name in columns if is_time_name(str(name))]):
            raise InputError(f"The log has no column `time`, only {quoted(map(str, columns))}.")
        time = [moment(cell, "A failure's time") for cell in columns.pop(timed[0])]
        entries = _of_columns(columns, time, asset_column)
    return sorted(entries, key=lambda entry: entry.time)


def of_one(entries: list[Entry], name: str | None = None) -> list[Entry]:
    """The entries of a lone machine, which may go by this name in a log of several."""
    assets = sorted({entry.asset for entry in entries if entry.asset})
    if len(assets) > 1 and name not in assets:
        raise InputError(
            f"The log has the assets {quoted(assets)}, and the data is of one machine. "
            "Keep only its failures, or name the assets of the data too."
        )
    own = (one for one in entries if len(assets) < 2 or one.asset in (name, None))
    return [one._replace(asset=None) for one in own]
