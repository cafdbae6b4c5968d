"""The `shelljax` command.

JAX, polars and NumPy are imported only once a command runs, so that `--help` is quick.
"""

import atexit
import gc
import io
import os
import sys

from shelljax.cli.app import app

__all__ = ["app", "main"]


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name must not end a finished job on a terminal that cannot spell it.
        sys.stdout.reconfigure(errors="backslashreplace")
    # JAX would take three quarters of a GPU's memory at once, and a watch holds it for months.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Importing and tracing make millions of lasting objects, which need not be searched so often.
    gc.set_threshold(100_000)
    # Nor need they be taken apart one by one when the process ends.
    atexit.register(gc.freeze)
    app(prog_name="shelljax")
