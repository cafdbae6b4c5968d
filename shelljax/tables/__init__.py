"""Reading the tables that users bring, and writing the ones they get back."""

from shelljax.tables.cells.modes import Modes
from shelljax.tables.cells.times import parse_time
from shelljax.tables.chunk import Chunk
from shelljax.tables.feeds.lines import LineParser
from shelljax.tables.files.table import Table, open_table
from shelljax.tables.options import MAX_LINE_BYTES, ReadOptions
from shelljax.tables.writer import TableWriter, terminal_text

__all__ = [
    "MAX_LINE_BYTES",
    "Chunk",
    "LineParser",
    "Modes",
    "ReadOptions",
    "Table",
    "TableWriter",
    "open_table",
    "parse_time",
    "terminal_text",
]
