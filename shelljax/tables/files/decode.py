"""From a file's bytes to blocks of whole UTF-8 lines."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from charset_normalizer import from_bytes

from shelljax.errors import InputError
from shelljax.tables.options import MAX_LINE_BYTES

BLOCK_BYTES = 4 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A file that is plain ASCII for a million lines may still turn out to be Windows-1252.
LENIENT = "shelljax-cp1252"
codecs.register_error(LENIENT, _as_windows)


@contextmanager
def opened(path: Path) -> Iterator[tuple[io.BufferedIOBase, io.BufferedReader]]:
    """A file's content, unzipped if it is gzipped, and the file itself."""
    try:
        with path.open("rb") as raw:
            yield (gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw), raw
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError("The gzip data is damaged or cut short. Copy the file again.") from error


def guess_encoding(head: bytes) -> str:
    """The encoding of a file that starts with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.rstrip(b"\0"))) > len(head) / 50:
        raise InputError("This is not a table. Save it as CSV, Parquet or xlsx.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        text = head.decode(errors="replace")
        if len(re.findall("[^\x00-\x7f\ufffd]", text)) >= text.count("\ufffd"):
            return "utf-8"  # with a stray byte
        # Western text has an accent here and there. Whole words of them are another script,
        # and a few column names are too little to tell which.
        if re.search(rb"[\x80-\xff]{4}", head):
            lines = [line for line in head.splitlines() if not line.isascii()]
            best = from_bytes(b"\n".join(lines[:100])).best()
            hint = f" (perhaps {best.encoding})" if best else ""
            raise InputError(
                f"The text is neither Unicode nor Windows-1252. Give its --encoding{hint}."
            ) from None
        return "cp1252"
    return "utf-8"


def blocks(path: Path, encoding: str, guessed: bool) -> Iterator[tuple[bytes, float]]:
    """Blocks of UTF-8 lines that end in a line feed, each with the share of the file read."""
    size = max(path.stat().st_size, 1)
    errors = LENIENT if guessed and encoding in ("utf-8", "cp1252") else "strict"
    with opened(path) as (content, raw):
        stream = io.TextIOWrapper(content, encoding, errors)  # type: ignore[type-var]
        try:
            while text := stream.read(BLOCK_BYTES):
                text += stream.readline(MAX_LINE_BYTES + 1)
                text += _rest_of_quote(text, stream)
                block = text.replace("\ufeff", "").encode().rstrip(b"\0\x1a")
                _check_lines(block)
                yield block if block.endswith(b"\n") else block + b"\n", raw.tell() / size
        except UnicodeError as error:
            raise InputError(f"The text is not {encoding}. Give its --encoding.") from error


def _rest_of_quote(text: str, stream: io.TextIOBase) -> str:
    """The further lines that a quoted cell left open at the end of `text` runs over."""
    rest = ""
    if '"' in text and text.count('"') % 2:
        for _ in range(100):
            rest += (line := stream.readline(MAX_LINE_BYTES + 1))
            if line.count('"') % 2 or len(line) > MAX_LINE_BYTES:
                break
    return rest


def _check_lines(block: bytes) -> None:
    start = 0
    while len(block) - start > MAX_LINE_BYTES:
        start = block.rfind(b"\n", start, start + MAX_LINE_BYTES + 1) + 1
        if not start:
            raise InputError(
                f"A line is longer than the limit of {MAX_LINE_BYTES:,} bytes. "
                "Save the table with one row per line."
            )
