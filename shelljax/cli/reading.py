"""Open users' files as the flags say, and as the model remembers from its fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shelljax as sj
from shelljax.cli import terminal
from shelljax.errors import InputError

if TYPE_CHECKING:
    from shelljax.tables import Chunk, Modes, Table

KEY, OTHER_TAGS = "reading", "other_tags"
# These describe the plant's data. The others describe one export, and are guessed each time.
_KEPT = ("time", "time_format", "asset", "missing", "fill_limit")


def remember(model: sj.Monitor | sj.Fleet, flags: dict[str, Any], table: Table) -> None:
    """Note in the model how its history was read."""
    found = {"time": table.time_column, "asset": table.asset_column}
    known = flags | {name: column for name, column in found.items() if column}
    model.metadata[KEY] = {name: known[name] for name in _KEPT if name in known}
    # Their readings make rows too, so a watch must not take them for strays.
    taken = {*model.conditions, *model.channels}
    if table.is_long and (others := [tag for tag in table.columns if tag not in taken]):
        model.metadata[KEY][OTHER_TAGS] = others


def recall(
    model: sj.Monitor | sj.Fleet, flags: dict[str, Any], asset: str | None = None
) -> dict[str, Any]:
    """The flags, completed by what the model remembers, and by a fleet's usual `asset` column."""
    notes = model.metadata.get(KEY, {})
    merged = {name: notes[name] for name in _KEPT if name in notes} | flags
    if isinstance(model, sj.Fleet) and asset:
        merged.setdefault("asset", asset)
    if isinstance(model, sj.Fleet) and not merged.get("asset"):
        raise InputError("The model is a fleet. Say with --asset which column names the assets.")
    if isinstance(model, sj.Monitor) and merged.get("asset"):
        raise InputError("The model is of one asset. Leave out --asset, or fit with it.")
    return merged


def listed(texts: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The names in comma-separated lists. A column's own name may hold a comma."""
    parts = (p for text in texts for p in ([text] if text in columns else text.split(",")))
    return [part.strip() for part in parts if part.strip()]


def open_file(path: Path, flags: dict[str, Any], recalled: dict[str, Any] | None = None) -> Table:
    """Open a table and say how it is read."""
    from shelljax.tables import ReadOptions, open_table

    wanted = flags if recalled is None else recalled
    try:
        table = open_table(path, ReadOptions(**wanted))
    except InputError:
        # A later export may name or write its times otherwise than the history did.
        timeless = {k: v for k, v in wanted.items() if k in flags or not k.startswith("time")}
        if timeless == wanted:
            raise
        table = open_table(path, ReadOptions(**timeless))
    terminal.note(f"{path}: {table.describe()}")
    return table


def chunks(
    table: Table,
    columns: Sequence[str],
    show: Callable[[float], None],
    tables: Sequence[Table],
    modes: Modes,
) -> Iterator[Chunk]:
    """The chunks of one of several tables, showing the progress through them all."""
    done = tables.index(table)
    return table.chunks(columns, lambda share: show((done + share) / len(tables)), modes)
