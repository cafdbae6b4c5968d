"""`shelljax fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from shelljax.cli import flags, info, outputs, settings, terminal
from shelljax.errors import InputError


def fit(
    history: Annotated[
        list[Path], typer.Argument(metavar="HISTORY...", help="Healthy data, oldest file first.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")
    ],
    exclude: flags.Exclude = None,
    config: flags.Config = None,
    *,
    columns: dict[str, Any],
    options: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Learn a model from healthy history."""
    from shelljax.cli.history import History

    outputs.check([output], [*history, *filter(None, [config])])
    _refuse_data(output)
    files = History(history, settings.read(config).under(columns, exclude, options, reading))
    with terminal.progress("Fitting") as show:
        model = files.fitted(show)
    model.save(output)
    info.describe(model)
    terminal.say(f"Wrote {output}")


def _refuse_data(output: Path) -> None:
    """`-o *.csv`, with the model's name forgotten, must not cost the user a file of history."""
    tabular = {".csv", ".tsv", ".txt", ".gz", ".parquet", ".xlsx"}
    if output.suffix.lower() in tabular and output.exists():
        raise InputError(f"{output} looks like data. Give -o a name such as pump.shell.")
