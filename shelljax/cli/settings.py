"""A fit's settings: from a TOML file and the flags, and back from a model to such a file."""

import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import shelljax as sj
from shelljax.cli import flags, reading
from shelljax.errors import InputError, suggestion
from shelljax.options import ABOUT, Options

KEY = "exclusions"
_LISTS, _BY_ASSET = (*flags.COLUMNS, "exclude"), ("exclude", "mute")
# Either one of a pair sets the same thing, so a flag for one lets go of the file's other.
_RIVALS = [{"false_alarm_rate", "false_events_per_year"}, {"clusters", "bins"}]


@dataclass(frozen=True)
class Settings:
    """`lists` has the columns' roles and `exclude`, and `assets` their own, by pattern."""

    lists: dict[str, list[str]] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    assets: dict[str, dict[str, list[str]]] = field(default_factory=dict)

    def under(
        self,
        columns: dict[str, Any],
        exclude: Any,
        options: dict[str, Any],
        reading: dict[str, Any],
    ) -> "Settings":
        """These settings where no flag says otherwise. Excluded periods add up."""
        displaced = {name for pair in _RIVALS if pair & options.keys() for name in pair}
        kept = {name: value for name, value in self.options.items() if name not in displaced}
        lists = (
            self.lists | columns | {"exclude": [*self.lists.get("exclude", []), *(exclude or [])]}
        )
        return replace(self, lists=lists, options=kept | options, reading=self.reading | reading)

    def of_assets(self, key: str) -> dict[str, list[str]]:
        """Their `exclude` or their `mute`, by the pattern of their names."""
        return {pattern: own[key] for pattern, own in self.assets.items() if own.get(key)}


def _texts(key: str, value: Any) -> list[str]:
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, list | dict | bool) for item in items):
        raise InputError(f"{key} must be text or a list of it, not {value!r}.")
    return list(map(str, items))


def _option(name: str, value: Any) -> Any:
    """An option is written as its flag is, or in TOML's own types."""
    if name == "hard_limits" and isinstance(value, dict):
        return {
            column: flags.parsed(name, f"x={ends}")["x"] if isinstance(ends, str) else ends
            for column, ends in value.items()
        }
    return flags.parsed(name, value) if isinstance(value, str) else value


def _reading(name: str, value: Any) -> Any:
    kind = get_args(get_args(flags.FILES[name])[0])[0]
    if kind not in (int, str):
        return _texts(name, value)
    if type(value) not in (kind, int):
        raise InputError(
            f"{name} must be {'text' if kind is str else 'a whole number'}, not {value!r}."
        )
    return kind(value)


def _asset(pattern: str, own: Any) -> dict[str, list[str]]:
    if not isinstance(own, dict) or own.keys() - set(_BY_ASSET):
        raise InputError(f"[assets.{pattern}] must be a table of exclude and mute, not {own!r}.")
    return {key: _texts(key, value) for key, value in own.items()}


def _checked(table: dict[str, Any]) -> Settings:
    found = Settings()
    for key, value in table.items():
        if (name := key.replace("-", "_")) in _LISTS:
            found.lists[name] = _texts(key, value)
        elif name in ABOUT:
            found.options[name] = _option(name, value)
        elif name in flags.FILES:
            found.reading[name] = _reading(name, value)
        elif name == "assets" and isinstance(value, dict):
            found.assets.update({pattern: _asset(pattern, own) for pattern, own in value.items()})
        else:
            known = [*_LISTS, *ABOUT, *flags.FILES]
            raise InputError(f"There is no setting {key!r}.{suggestion(name, known)}")
    Options(**found.options)
    return found


def read(path: Path | None) -> Settings:
    """The settings in a file, if there is one."""
    try:
        return _checked(tomllib.loads(path.read_text("utf-8-sig")) if path else {})
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def remember(model: "sj.Monitor | sj.Fleet", settings: Settings) -> None:
    """Note in the model the periods that were left out. The rest it knows itself."""
    periods = {"all": settings.lists.get("exclude", []), "assets": settings.of_assets("exclude")}
    if any(periods.values()):
        model.metadata[KEY] = periods


def recall(model: "sj.Monitor | sj.Fleet") -> Settings:
    """The settings that would fit this model again."""
    given = {name: value for name, value in model.options.items() if value != ABOUT[name].default}
    if "false_events_per_year" in given:
        del given["false_alarm_rate"]
    notes, periods = model.metadata.get(reading.KEY, {}), model.metadata.get(KEY, {})
    lists = {"conditions": [*model.conditions], "responses": [*model.channels]}
    return Settings(
        lists | {"exclude": periods.get("all", [])},
        given,
        {name: value for name, value in notes.items() if name in flags.FILES},
        {pattern: {"exclude": own} for pattern, own in periods.get("assets", {}).items()},
    )


def _quoted(text: str) -> str:
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08X}" for c in text)
    return f'"{"".join(escaped)}"'


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _value(value: Any) -> str:
    if isinstance(value, list | tuple):
        items = [*map(_value, value)]
        short = f"[{', '.join(items)}]"
        return short if len(short) < 80 else "\n    ".join(["[", *(f"{i}," for i in items)]) + "\n]"
    return repr(value) if isinstance(value, int | float) else _quoted(str(value or "none"))


def _lines(table: Mapping[str, Any], *path: str) -> Iterator[str]:
    plain = {key: value for key, value in table.items() if not isinstance(value, dict)}
    if path and plain:
        yield from ("", f"[{'.'.join(map(_key, path))}]")
    for key, value in plain.items():
        yield from f"{_key(key)} = {_value(value)}".split("\n")
    for key, value in table.items():
        if key not in plain:
            yield from _lines(value, *path, key)


def as_toml(settings: Settings) -> list[str]:
    """The lines of a file that `read` takes."""
    options = dict(settings.options)
    if limits := options.get("hard_limits"):
        options["hard_limits"] = {
            name: [-math.inf if low is None else low, math.inf if high is None else high]
            for name, (low, high) in limits.items()
        }
    lists = {key: value for key, value in settings.lists.items() if value}
    return list(_lines(lists | settings.reading | options | {"assets": settings.assets}))
