"""Counts of what was skipped, and notes about it at a bounded rate."""

import threading
import time
from collections.abc import Callable

REASONS = ("malformed", "oversized", "late", "unknown", "repeated")
# This many notes may come at once, and after those one every so many seconds.
_BURST, _SECONDS = 20, 10.0


class Tally:
    """Safe to call from any thread."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self.counts = dict.fromkeys(REASONS, 0)
        self._note, self._lock = note, threading.Lock()
        self._allowance, self._then, self._untold = float(_BURST), time.monotonic(), 0

    def tell(self, text: str) -> None:
        """Write a note, unless there have been too many."""
        with self._lock:
            now = time.monotonic()
            self._allowance = min(self._allowance + (now - self._then) / _SECONDS, _BURST)
            self._then = now
            if self._allowance < 1:
                self._untold += 1
                return
            self._allowance -= 1
            more, self._untold = f" ({self._untold:,} more not shown.)" * bool(self._untold), 0
        self._note(text + more)

    def skip(self, reason: str, source: object, fault: str) -> None:
        """Count one of the `REASONS`. A `source` is a line's number, or prints as a phrase."""
        self.counts[reason] += 1
        self.tell(f"Skipped {f'line {source}' if isinstance(source, int) else source}: {fault}.")

    def sum_up(self) -> None:
        """Write the totals, if anything was skipped."""
        if told := [f"{count:,} {reason}" for reason, count in self.counts.items() if count]:
            self._note(f"Skipped in all: {', '.join(told)}.")
