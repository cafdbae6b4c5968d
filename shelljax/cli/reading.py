"""Open users' files as the flags say, and as the model remembers from its fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import shelljax as sj
from shelljax.cli import terminal
from shelljax.errors import InputError
from shelljax.values.spelling import words

if TYPE_CHECKING:
    from shelljax.tables import Chunk, Modes, Table

KEY, OTHER_TAGS, UNITS, SPARSE = "reading", "other_tags", "units", "sparse"
# These describe the plant's data. The others describe one export, and are guessed each time.
_TIMES, _ROLES = ("time", "time_format"), ("tag_column", "value_column", "quality_column")
_KEPT = (*_TIMES, *_ROLES, "asset", "missing", "fill_limit")
# Two machines differ in one of the first so many columns, if they differ at all.
_COMPARED = 8


def remember(model: sj.Monitor | sj.Fleet, flags: dict[str, Any], table: Table) -> None:
    """Note in the model how its history was read."""
    from shelljax.tables.options import BY_FILE

    found = {"time": table.time_column, "asset": table.asset_column or (table.asset and BY_FILE)}
    flags = {name: value for name, value in flags.items() if name != "asset"}
    known = flags | {name: column for name, column in found.items() if column}
    model.metadata[KEY] = {name: known[name] for name in _KEPT if name in known}
    if table.units:
        model.metadata[KEY][UNITS] = table.units
    if table.is_sparse:
        model.metadata[KEY][SPARSE] = True
    # Their readings make rows too, so a watch must not take them for strays.
    taken = {*model.conditions, *model.channels}
    if table.is_long and (others := [tag for tag in table.columns if tag not in taken]):
        model.metadata[KEY][OTHER_TAGS] = others


def recall(
    model: sj.Monitor | sj.Fleet, flags: dict[str, Any], asset: str | None = None
) -> dict[str, Any]:
    """The flags, completed by what the model remembers, and by a feed's usual `asset` column."""
    from shelljax.tables.options import BY_FILE, NO_ASSET

    notes = model.metadata.get(KEY, {})
    merged = {name: notes[name] for name in _KEPT if name in notes} | flags
    if asset and notes.get(SPARSE):
        merged.setdefault("layout", "sparse")
    if isinstance(model, sj.Fleet) and asset:
        if merged.get("asset") == BY_FILE:
            del merged["asset"]
        merged.setdefault("asset", asset)
    if isinstance(model, sj.Fleet) and not merged.get("asset"):
        raise InputError("The model is a fleet. Say with --asset which column names the assets.")
    if isinstance(model, sj.Monitor) and merged.get("asset") not in (None, "", NO_ASSET):
        raise InputError("The model is of one asset. Leave out --asset, or fit with it.")
    return merged


def listed(texts: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The names in comma-separated lists. A column's own name may hold a comma."""
    parts = (p for text in texts for p in ([text] if text in columns else text.split(",")))
    return [part.strip() for part in parts if part.strip()]


def open_file(
    path: Path,
    flags: dict[str, Any],
    recalled: dict[str, Any] | None = None,
    assets: Sequence[str] = (),
) -> Table:
    """Open a table and say how it is read."""
    from shelljax.tables import ReadOptions, open_table

    wanted = flags if recalled is None else recalled
    # A later export may name its columns, or write its times, otherwise than the history did.
    tries = [wanted]
    for forgotten in _ROLES, _TIMES, (*_ROLES, *_TIMES):
        fewer = {k: v for k, v in wanted.items() if k in flags or k not in forgotten}
        tries += [] if fewer in tries else [fewer]
    for options in tries:
        try:
            table = open_table(path, ReadOptions(**options))
            break
        except InputError:
            if options is tries[-1]:
                raise
    if table.asset is not None:
        table.asset = _asset_of(table, assets)
    terminal.note(f"{path}: {table.describe()}")
    return table


def open_files(paths: Sequence[Path], flags: dict[str, Any], model: Any) -> list[Table]:
    """Open new files for a model. One that is named after an asset is that asset's."""
    recalled, assets = recall(model, flags), getattr(model, "assets", ())
    tables = [open_file(path, flags, recalled, assets) for path in paths]
    return _in_like_units(tables, dict(model.metadata.get(KEY, {}).get(UNITS, {})))


def _in_like_units(tables: list[Table], units: dict[str, str]) -> list[Table]:
    for table in tables:
        table.units = units
    return tables


def _asset_of(table: Table, assets: Sequence[str]) -> str | None:
    """The asset that a file is named after, as T01_2017.csv or T01/data.csv is after T01."""
    for name in (str(table.asset), table.path.absolute().parent.name):
        if name in assets:
            return name
        if len(found := [a for a in assets if f" {words(a)} " in f" {words(name)} "]) == 1:
            return found[0]
    return table.asset


def _are_sisters(tables: Sequence[Table]) -> bool:
    """Whether two of the files tell of the same period, and say different things of it."""
    import numpy as np

    shared = [name for name in tables[0].columns if all(name in t.columns for t in tables)]
    if not shared or not all(table.time_column for table in tables):
        return False
    heads: list[Any] = [next(table.chunks(shared[:_COMPARED]), None) for table in tables]
    heads = [head for head in heads if head and not np.isnat(head.time).all()]
    spans = [(np.fmin.reduce(head.time), np.fmax.reduce(head.time), head) for head in heads]
    for (start, end, one), (later, last, other) in pairwise(sorted(spans, key=lambda s: s[0])):
        if 2 * (min(end, last) - later) > min(end - start, last - later):
            _, mine, theirs = np.intersect1d(one.time, other.time, return_indices=True)
            same = np.isclose(one.values[mine], other.values[theirs], rtol=1e-3, equal_nan=True)
            if not len(mine) or same.all(axis=1).mean() < 0.5:
                return True
    return False


def open_history(paths: Sequence[Path], flags: dict[str, Any]) -> list[Table]:
    """Open the files of a fit. Unless the flags say, those of one period are one asset's each."""
    tables = [open_file(path, flags) for path in paths]
    if len(tables) > 1 and "asset" not in flags and _are_sisters(tables):
        for table in tables:
            table.asset = table.stem
        terminal.note(
            "These files cover the same period, so each is taken for one asset of a fleet. "
            "If they are of one machine, give --asset none."
        )
    if len(tables) > 1 and len({table.asset for table in tables}) == 1 and tables[0].asset:
        for table in tables:
            table.asset = table.path.absolute().parent.name
    return _in_like_units(tables, {})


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
