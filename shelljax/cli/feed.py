"""Standard input as batches of whole lines, with no waiting for more."""

import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress

from shelljax.errors import InputError
from shelljax.tables import MAX_LINE_BYTES

_BLOCK_BYTES, _BLOCKS_AHEAD = 1 << 16, 16
_IDLE_SECONDS = 0.1


def batches(most: int) -> Iterator[list[bytes]]:
    """Up to `most` of the lines that have arrived. An idle input gives empty batches."""
    if sys.stdin is None:
        raise InputError("Standard input is closed. Pipe the rows into it.")
    # A thread that is blocked in a buffered read would abort the interpreter's exit.
    source = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
    blocks: queue.Queue[bytes | OSError] = queue.Queue(_BLOCKS_AHEAD)

    def read() -> None:
        try:
            while (block := source.read(_BLOCK_BYTES)) != b"":
                if block is None:  # The pipe is non-blocking, and empty for now.
                    threading.Event().wait(_IDLE_SECONDS / 20)
                else:
                    blocks.put(block)
            blocks.put(b"")
        except OSError as error:
            blocks.put(error)

    threading.Thread(target=read, daemon=True).start()
    partial = b""
    while True:
        block = None
        with suppress(queue.Empty):
            block = blocks.get(timeout=_IDLE_SECONDS)
        if isinstance(block, OSError):
            raise InputError(f"Cannot read standard input: {block.strerror or block}.")
        if block == b"":
            yield [partial] if partial else []
            return
        *lines, partial = (partial + (block or b"")).split(b"\n")
        # Enough of an endless line is kept for the parser to refuse it.
        partial = partial[: MAX_LINE_BYTES + 1]
        for start in range(0, max(len(lines), 1), most):
            yield lines[start : start + most]
