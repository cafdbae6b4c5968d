"""A running watch: score what a source gives, tell of it, take answers, and save."""

import json
import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

import shelljax as sj
from shelljax.cli import answers, info, terminal, versions
from shelljax.cli.rows import Scored, Scorer, select
from shelljax.cli.sources import BATCH_ROWS, Source
from shelljax.errors import DataWarning, InputError, quoted
from shelljax.live import inbox
from shelljax.live.board import Board
from shelljax.live.outbox import Outbox
from shelljax.live.tally import Tally
from shelljax.report.ranking import at_least
from shelljax.store.migrations import as_array
from shelljax.tables import Chunk

if TYPE_CHECKING:
    from shelljax.live.broker import Broker

# The assets that an event's line names, of those that share it.
_MOST_SHARERS = 50
# With this many events unpublished, no more rows are scored until the broker takes some.
_MOST_UNPUBLISHED = 100_000
_ENCODER = json.JSONEncoder(default=datetime.isoformat)


@dataclass
class Watch:
    """`events` writes events in place of rows, and `silences` those too. `least` filters them."""

    scorer: Scorer
    source: Source
    board: Board
    tally: Tally
    state: Path | None
    save_every: float
    events: bool
    silences: bool
    least: str | None = None
    outbox: Outbox | None = None
    broker: "Broker | None" = None
    rows: int = 0
    lag: float = math.nan
    saved_at: float = math.nan
    # On the monotonic clock: the loop's last turn, and the first change that is not saved.
    turned: float = field(default_factory=time.monotonic)
    unsaved_since: float = math.nan

    def run(self, stops: Sequence[int]) -> None:
        """Until the source ends, or there is something in `stops`."""
        tried, failure = time.monotonic(), ""
        for chunk in self.source:
            self._take(chunk)
            self._report()
            self.turned = time.monotonic()
            if self.source.changed and math.isnan(self.unsaved_since):
                self.unsaved_since = self.turned
            while self._held_up() and not stops:
                time.sleep(0.1)
            if stops:
                break
            if self.state:
                inbox.answer(self.state, self._answer)
            # The state is never ahead of the output, so a crash can repeat a line but not lose one.
            if self.source.changed and time.monotonic() - tried >= self.save_every:
                try:
                    self.save()
                    failure = ""
                except InputError as error:
                    if failure != (failure := str(error)):
                        terminal.note(f"The state was not saved, and will be tried again. {error}")
                tried = time.monotonic()
        if not self.state:
            self._take(self.source.rest())
            self._report()

    def _held_up(self) -> bool:
        if self.broker and self.broker.failure:
            raise self.broker.failure
        return self.outbox is not None and len(self.outbox) > _MOST_UNPUBLISHED

    def totals(self) -> dict[str, float]:
        """The metrics that are not by asset, NaN where there is none."""
        now = time.monotonic()
        unsaved = 0 if math.isnan(self.unsaved_since) else now - self.unsaved_since
        return {
            "rows": self.rows,
            "loop_age_seconds": now - self.turned,
            "backlog_seconds": self.source.backlog,
            "unsaved_seconds": unsaved if self.state else math.nan,
            "lag_seconds": self.lag,
            "last_save_timestamp_seconds": self.saved_at,
            "broker_connected": self.broker.connected if self.broker else math.nan,
        }

    def save(self) -> None:
        """Write the state, with the rows that wait and the events that are not yet published."""
        if self.state:
            marks = info.as_fleet(self.scorer.model)._attached
            marks.update(self.source.marks())
            if self.outbox is not None:
                marks["feed.unpublished"] = as_array(self.outbox.events())
            self.scorer.model.save(self.state)
            self.saved_at = time.time()
        self.source.saved()
        self.unsaved_since = math.nan
        self.source.changed = False

    def _answer(self, request: dict[str, Any]) -> str:
        if "change" in request and not versions.keeps_assets(self.scorer.model, request):
            raise InputError(
                f"A watch is using {self.state}, and cannot gain or lose assets while it runs. "
                "Stop it, do this, and start it again."
            )
        said = answers.carry_out(self.scorer.model, str(self.state), request)
        self.source.changed = True
        self.board.follow(*info.as_fleet(self.scorer.model)._live)
        terminal.note(said)
        try:
            self.save()
        except InputError as error:
            raise InputError(
                f"The watch has taken the answer, but not saved it yet. {error}"
            ) from None
        return said

    def _take(self, chunk: Chunk | None) -> None:
        if chunk is None:
            return
        for part in _parts(chunk):
            scored = self.scorer(part)
            self.scorer.warn_of_unknown()
            telling = self.events or self.outbox is not None
            told = _lines(_events(scored, self.least)) if telling else []
            terminal.write(told if self.events else _rows(scored))
            for line in told if self.outbox is not None else ():
                self.outbox.event(line)  # type: ignore[union-attr]
            self.rows += sum(map(len, scored.positions.values()))
        if chunk.time is not None and not np.isnat(newest := np.fmax.reduce(chunk.time)):
            self.lag = time.time() - newest.astype("datetime64[us]").astype(np.int64) / 1e6
        self.source.changed = True
        self.board.follow(*info.as_fleet(self.scorer.model)._live)

    def _report(self) -> None:
        """Tell of silences, and publish the statuses that have changed."""
        board = self.board
        for kind, assets in zip(("silent", "heard"), board.silences(), strict=True):
            if not len(assets):
                continue
            names = [board.names[at] for at in assets]
            who = "The feed" if names[0] is None else f"Asset {quoted(map(str, names))}"
            quiet = f"has gone silent: no row for over {board.patience[assets].min():,.0f} s"
            self.tally.tell(f"{who} {quiet if kind == 'silent' else 'is heard again'}.")
            if self.silences:
                terminal.write(_lines([{"event": kind, "asset": name} for name in names]))
        for asset, reason in board.gone_stale():
            self.tally.tell(info.stale_line(asset, reason))
        for asset, status in board.changes() if self.outbox is not None else ():
            self.outbox.status(asset, status)  # type: ignore[union-attr]


