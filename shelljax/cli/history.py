"""Files of history: their columns' roles under some settings, and their rows for a fit."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import polars as pl

import shelljax as sj
from shelljax.cli import reading as files
from shelljax.cli import rows, settings
from shelljax.cli.periods import Periods
from shelljax.cli.settings import Settings
from shelljax.errors import InputError, warn
from shelljax.model._fit import FEWEST_ROWS
from shelljax.options import ABOUT
from shelljax.options.consequences import matched, matching
from shelljax.tables import Chunk, Modes, Table

Show = Callable[[float], None]
# From a chunk and its excluded rows, to the part of both that is to be fitted.
Sift = Callable[[Chunk, np.ndarray], tuple[Chunk, np.ndarray]]
# Up to this many assets, a fit itself soon tells that their rows are too few.
_MANY_ASSETS = 200


def _is_pattern(name: str, names: Sequence[str]) -> bool:
    return name not in names and ("*" in name or "?" in name)


def _expanded(flag: str, texts: Sequence[str], names: Sequence[str]) -> dict[str, bool]:
    """The names in these lists, each with whether only a pattern named it."""
    found: dict[str, bool] = {}
    for text in files.listed(texts, names):
        wild = _is_pattern(text, names)
        for name in matched(flag, {text: None}, names) if wild else [text]:
            found[name] = wild and found.get(name, True)
    return found


def _roles(table: Table, lists: dict[str, list[str]], modes: Any) -> tuple[list[str], list[str]]:
    """The conditions and the responses, as the table spells them.

    A column that is named outright has that role. A pattern takes none that has another already.
    """
    lists = lists | {"conditions": [*lists.get("conditions", []), *modes]}
    roles = {
        role: {
            table.find(name, text=role == "conditions"): wild
            for name, wild in _expanded(role, lists.get(role, []), table.columns).items()
            # A column of text is ignored already, but a mistyped name would be monitored.
            if role != "ignore" or not table.is_label(name)
        }
        for role in ("ignore", "conditions", "responses")
    }
    taken = [name for own in roles.values() for name, wild in own.items() if not wild]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise InputError(
            f"{twice[0]!r} is in more than one of --conditions, --responses and --ignore. "
            "Keep it in one."
        )
    chosen = {}
    for role, own in roles.items():
        chosen[role] = [name for name, wild in own.items() if not wild or name not in taken]
        taken += chosen[role]
    rest = [name for name in table.columns if name not in taken]
    if not (channels := chosen["responses"] if roles["responses"] else rest):
        raise InputError("No column is left to monitor. Name fewer in --conditions and --ignore.")
    return chosen["conditions"], channels


def _spelled_out(given: dict[str, Any], table: Table, names: tuple[list[str], ...]) -> dict:
    """The options with columns in place of patterns. Directions and hard limits keep theirs."""
    options, columns = dict(given), [*names[0], *names[1]]
    among = {"condition_weights": names[0], "modes": names[0]}
    among |= dict.fromkeys(("mute", "noise_floor", "channel_weights"), names[1])
    for name, value in given.items():
        own = among.get(name, columns)
        if ABOUT[name].form == "COL,..." and value:
            options[name] = [*_expanded(name, value, [*own, *(v for v in value if "," in v)])]
            if name != "mute":
                options[name] = [table.find(one, text=True) for one in options[name]]
        elif "COL=X" in ABOUT[name].form and isinstance(value, dict):
            patterns = {key: one for key, one in value.items() if _is_pattern(key, own)}
            plain = {key: one for key, one in value.items() if key not in patterns}
            options[name] = matched(name, patterns, own) | plain
    return options


class History:
    """Open tables, and the `conditions` and `channels` that are read from them."""

    def __init__(self, paths: Sequence[Path], given: Settings, model: Any = None) -> None:
        """The history of a new model, or with a `model`, more rows for that one."""
        self.settings = given
        if model is None:
            self.tables = files.open_history(paths, given.reading)
            first = self.tables[0]
            self.conditions, self.channels = _roles(
                first, given.lists, given.options.get("modes", [])
            )
            self._options = _spelled_out(given.options, first, (self.conditions, self.channels))
            texts = filter(first.holds_text, self.conditions)
            self._modes = Modes([*self._options.get("modes", []), *texts])
            time_format = given.reading.get("time_format")
        else:
            self.tables = files.open_files(paths, given.reading, model)
            self.conditions, self.channels = [*model.conditions], [*model.channels]
            self._modes = rows.Scorer(model).modes
            time_format = files.recall(model, given.reading).get("time_format")
        for table in self.tables:
            for name in (*self.conditions, *self.channels):
                table.find(name, text=name in self._modes.columns)
        exclude = given.lists.get("exclude", []), self.tables, time_format
        self.periods = Periods(*exclude, by_asset=given.of_assets("exclude"))

    @property
    def is_fleet(self) -> bool:
        """Whether the rows name their assets."""
        return bool(self.tables[0].asset_column or self.tables[0].asset)

    def read(self, show: Show, modes: Modes | None = None) -> Iterator[Iterator[Chunk]]:
        """Each table's chunks."""
        columns = [*self.conditions, *self.channels]
        return (
            files.chunks(t, columns, show, self.tables, modes or self._modes) for t in self.tables
        )

    def chunks(self, show: Show, sift: Sift | None = None) -> Callable[[], Iterator[tuple]]:
        """The rows, as `Fleet.fit_chunks` takes them."""

        def afresh() -> Iterator[tuple[Any, ...]]:
            self.periods.restart()
            for chunks in self.read(show):
                for marked in self.periods.marked(chunks):
                    yield from self._arguments(*(sift(*marked) if sift else marked))

        return afresh

    def _arguments(self, chunk: Chunk, excluded: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """One chunk's, unless it has no usable row. Frames carry the names."""
        groups, width, modes = rows.by_asset(chunk), len(self.conditions), self._modes
        if chunk.asset is not None and groups.pop("", None) is not None:
            warn("Rows that name no asset are left out.")

        def frame(values: np.ndarray, names: list[str]) -> pl.DataFrame | None:
            cells = modes.decode(values, names)
            columns = [
                pl.Series(name, cells[:, at].tolist(), pl.String)
                if name in modes.columns
                else pl.Series(name, values[:, at])
                for at, name in enumerate(names)
            ]
            return pl.DataFrame(columns) if names else None

        if groups and len(excluded):
            x, y = np.split(chunk.values, [width], axis=1)
            parts = frame(x, self.conditions), frame(y, self.channels), excluded, chunk.time
            split = (rows.split(chunk, groups, part) for part in parts)
            yield tuple(p if p is None or chunk.asset is not None else [p] for p in split)

    def fitted(self, show: Show, sift: Sift | None = None) -> "sj.Monitor | sj.Fleet":
        """A model of these rows, which remembers how they were read."""
        if column := self.tables[0].asset_column:
            self._check_assets(column)
        model = (sj.Fleet if self.is_fleet else sj.Monitor)(**self._options)
        (model if isinstance(model, sj.Fleet) else model._fleet).fit_chunks(self.chunks(show, sift))
        self.periods.warn_of_unused()
        if own := self._own_mutes(model.assets if isinstance(model, sj.Fleet) else ()):
            model.adjust(mute=[*model.options["mute"], *own])
        files.remember(model, self.settings.reading, self.tables[0])
        settings.remember(model, self.settings)
        return model

    def _check_assets(self, column: str) -> None:
        """A column of readings that is taken for the assets would make thousands of empty fits."""
        counts: Counter[str] = Counter()
        for at, cells in enumerate(cells for table in self.tables for cells in table.assets()):
            counts.update(dict(cells.value_counts().iter_rows()))
            if not at and len(counts) < _MANY_ASSETS:
                return
        if len(counts) >= _MANY_ASSETS and median(counts.values()) < FEWEST_ROWS:
            raise InputError(
                f"Column {column!r} names {len(counts):,} assets, most with under {FEWEST_ROWS} "
                "rows. It probably holds readings. Give --asset the column that names the machines."
            )

    def _own_mutes(self, assets: Sequence[str]) -> list[str]:
        found = []
        for pattern, texts in self.settings.of_assets("mute").items():
            if not (meant := matching(pattern, assets)):
                warn(f"The settings mute channels of {pattern!r}, and no asset has such a name.")
            channels = _expanded("mute", texts, self.channels)
            found += [f"{asset}:{channel}" for asset in meant for channel in channels]
        return found


def more_rows(
    paths: Sequence[Path], model: Any, exclude: list[str] | None, reading: dict[str, Any]
) -> History:
    """Files for a model that is fitted. If they have times, its fit's exclusions still hold."""
    recalled = settings.recall(model)
    timed = "time" in recalled.reading and recalled.reading["time"].lower() != "none"
    given = (replace(recalled, reading={}) if timed else Settings()).under({}, exclude, {}, reading)
    history = History(paths, given, model)
    history.periods.expect_only(exclude or [])
    return history
