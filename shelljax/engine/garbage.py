"""Python's garbage collector, which gains nothing while many lasting objects are made."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the collector, and leave it as it was."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """`uncollected`, after which all objects count as old, and so are spared two searches."""
    with uncollected():
        yield
        # Unfreezing would also release what the user's program has frozen.
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
