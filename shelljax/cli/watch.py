"""`shelljax watch`."""

import json
import math
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import flags, info, terminal
from shelljax.cli import reading as files
from shelljax.errors import DataWarning, InputError

if TYPE_CHECKING:
    from shelljax.cli.rows import Judge, Judged

# Batches up to this size use only the two short compiled programs, which `_warm` prepares.
_BATCH_ROWS = 256


def watch(
    model: flags.ModelPath,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Resume from this file, and save to it.")
    ] = None,
    events: Annotated[
        bool, typer.Option("--events", help="Write events as they open and close, not rows.")
    ] = False,
    save_every: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time between saves of the state.")
    ] = 10.0,
    *,
    reading: dict[str, Any],
) -> None:
    """Judge CSV or JSON lines from standard input as they come, and write JSON lines."""
    from shelljax.cli import checkpoint, feed, replay, rows
    from shelljax.tables import LineParser, ReadOptions

    if not save_every >= 0:
        raise InputError(f"--save-every takes 0 or more seconds, not {save_every}.")
    with checkpoint.resumed(model, state) as loaded, _stop_requests() as stops:
        judge = rows.Judge(loaded)
        marks = info.as_fleet(loaded)._attached
        parser = LineParser(
            judge.columns, ReadOptions(**files.recall(loaded, reading)), judge.modes
        )
        info.as_fleet(loaded)._as_they_come = True
        seen, resuming = replay.Replay(marks, judge.assets), bool(marks)
        saved_at, unsaved, skipped, failure = time.monotonic(), False, 0, ""

        def save() -> None:
            if state and unsaved:
                marks.update(seen.marks())
                loaded.save(state)

        _warm(rows.Judge(sj.load(model)), events)
        terminal.note(f"Watching standard input{f', resuming {state}' if resuming else ''}.")
        for lines in feed.batches(max(_BATCH_ROWS, len(judge.assets))):
            if lines:
                judge.modes.forget()
                chunk, bad = parser.parse(lines)
                for number, fault in bad:
                    terminal.note(f"Skipped line {number}: {fault}.")
                fresh = seen.fresh(chunk)
                if not skipped and not fresh.all():
                    terminal.note("Skipping rows that the state has already seen.")
                skipped += int((~fresh).sum())
                if fresh.any():
                    if resuming and chunk.time is None:
                        message = "Without a time column, replayed rows are judged again."
                        warnings.warn(message, DataWarning, stacklevel=1)
                    judged = judge(rows.select(chunk, fresh))
                    judge.warn_of_unknown()
                    _emit(_events(judged) if events else judged.frame(numbered=True).to_dicts())
                    unsaved = True
            if stops:
                break
            # The state is never ahead of the output, so a crash can repeat a line but not lose one.
            if unsaved and time.monotonic() - saved_at >= save_every:
                try:
                    save()
                    unsaved, failure = False, ""
                except InputError as error:
                    if failure != (failure := str(error)):
                        terminal.note(f"The state was not saved, and will be tried again. {error}")
                saved_at = time.monotonic()
        save()
        if skipped:
            terminal.note(f"Skipped {skipped:,} rows that had been seen.")


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM, so that a batch is never left half done. A second one kills."""
    received: list[int] = []

    def receive(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    before = {number: signal.signal(number, receive) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _warm(judge: "Judge", events: bool) -> None:
    """Feed made-up faulty rows to a spare model, so that no real row waits for a compilation."""
    import numpy as np
    import polars as pl

    from shelljax.tables import Chunk

    model, assets = judge.model, sorted(judge.assets)
    fit = model.summary() if isinstance(model, sj.Monitor) else model.summary(assets[:1])[assets[0]]
    row = np.full(len(judge.columns), 1e9)
    row[: len(model.conditions)] = fit.centroids[0] if len(fit.centroids) else 0
    for name, labels in fit.modes.items():
        at = model.conditions.index(name)
        row[at] = judge.modes.encode(pl.Series([labels[int(row[at])]]), ())[0]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        for names in (assets[:1], assets[:1] * _BATCH_ROWS, assets):
            asset = np.array(names, object) if isinstance(model, sj.Fleet) else None
            chunk = Chunk(np.tile(row, (len(names), 1)), None, asset, np.arange(len(names)))
            judged = judge(chunk)
            _events(judged) if events else judged.frame(numbered=True)


def _events(judged: "Judged") -> list[dict[str, Any]]:
    """A record for each event that opened in these rows, and one for each that closed."""
    first_rows, records = judged.first_rows(), []
    for event in judged.result.events() if judged.result is not None else ():
        fields = {"id": event.id} | asdict(event)
        del fields["open"]
        if event.start >= first_rows[event.asset]:
            records.append({"event": "opened"} | fields)
        if not event.open:
            records.append({"event": "closed"} | fields)
    return records


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _for_json(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if isinstance(value, datetime) else value


def _emit(records: list[dict[str, Any]]) -> None:
    for record in records:
        # A short write to a pipe is atomic, so a kill does not leave half a line.
        sys.stdout.write(json.dumps(_for_json(record)) + "\n")
        sys.stdout.flush()