def _parts(chunk: Chunk) -> list[Chunk]:
    """Runs of rows that need no program but those that `warm` prepares."""
    places = np.arange(len(chunk.row))
    if len(places) <= BATCH_ROWS:
        return [chunk]
    # A few rows each of many assets go fastest as runs in which no asset comes twice.
    starts, seen = [], set()  # type: ignore[var-annotated]
    for at, name in enumerate(() if chunk.asset is None else chunk.asset.tolist()):
        if name in seen:
            starts.append(at)
            seen = set()
        seen.add(name)
    if chunk.asset is None or (len(starts) + 1) * BATCH_ROWS > 2 * len(places):
        starts = list(range(BATCH_ROWS, len(places), BATCH_ROWS))
    return [select(chunk, run) for run in np.split(places, starts)]


def warm(scorer: Scorer, events: bool) -> None:
    """Feed made-up faulty rows to a spare model, so that no real row waits for a compilation."""
    model, assets = scorer.model, sorted(scorer.assets)
    fit = model.summary() if isinstance(model, sj.Monitor) else model.summary(assets[:1])[assets[0]]
    row = np.full(len(scorer.columns), 1e9)
    row[: len(model.conditions)] = fit.centroids[0] if len(fit.centroids) else 0
    for name, labels in fit.modes.items():
        at = model.conditions.index(name)
        row[at] = scorer.modes.encode(pl.Series([labels[int(row[at])]]), ())[0]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        for names in (assets[:1], assets[:1] * BATCH_ROWS, assets):
            asset = np.array(names, object) if isinstance(model, sj.Fleet) else None
            chunk = Chunk(np.tile(row, (len(names), 1)), None, asset, np.arange(len(names)))
            scored = scorer(chunk)
            _events(scored) if events else scored.frame(numbered=True)


def _events(scored: Scored, least: str | None = None) -> list[dict[str, Any]]:
    """A record for each event that opened in these rows, and one for each that closed.

    With a `least` priority there is one for each escalation too, and none under that priority.
    """
    first_rows, records = scored.first_rows(), []
    for event in scored.result.events() if scored.result is not None else ():
        first, news = first_rows[event.asset], []
        if event.start >= first:
            news.append(("opened", {"priority": (event._opening or event).priority}))
        news += [
            ("escalated", vars(one)) for one in event.escalations if least and one.row >= first
        ]
        if not event.open:
            news.append(("closed", {"priority": event.priority}))
        records += [
            {"event": kind, "id": event.id} | _record(event) | then
            for kind, then in news
            if at_least(then["priority"], least)
        ]
    return records


def _record(event: sj.Event) -> dict[str, Any]:
    own = {name: value for name, value in asdict(event).items() if name[0] != "_"}
    del own["open"]
    return own | {"shared_by": event.shared_by[:_MOST_SHARERS]}


def _for_json(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {name: _for_json(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_for_json(item) for item in value]
    return value


def _lines(records: list[dict[str, Any]]) -> list[str]:
    return [_ENCODER.encode(_for_json(record)) for record in records]


def _rows(scored: Scored) -> list[str]:
    """As `_lines` would give them, with less to look through."""
    numbers = pl.col(pl.Float32)
    frame = scored.frame(numbered=True).with_columns(pl.when(numbers.is_finite()).then(numbers))
    return [_ENCODER.encode(row) for row in frame.to_dicts()]
