"""All that commands show. Text is printed as it is, never as markup or terminal control."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from shelljax.errors import DataWarning, InputError

_UNLIMITED_WIDTH = _MOST_REMEMBERED = 10_000
_said: list[set[str]] = []


def _safe(text: object) -> str:
    from shelljax.tables import terminal_text

    return terminal_text(str(text))


def say(*lines: str) -> None:
    """Print lines of a summary on standard output."""
    write(["\n".join(map(_safe, lines))])


def write(lines: Iterable[str]) -> None:
    """Print lines as they are. A short write to a pipe is atomic, so a kill leaves no half line."""
    try:
        for line in lines:
            sys.stdout.write(line + "\n")
            sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        # Python would try to flush the rest once more at its exit, and fail with a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def note(line: str) -> None:
    """Print one line on standard error."""
    if any(line in said for said in _said):
        return
    for said in _said:
        said.add(line)
    sys.stderr.write(_safe(line) + "\n")
    sys.stderr.flush()


@contextmanager
def unrepeated() -> Iterator[None]:
    """Print each note once, for work that opens the same files several times."""
    _said.append(set())
    try:
        yield
    finally:
        _said.pop()


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns on standard output. Only a terminal has its lines folded."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    grid = Table(*(Column(name, overflow="fold") for name in header), box=None, pad_edge=False)
    for row in rows:
        grid.add_row(*(Text(_safe(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH, color_system=None)
    with console.capture() as drawn:
        console.print(grid)
    say(*(line.rstrip() for line in drawn.get().splitlines()))


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """A bar on standard error, if that is a terminal. Call what it yields with the share done."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.TextColumn(label), bars.BarColumn(), bars.TimeElapsedColumn())
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=1)
        # A finished task would stop the clock while the work on the last rows goes on.
        yield lambda share: bar.update(task, completed=min(share, 0.99))


@contextmanager
def plain_warnings(write: Callable[[str], None] = note) -> Iterator[None]:
    """Show each distinct warning once, as one line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            # A live feed can bring new warnings for ever.
            if len(shown) > _MOST_REMEMBERED:
                shown.clear()
            shown.add(str(message))
            write(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        yield
