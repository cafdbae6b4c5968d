"""Where a watch's rows come from: standard input, or a broker's messages."""

import json
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

import shelljax as sj
from shelljax.cli import feed, info, reading, replay, rows, terminal
from shelljax.errors import quoted, warn
from shelljax.live import journal
from shelljax.live.outbox import Outbox
from shelljax.live.tally import Tally
from shelljax.store.migrations import as_array
from shelljax.tables import Chunk, LineParser, ReadOptions
from shelljax.tables.feeds import assembly
from shelljax.tables.feeds.assembly import Assembler
from shelljax.tables.feeds.line_records import TOO_LONG
from shelljax.tables.feeds.messages import Decoder
from shelljax.tables.feeds.readings import Cells, Reader

if TYPE_CHECKING:
    from shelljax.live.broker import Broker

# Batches up to this size use only the two short compiled programs, which are prepared at the start.
BATCH_ROWS = 256
# Each turn has a fixed cost, which this many readings make small.
_BATCH_READINGS = 50_000
# Messages are gathered for at least this many seconds, and for several times what scoring took.
_GATHER, _SHARE_SCORING = 0.1, 0.25
# After this many skips, or seconds, with nothing to show for them, a feed is probably misread.
_IN_VAIN = 10


def note_assets(fleet: sj.Fleet) -> None:
    """Note whose a state's waiting readings are, before the fleet's assets can change."""
    if "long.latest" in fleet._attached:
        fleet._attached.setdefault("feed.assets", as_array(fleet.assets))


def _renumber(marks: dict[str, np.ndarray], assets: Sequence[str], tags: int) -> None:
    """Bring what a state holds by each asset's number in line with the assets that it now has."""
    if "feed.assets" not in marks:
        return
    before = {name: at for at, name in enumerate(json.loads(marks["feed.assets"].tobytes()))}
    if [*before] != [*assets]:
        places = np.array([before.get(name, -1) for name in assets])
        marks |= assembly.renumbered(marks, places, tags)
        if "messages.rounds" in marks:
            now = {int(old): new for new, old in enumerate(places)}
            rounds = json.loads(marks["messages.rounds"].tobytes())
            marks["messages.rounds"] = as_array([(now[a], *r) for a, *r in rounds if a in now])
        marks["feed.assets"] = as_array(assets)


class Source:
    """What both kinds share. Iterating gives rows, or None whenever there are none to give."""

    # How many seconds ago the messages that are being scored came, where that is known.
    backlog = math.nan

    def __init__(
        self, scorer: rows.Scorer, options: ReadOptions, wait: float, tally: Tally, *, replays: bool
    ) -> None:
        fleet = info.as_fleet(scorer.model)
        self._scorer, self._tally, marks = scorer, tally, fleet._attached
        notes = scorer.model.metadata.get(reading.KEY, {})
        tags, units = (
            [*scorer.columns, *notes.get(reading.OTHER_TAGS, [])],
            notes.get(reading.UNITS),
        )
        assets = fleet.assets if isinstance(scorer.model, sj.Fleet) else [""]
        self._reader = Reader(tags, assets, options, scorer.modes, units)
        pace = fleet._live.stream.last_time, fleet._live.fitted.models.clock.interval
        self._rows = Assembler(self._reader, len(scorer.columns), wait, *pace)
        _renumber(marks, fleet.assets, len(self._reader.tags))
        self._rows.resume(marks, replays=replays)
        self.clock = float(marks["feed.clock"][0]) if "feed.clock" in marks else 0.0
        if "feed.modes" in marks:
            scorer.modes.recall(json.loads(marks["feed.modes"].tobytes()))
        self._long = "long.latest" in marks
        self.changed = False
        # What the feed began with, until some of it has been of use.
        self._sample: str | None = ""

    def _doubt(self, *, ended: bool = False) -> None:
        """Say once, and plainly, that nothing in the feed can be used."""
        skipped = sum(
            self._tally.counts[reason] for reason in ("malformed", "unknown", "oversized")
        )
        if (
            self._sample
            and skipped
            and (ended or skipped >= _IN_VAIN or self.clock > self._patience)
        ):
            options, tags = self._reader.options, quoted(self._scorer.columns)
            whose = f", and an asset such as {self._reader.assets[0][:80]!r}" * bool(options.asset)
            terminal.note(
                f"Nothing in this feed could be used so far. It sent {self._sample}. The model "
                f"expects values of {tags}{whose}, named in a row, a reading or a topic."
            )
            self._sample = None

    def _heard(self, sample: bytes, topic: str | None = None) -> None:
        if self._sample == "" and sample.strip():
            where = "" if topic is None else f" on {topic[:120]!r}"
            self._sample = f"{sample[:200].decode(errors='replace')!r}{where}"
            self._patience = self.clock + _IN_VAIN

    def __iter__(self) -> Iterator[Chunk | None]:
        raise NotImplementedError

    def _assembled(self, cells: list[Cells], decimal: str = ".") -> Chunk | None:
        if cells:
            self._long = self.changed = True
            self._forget_modes()
            readings = self._reader.read(cells, decimal, self._tally.skip)
            self._rows.add(readings, self.clock, self._tally.skip)
            self._sample = None if len(readings.tag) else self._sample
        self._doubt()
        return self._rows.ready(self.clock)

    def _forget_modes(self) -> None:
        if self._reader.worded:
            self._scorer.modes.forget(self._rows.held()[:, self._reader.worded])

    def rest(self) -> Chunk | None:
        """The rows that still wait for tags."""
        return self._rows.ready(np.inf)

    def marks(self) -> dict[str, np.ndarray]:
        """What a state must hold for the feed to go on."""
        own = {
            "feed.clock": np.array([self.clock]),
            "feed.assets": as_array(info.as_fleet(self._scorer.model).assets),
            "feed.modes": as_array(self._scorer.modes.labels),
        }
        return own | self._rows.marks() if self._long else {}

    def saved(self) -> None:
        """A state now holds all that has been given."""

    def sum_up(self) -> None:
        """Write the last notes."""
        self._doubt(ended=True)


