"""The flags that commands share, and how their text becomes options."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from shelljax.errors import InputError

Group = dict[str, Any]
ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `fit` wrote.")]


def _group(panel: str, **flags: tuple[Any, str, str]) -> Group:
    return {
        name: Annotated[kind | None, typer.Option(metavar=form, help=text, rich_help_panel=panel)]
        for name, (kind, form, text) in flags.items()
    }


_READING = "Reading (guessed when left out)"
LINES = _group(
    _READING,
    time=(str, "COL", "The time column, or `none`."),
    asset=(str, "COL", "The column that names each row's asset, in a fleet."),
    time_format=(str, "FORMAT", "iso, day-first, month-first, excel, epoch-s, epoch-ms, %d..."),
    missing=(list[str], "VALUE", "A value that means no reading, such as -9999. Repeatable."),
    separator=(str, "CHAR", "One character, `tab` or `space`."),
    decimal=(str, "CHAR", "The decimal mark: a point or a comma."),
    encoding=(str, "NAME", "Such as utf-8 or cp1252."),
    header_row=(int, "N", "The header's line, from 1; 0 if there is none."),
)
FILES = LINES | _group(
    _READING,
    sheet=(str, "NAME", "A workbook's sheet, by name or position."),
    layout=(str, "wide|long", "A column for each channel, or a row for each reading."),
    fill_limit=(int, "N", "Rows over which a long-form tag keeps its last value."),
)
ALARMS = _group(
    "Alarms",
    false_alarm_rate=(float, "RATE", "The share of healthy rows that may alarm."),
    persistence=(str, "K/N", "Alarm when K of the last N rows are over the limit."),
    clear_after=(int, "N", "Rows under the limit that end an alarm."),
    event_gap=(int, "N", "Rows without alarm that close an event."),
    warm_up=(int, "N", "Rows that do not alarm after a start."),
    reach=(float, "X", "How far from the history's conditions a row is still familiar."),
    off_below=(str, "COL=X,...", "The machine is off while a column is below its value."),
    memory=(float, "BYTES", "The budget for working memory."),
)
MODEL = _group(
    "Model",
    method=(str, "NAME", "calibrated or paper."),
    clusters=(int, "N", "The number of clusters of conditions."),
    bins=(int, "N", "Bins of the conditions, in place of clusters."),
    smoothing=(float, "X", "The newest row's weight in the trend."),
    noise_floor=(str, "X|COL=X,...", "The least noise to assume, in the channels' units."),
    channel_weights=(str, "COL=X,...", "The channels' weights in the distance."),
    condition_weights=(str, "COL=X,...", "The conditions' weights in the clustering."),
    reference=(str, "NAME", "What a row is compared with: history or recent."),
    sigma_m=(str, "NAME", "The manifold's uncertainty, by kriging or bootstrap."),
)


def _persistence(text: str) -> tuple[int, int]:
    needed, slash, window = text.partition("/")
    return int(needed), int(window if slash else needed)


def _by_name(text: str) -> dict[str, float]:
    pairs = [part.rsplit("=", 1) for part in text.split(",")]
    return {name.strip(): float(value) for name, value in pairs}


def _per_column(text: str) -> float | dict[str, float]:
    return _by_name(text) if "=" in text else float(text)


_PER_COLUMN = (_per_column, "0.01 or flow=0.01,speed=2")
_PARSERS: dict[str, tuple[Callable[[str], Any], str]] = {
    "persistence": (_persistence, "3/5"),
    "off_below": (_by_name, "power=5"),
    "noise_floor": _PER_COLUMN,
    "channel_weights": _PER_COLUMN,
    "condition_weights": _PER_COLUMN,
}


def given(values: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as the values that the library takes."""
    chosen = {name: value for name, value in values.items() if value not in (None, [], ())}
    for name in chosen.keys() & _PARSERS.keys():
        parse, example = _PARSERS[name]
        try:
            chosen[name] = parse(chosen[name])
        except ValueError:
            flag = name.replace("_", "-")
            raise InputError(f"Write --{flag} as {example}, not {chosen[name]!r}.") from None
    return chosen
