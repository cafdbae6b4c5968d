"""`shelljax fit`."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import flags, info, outputs, terminal
from shelljax.cli import reading as files
from shelljax.errors import DataWarning, InputError

if TYPE_CHECKING:
    from shelljax.tables import Chunk, Modes, Table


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
    exclude: flags.Exclude = None,
    *,
    options: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Learn a model from healthy history."""
    from shelljax.cli.periods import Periods
    from shelljax.tables import Modes

    outputs.check([output], history)
    _refuse_data(output)
    tables = [files.open_file(path, reading) for path in history]
    first, declared = tables[0], options.get("modes", [])
    names = _roles(first, [*(conditions or []), *declared], responses or [], ignore or [])
    for option in options.keys() & {"modes", "angles", "counters"}:
        options[option] = [first.find(name, text=True) for name in options[option]]
    modes = Modes([*options.get("modes", []), *filter(first.holds_text, names[0])])
    columns = [*names[0], *names[1]]
    for table in tables[1:]:
        for name in columns:
            table.find(name, text=name in modes.columns)
    periods = Periods(exclude or [], tables, reading.get("time_format"))
    model = (sj.Fleet if tables[0].asset_column else sj.Monitor)(**options)

    with terminal.progress("Fitting") as show:

        def chunks() -> Iterator[tuple[Any, ...]]:
            periods.restart()
            for table in tables:
                for marked in periods.marked(files.chunks(table, columns, show, tables, modes)):
                    yield from _arguments(*marked, names, modes)

        model.fit_chunks(chunks)
    periods.warn_of_unused()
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
        list(dict.fromkeys(table.find(n, text=text) for n in files.listed(texts, table.columns)))
        for texts, text in ((conditions, True), (responses, False))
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
    chunk: "Chunk", excluded: Any, names: tuple[list[str], list[str]], modes: "Modes"
) -> Iterator[tuple[Any, ...]]:
    """A chunk as `fit_chunks` takes it, unless it has no usable row. Frames carry the names."""
    import polars as pl

    from shelljax.cli.rows import by_asset, split

    groups = by_asset(chunk)
    if chunk.asset is not None and groups.pop("", None) is not None:
        warnings.warn("Rows that name no asset are left out.", DataWarning, stacklevel=1)

    def frames(values: Any, schema: list[str]) -> Any:
        cells = modes.decode(values, schema)
        columns = [
            pl.Series(name, cells[:, at].tolist(), pl.String)
            if name in modes.columns
            else pl.Series(name, values[:, at])
            for at, name in enumerate(schema)
        ]
        return split(chunk, groups, pl.DataFrame(columns) if schema else None)

    width = len(names[0])
    if groups and len(excluded):
        yield (
            frames(chunk.values[:, :width], names[0]),
            frames(chunk.values[:, width:], names[1]),
            split(chunk, groups, excluded),
            split(chunk, groups, chunk.time),
        )
