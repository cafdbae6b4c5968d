"""The flags that commands share, and how their text becomes options."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from shelljax.errors import InputError
from shelljax.options import ABOUT, ADJUSTABLE

Group = dict[str, Any]
ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `fit` wrote.")]
Exclude = Annotated[
    list[str] | None,
    typer.Option(metavar="START..END", help="Times (or rows) to leave out. Repeatable."),
]
Priority = Annotated[
    str | None,
    typer.Option(
        metavar="LEVEL",
        help="Only events of advisory, warning or critical priority and above, with escalations.",
    ),
]
Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Settings, as TOML. Flags win over them.")
]


def least_priority(text: str | None) -> str | None:
    """The value of `--priority`, checked."""
    if text not in (None, "advisory", "warning", "critical"):
        raise InputError(f"--priority takes advisory, warning or critical, not {text!r}.")
    return text


def _group(panel: str, **flags: tuple[Any, str, str]) -> Group:
    return {
        name: Annotated[kind | None, typer.Option(metavar=form, help=text, rich_help_panel=panel)]
        for name, (kind, form, text) in flags.items()
    }


_READING = "Reading (guessed when left out)"
LINES = _group(
    _READING,
    time=(str, "COL", "The time column, or `none`."),
    asset=(str, "COL", "The column that names each row's asset; or `filename`, or `none`."),
    time_format=(str, "FORMAT", "iso, day-first, month-first, excel, epoch-s, epoch-ms, %d..."),
    missing=(list[str], "VALUE", "A value that means no reading, such as -9999. Repeatable."),
    separator=(str, "CHAR", "One character, `tab` or `space`."),
    decimal=(str, "CHAR", "The decimal mark: a point or a comma."),
    encoding=(str, "NAME", "Such as utf-8 or cp1252."),
    header_row=(int, "N", "The header's line, from 1; 0 if there is none."),
    layout=(str, "SHAPE", "wide; long, a row a reading; or sparse, where a blank is no reading."),
    tag_column=(str, "COL", "In long form, the column that names each reading's channel."),
    value_column=(str, "COL", "In long form, the column of the values."),
    quality_column=(str, "COL", "In long form, the column that marks bad readings."),
    fill_limit=(int, "N", "Rows over which a long-form tag keeps its last value."),
)
FILES = LINES | _group(
    _READING,
    sheet=(str, "NAME", "A workbook's sheet, by name or position."),
)
COLUMNS = _group(
    "Columns (* and ? are wildcards)",
    conditions=(list[str], "A,B", "What drives the machine: load, speed, weather."),
    responses=(list[str], "A,B", "What to monitor; by default every other number column."),
    ignore=(list[str], "A,B", "Columns that are not responses."),
)
SIGNED = _group(
    "The record",
    author=(str, "NAME", "Who decides this; by default your account's name."),
    note=(str, "TEXT", "Why."),
)
BROKER = _group(
    "MQTT",
    mqtt=(str, "URL", "The broker: mqtt://HOST, or mqtts://USER@HOST:PORT for TLS."),
    topic=(list[str], "FILTER", "What to subscribe to, in place of standard input. Repeatable."),
    publish=(str, "TOPIC", "Publish events, and each asset's retained status, under this."),
    password_file=(Path, "FILE", "Holds the password; or set SHELLJAX_MQTT_PASSWORD."),
    ca_file=(Path, "FILE", "The authority to trust, in place of the system's."),
    cert_file=(Path, "FILE", "This client's certificate and key, as PEM."),
    client_id=(str, "ID", "The session's name; by default made up, and kept in the state."),
)
BROKER["insecure"] = Annotated[
    bool | None,
    typer.Option(
        "--insecure", help="Do not verify the broker's certificate.", rich_help_panel="MQTT"
    ),
]


def _persistence(text: str) -> tuple[int, int]:
    needed, slash, window = text.partition("/")
    return int(needed), int(window if slash else needed)


def _by_name(text: str, parse: Callable[[str], Any] = float) -> dict[str, Any]:
    pairs = [part.rsplit("=", 1) for part in text.split(",")]
    return {name.strip(): parse(value) for name, value in pairs}


def _ends(text: str) -> tuple[float | None, ...]:
    low, high = text.split("..")
    if high.startswith(".") or not (low + high).strip():
        raise ValueError(text)
    return tuple(float(end) if end.strip() else None for end in (low, high))


def _per_column(text: str) -> float | dict[str, float]:
    return _by_name(text) if "=" in text else float(text)


def _lags(text: str) -> Any:
    words = {"auto": "auto", "none": None}
    return words[text.lower()] if text.lower() in words else [float(p) for p in text.split(",")]


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


# How each form of an option's flag is read, with an example for those that typer cannot read.
_TYPES = {"N": int, "X": float, "RATE": float, "BYTES": float}
_PARSERS: dict[str, tuple[Callable[[str], Any], str]] = {
    "K/N": (_persistence, "3/5"),
    "auto|none|X,...": (_lags, "auto, none or 6,24"),
    "COL,...": (_listed, "oil_temp,flow"),
    "CHART,...": (_listed, "cusum"),
    "COL=X,...": (_by_name, "power=5"),
    "COL=WAY,...": (partial(_by_name, parse=str.strip), "'*_temp=high,flow=low'"),
    "COL=LOW..HIGH,...": (partial(_by_name, parse=_ends), "oil_temp=..85,flow=2..9"),
    "X|COL=X,...": (_per_column, "0.01 or flow=0.01,speed=2"),
}
_OPTIONS = {name: (_TYPES.get(one.form, str), one.form, one.text) for name, one in ABOUT.items()}
ALARMS = _group("Alarms", **{name: _OPTIONS[name] for name in ADJUSTABLE})
MODEL = _group("Model", **{name: flag for name, flag in _OPTIONS.items() if name not in ALARMS})


def given(values: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as the values that the library takes."""
    chosen = {name: value for name, value in values.items() if value not in (None, [], ())}
    for name in chosen.keys() & ABOUT.keys():
        chosen[name] = parsed(name, chosen[name])
    return chosen


def parsed(name: str, text: Any) -> Any:
    """An option's value, from the text of its flag."""
    parse, example = _PARSERS.get(ABOUT[name].form, (lambda value: value, ""))
    try:
        return parse(text)
    except ValueError:
        raise InputError(f"Write --{name.replace('_', '-')} as {example}, not {text!r}.") from None
