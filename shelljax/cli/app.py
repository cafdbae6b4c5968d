"""The commands, and what is done around each of them."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from shelljax._version import __version__
from shelljax.cli import (
    answers,
    backtest,
    demo,
    faults,
    fit,
    flags,
    info,
    score,
    terminal,
    upkeep,
    watch,
)
from shelljax.errors import InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"shelljax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn a machine's healthy behaviour, and alarm when it departs. Try `shelljax demo`."""


def _register(command: Callable[..., None], **groups: flags.Group) -> None:
    """Add a command. Each group of flags reaches it as one dict, of those that were given."""

    def run(**values: Any) -> None:
        try:
            with terminal.plain_warnings():
                for name, group in groups.items():
                    values[name] = flags.given({flag: values.pop(flag) for flag in group})
                command(**values)
        except InputError as error:
            terminal.note(f"Error: {error}")
            raise typer.Exit(2) from None

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name not in groups]
    parameters += [
        inspect.Parameter(flag, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for group in groups.values()
        for flag, kind in group.items()
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(command.__name__.replace("_", "-"), help=inspect.getdoc(command))(run)


_register(demo.demo)
for _fitting in (fit.fit, backtest.backtest):
    _register(
        _fitting, columns=flags.COLUMNS, options=flags.ALARMS | flags.MODEL, reading=flags.FILES
    )
_register(score.score, options=flags.ALARMS, reading=flags.FILES)
_register(watch.watch, broker=flags.BROKER, reading=flags.LINES)
for _deciding in (answers.accept, answers.verdict, upkeep.refit, upkeep.rebaseline, upkeep.add):
    _register(_deciding, signed=flags.SIGNED, reading=flags.FILES)
for _plain in (upkeep.remove, upkeep.rollback, answers.mute):
    _register(_plain, signed=flags.SIGNED)
_register(faults.learn_fault, reading=flags.FILES)
_register(faults.forget_fault)
_register(info.info)