class Lines(Source):
    """Standard input."""

    def __init__(
        self, scorer: rows.Scorer, options: ReadOptions, wait: float, tally: Tally
    ) -> None:
        super().__init__(scorer, options, wait, tally, replays=True)
        marks = info.as_fleet(scorer.model)._attached
        self._parser = LineParser(scorer.columns, options, scorer.modes, self._reader)
        self._seen, self._resuming = replay.Replay(marks, scorer.assets), bool(marks)
        self._repeats = 0

    def __iter__(self) -> Iterator[Chunk | None]:
        parser, before = self._parser, time.monotonic()
        most = max(BATCH_ROWS, len(self._scorer.assets))
        for lines in feed.batches(lambda: _BATCH_READINGS if parser.is_long else most):
            # Time spent scoring is not time in which a tag could have been read.
            self.clock += time.monotonic() - before
            if lines and not parser.is_long:
                self._forget_modes()
            self._heard(b"\n".join(lines[:2]))
            chunk, bad = parser.parse(lines) if lines else (None, [])
            for number, fault in bad:
                self._tally.skip("oversized" if fault == TOO_LONG else "malformed", number, fault)
            if chunk is not None and len(chunk.row):
                yield self._fresh(chunk)
            else:
                yield self._assembled(parser.readings(), parser.decimal)
            before = time.monotonic()
        yield self.rest()

    def _fresh(self, chunk: Chunk) -> Chunk | None:
        fresh = self._seen.fresh(chunk)
        if not self._repeats and not fresh.all():
            terminal.note("Skipping rows that the state has already seen.")
        self._repeats += int((~fresh).sum())
        if self._resuming and chunk.time is None:
            warn("Without a time column, replayed rows are scored again.")
        if chunk.asset is not None:
            self._tally.counts["unknown"] += sum(a not in self._scorer.assets for a in chunk.asset)
        if chunk.asset is None or not self._scorer.assets.isdisjoint(chunk.asset):
            self._sample = None
        self._doubt()
        return rows.select(chunk, fresh) if fresh.any() else None

    def marks(self) -> dict[str, np.ndarray]:
        return super().marks() | self._seen.marks()

    def sum_up(self) -> None:
        super().sum_up()
        for count, noun in ((self._repeats, "rows"), (self._rows.repeats, "readings")):
            if count:
                terminal.note(f"Skipped {count:,} {noun} that had been seen.")


class Messages(Source):
    """A journal that a broker fills."""

    def __init__(
        self,
        scorer: rows.Scorer,
        options: ReadOptions,
        wait: float,
        tally: Tally,
        log: journal.Journal,
    ) -> None:
        if (options.time or "").lower() == "none":
            options = replace(options, time=None)
        super().__init__(scorer, options, wait, tally, replays=False)
        self._journal, self._long, self.backlog = log, True, 0.0
        self._decoder = Decoder(self._reader, wait, info.as_fleet(scorer.model)._attached)

    def attach(self, broker: "Broker", outbox: Outbox | None) -> None:
        """Give it the broker before that starts, whose clock goes on from the journal's."""
        self._broker, self._outbox = broker, outbox
        broker.clock = max(self.clock, self._journal.last_clock())

    def __iter__(self) -> Iterator[Chunk | None]:
        pause = 0.0
        while True:
            time.sleep(pause)
            now, (cells, drained) = self._broker.clock, self._gathered()
            began = time.monotonic()
            if drained:
                self.clock = max(self.clock, now)
            nodes = self._decoder.nodes
            if nodes.known:
                self._rows.hold_values()
                cells += nodes.due(self.clock)
                self._broker.commands.extend(nodes.requests)
                nodes.requests.clear()
            yield self._assembled(cells)
            pause = min(max(_GATHER, (time.monotonic() - began) / _SHARE_SCORING), 1) * drained

    def _gathered(self) -> tuple[list[Cells], bool]:
        """The next messages' readings, and whether they are the last that have come."""
        cells: list[Cells] = []
        skip, decode, count, first = self._tally.skip, self._decoder.decode, 0, None
        before = self._journal.position
        for moment, clock, messages in self._journal.bursts():
            self.changed, self.clock, first = True, max(self.clock, clock), first or clock
            for packet, flags, name, payload in messages:
                topic = name.decode()
                count += 1 + len(payload) // 256
                if self._outbox is not None and self._outbox.owns(topic):
                    continue
                if flags & journal.OVERSIZED:
                    source = f"a message on {topic[:120]!r}"
                    skip("oversized", source, TOO_LONG)
                    continue
                self._heard(payload, topic)
                delivery = packet, bool(flags & journal.AGAIN), bool(flags & journal.RETAINED)
                cells += decode(topic, payload, delivery, (moment, clock), skip)
            # A backlog is taken a second at a time, so that rows wait as they would have live.
            if max(count, len(cells)) >= _BATCH_READINGS or clock - first > 1:
                self.backlog = time.time() - moment / 1e6
                return cells, False
        # Passing the end of a file lets the next save delete it.
        self.changed |= self._journal.position != before
        self.backlog = 0.0
        if self._journal.damaged:
            self._journal.damaged = 0
            self._tally.tell("Part of the journal is damaged, and its messages are lost.")
        return cells, True

    def marks(self) -> dict[str, np.ndarray]:
        position = {"feed.journal": np.array(self._journal.position, np.int64)}
        return super().marks() | self._decoder.marks() | position

    def saved(self) -> None:
        self._journal.trim()
