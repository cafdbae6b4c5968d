"""Standard input as batches of whole lines, with no waiting for more."""

import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress

from shelljax.errors import InputError
from shelljax.tables import MAX_LINE_BYTES

_BLOCK_BYTES, _BLOCKS_AHEAD = 1 << 16, 32
_IDLE_SECONDS = 0.1


def batches(most: Callable[[], int]) -> Iterator[list[bytes]]:
    """Up to `most()` of the lines that have arrived. An idle input gives empty batches."""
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
    partial, ended, after_cr = b"", False, False
    while not ended:
        come: list[bytes | OSError] = []
        with suppress(queue.Empty):
            come.append(blocks.get(timeout=_IDLE_SECONDS))
            while len(come) < _BLOCKS_AHEAD:
                come.append(blocks.get_nowait())
        if data := b"".join(block for block in come if isinstance(block, bytes)):
            # A line may end in CR, LF or both, and the two may come apart.
            data, after_cr = data.removeprefix(b"\n" * after_cr), data.endswith(b"\r")
        *lines, partial = (partial + data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")).split(
            b"\n"
        )
        # Enough of an endless line is kept for the parser to refuse it.
        partial, ended, start = partial[: MAX_LINE_BYTES + 1], b"" in come, 0
        lines += [partial] if ended and partial else []
        while not start or start < len(lines):
            yield lines[start : (start := start + most())]
        for error in (one for one in come if isinstance(one, OSError)):
            raise InputError(f"Cannot read standard input: {error.strerror or error}.")
