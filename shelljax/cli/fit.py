"""`shelljax fit`."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import info, outputs, terminal
from shelljax.cli import reading as files
from shelljax.errors import DataWarning, InputError, listing

if TYPE_CHECKING:
    from shelljax.cli.periods import Periods
    from shelljax.tables import Chunk, Table


def _columns(text: str) -> Any:
    return typer.Option(metavar="A,B", help=text)


def fit(
    history: Annotated[
        list[Path], typer.Argument(metavar="HISTORY...", help="Healthy data, oldest file first.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")
    ],
    conditions: Annotated[
        list[str] | None, _columns("What drives the machine: load, speed, weather.")
    ] = None,
    responses: Annotated[
        list[str] | None, _columns("What to monitor; by default every other number column.")
    ] = None,
    ignore: Annotated[list[str] | None, _columns("Columns that are not responses.")] = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="START..END", help="Times (or rows) to leave out. Repeatable."),
    ] = None,
    *,
    options: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Learn a model from healthy history."""
    from shelljax.cli.periods import Periods

    outputs.check([output], history)
    _refuse_data(output)
    tables = [files.open_file(path, reading) for path in history]
    names = _roles(tables[0], conditions or [], responses or [], ignore or [])
    columns = [*names[0], *names[1]]
    for table in tables[1:]:
        for name in columns:
            table.find(name)
    timed = {table.time_column is not None for table in tables}
    if exclude and len(timed) > 1:
        raise InputError("--exclude needs a time column in every file, or --time none.")
    periods = Periods(exclude or [], all(timed), reading.get("time_format"))
    model = (sj.Fleet if tables[0].asset_column else sj.Monitor)(**options)

    with terminal.progress("Fitting") as show:

        def chunks() -> Iterator[tuple[Any, ...]]:
            rows = 0
            for table in tables:
                before = rows
                for chunk in files.chunks(table, columns, show, tables):
                    rows += len(chunk.row)
                    points = chunk.time if all(timed) else before + chunk.row
                    yield from _arguments(chunk, names, periods, points)

        model.fit_chunks(chunks)
    if periods.unused:
        message = f"No row lies in --exclude {listing(sorted(periods.unused))}."
        warnings.warn(message, DataWarning, stacklevel=1)
    files.remember(model, reading, tables[0])
    model.save(output)
    info.describe(model)
    terminal.say(f"Wrote {output}")


def _refuse_data(output: Path) -> None:
    """`-o *.csv`, with the model's name forgotten, must not cost the user a file of history."""
    tabular = {".csv", ".tsv", ".txt", ".gz", ".parquet", ".xlsx"}
    if output.suffix.lower() in tabular and output.exists():
        raise InputError(f"{output} looks like data. Give -o a name such as pump.shell.")


def _roles(
    table: "Table", conditions: list[str], responses: list[str], ignore: list[str]
) -> tuple[list[str], list[str]]:
    """The conditions and the responses, as the table spells them."""
    inputs, channels = (
        list(dict.fromkeys(map(table.find, files.listed(texts, table.columns))))
        for texts in (conditions, responses)
    )
    # A column of text is ignored already, but a mistyped name would be monitored.
    ignored = [table.find(n) for n in files.listed(ignore, table.columns) if not table.is_label(n)]
    named = [*inputs, *channels, *dict.fromkeys(ignored)]
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(
            f"{twice[0]!r} is in more than one of --conditions, --responses and --ignore. "
            "Keep it in one."
        )
    channels = channels or [name for name in table.columns if name not in named]
    if not channels:
        raise InputError("No column is left to monitor. Name fewer in --conditions and --ignore.")
    return inputs, channels


def _arguments(
    chunk: "Chunk", names: tuple[list[str], list[str]], periods: "Periods", points: Any
) -> Iterator[tuple[Any, ...]]:
    """A chunk as `fit_chunks` takes it, unless it has no usable row. Frames carry the names."""
    import polars as pl

    from shelljax.cli.rows import by_asset, split

    groups, excluded = by_asset(chunk), periods.cover(points)
    if chunk.asset is not None and groups.pop("", None) is not None:
        warnings.warn("Rows that name no asset are left out.", DataWarning, stacklevel=1)

    def frames(values: Any, schema: list[str]) -> Any:
        return split(chunk, groups, pl.from_numpy(values, schema, orient="row") if schema else None)

    width = len(names[0])
    if groups and len(excluded):
        yield (
            frames(chunk.values[:, :width], names[0]),
            frames(chunk.values[:, width:], names[1]),
            split(chunk, groups, excluded),
            split(chunk, groups, chunk.time),
        )
