"""`shelljax watch`: its flags, and how its parts are put together."""

import hashlib
import json
import os
import secrets
import signal
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

import shelljax as sj
from shelljax.cli import flags, info, terminal
from shelljax.cli import reading as files
from shelljax.errors import InputError


def _flag(form: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=form, help=text)


def watch(
    model: flags.ModelPath,
    state: Annotated[Path | None, _flag("FILE", "Resume from this file, and save to it.")] = None,
    events: Annotated[
        bool, _flag(None, "Write events as they open and close, not rows.", "--events")
    ] = False,
    save_every: Annotated[float, _flag("SECONDS", "The time between saves of the state.")] = 10.0,
    wait: Annotated[float, _flag("SECONDS", "How long a row waits for its late tags.")] = 5.0,
    silent_after: Annotated[
        float | None, _flag("SECONDS", "When an asset counts as silent; by default after 10 rows.")
    ] = None,
    metrics: Annotated[
        str | None, _flag("[HOST:]PORT", "Serve metrics for Prometheus; by default on 127.0.0.1.")
    ] = None,
    priority: flags.Priority = None,
    *,
    broker: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Score rows or single readings as they come, from standard input or MQTT. Write JSON lines."""
    for flag, seconds in (
        ("save-every", save_every),
        ("wait", wait),
        ("silent-after", silent_after),
    ):
        if seconds is not None and not seconds >= 0:
            raise InputError(f"--{flag} takes 0 or more seconds, not {seconds}.")
    _require("--metrics", metrics, "prometheus_client")
    address, topics, publish = _connection(broker), broker.get("topic", []), broker.get("publish")
    least = flags.least_priority(priority)
    events = events or bool(least and not publish)

    from shelljax.cli import checkpoint, rows, sources, watching
    from shelljax.live import inbox
    from shelljax.live.board import Board
    from shelljax.live.outbox import Outbox
    from shelljax.live.tally import Tally
    from shelljax.tables import MAX_LINE_BYTES, ReadOptions

    with ExitStack() as stack:
        loaded = stack.enter_context(checkpoint.resumed(model, state))
        stops, tally = stack.enter_context(_stop_requests()), Tally(terminal.note)
        stack.enter_context(terminal.plain_warnings(tally.tell))
        fleet, scorer = info.as_fleet(loaded), rows.Scorer(loaded, live=True)
        marks, resuming = fleet._attached, bool(fleet._attached)
        options = ReadOptions(**files.recall(loaded, reading, asset="asset"))
        if state:
            stack.enter_context(inbox.opened(state))
        log = _journal(stack, state if topics else None, marks) if address else None
        source: sources.Source
        if log and topics:
            source = sources.Messages(scorer, options, wait, tally, log)
        else:
            source = sources.Lines(scorer, options, wait, tally)
        left = (
            json.loads(marks["feed.unpublished"].tobytes()) if "feed.unpublished" in marks else []
        )
        outbox = Outbox(publish, left) if publish else None
        board = Board(fleet.assets if loaded is fleet else [None], *fleet._live, silent_after)
        ways = save_every, events, events and silent_after is not None
        running = watching.Watch(scorer, source, board, tally, state, *ways, least, outbox)

        link = None
        if address and log:
            from shelljax.live.broker import Broker
            from shelljax.live.filters import Filters

            session = _session(loaded, state if topics else None, broker)
            notes = loaded.metadata.get(checkpoint.KEY, {}) if topics else {}
            filters = Filters(topics, notes.get("topics", []))
            notes["topics"] = [*filters.wanted, *filters.stale]
            link = Broker(address, *session, filters, log, outbox, MAX_LINE_BYTES, tally.tell)
            running.broker = link
        if metrics:
            from shelljax.live.metrics import served

            url = stack.enter_context(served(metrics, board, tally, running.totals))
            terminal.note(f"Metrics at {url}")
        if link and log:
            if isinstance(source, sources.Messages):
                # The journal belongs to a state, which must be there before anything is in it.
                running.save()
                source.attach(link, outbox)
            link.start(wait)
            stack.callback(link.stop)

        watching.warm(
            rows.Scorer(sj.load(state if resuming and state else model)), events or bool(publish)
        )
        if link:
            link.settled.wait(10)
            if link.failure:
                raise link.failure
        where = f"{', '.join(topics)} at {address}" if topics else "standard input"
        terminal.note(f"Watching {where}{f', resuming {state}' if resuming else ''}.")
        running.run(stops)
        if link:
            link.stop()
            # An old filter is remembered until the broker has let go of it.
            if notes["topics"] != (now := [*filters.wanted, *filters.stale]):
                notes["topics"], source.changed = now, True
        if source.changed or (outbox is not None and state):
            running.save()
        if outbox and not state and (lost := len(outbox.events())):
            terminal.note(f"{lost:,} events were not published. With --state they would be kept.")
        source.sum_up()
        tally.sum_up()


def _require(flag: str, given: object, module: str) -> None:
    if given and not find_spec(module):
        raise InputError(
            f"{flag} needs the extra shelljax[live]. Install it from a clone with: pip install "
            "'.[live]', or add its parts: pip install paho-mqtt prometheus-client protobuf"
        )


def _connection(given: dict[str, Any]) -> Any:
    """The broker's address, if the flags name one."""
    from shelljax.live import address

    if "mqtt" not in given:
        for name in given:
            raise InputError(f"--{name.replace('_', '-')} needs --mqtt URL.")
        return None
    _require("--mqtt", True, "paho")
    if not given.keys() & {"topic", "publish"}:
        raise InputError("--mqtt needs a --topic to subscribe to, or a topic to --publish to.")
    for topic in given.get("topic", []):
        address.check_topic("--topic", topic, wildcards=True)
    if "publish" in given:
        address.check_topic("--publish", given["publish"], wildcards=False)
    tls = given.get("ca_file"), given.get("cert_file"), given.get("insecure", False)
    return address.parse(given["mqtt"], given.get("password_file"), *tls)


def _journal(stack: ExitStack, state: Path | None, marks: dict[str, Any]) -> Any:
    """The state's journal, or without a state a passing one."""
    from shelljax.live.journal import Journal

    if state is None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="shelljax-")))
    else:
        folder = Path(f"{os.path.realpath(state)}.journal")
    known = state is not None and "feed.journal" in marks
    log = Journal(folder, marks["feed.journal"].tolist() if known else (0, 0), state)
    stack.callback(log.close)
    if known and log.missing:
        terminal.note(
            f"The journal {folder} is gone, or a part of it. Any messages that it took in after "
            "the state's last save are lost."
        )
    elif not known and log.size:
        terminal.note(
            f"The journal {folder} has outlived its state. Its messages are scored now, and some "
            "of their lines may come a second time."
        )
    return log


def _session(model: Any, state: Path | None, flags: dict[str, Any]) -> tuple[str, bool]:
    """The client's id, and whether its session lasts.

    A state remembers the id, and a new state in the same place gets the same. Even a passing id
    lasts over reconnections, so that the will of an old connection cannot outlive a new one.
    """
    from shelljax.cli import checkpoint

    # Every broker must take 23 letters and digits.
    given, subscribes = flags.get("client_id"), "topic" in flags
    if state is None:
        if subscribes:
            terminal.note("Without --state, messages that come while the watch is down are lost.")
        return given or "shelljax" + secrets.token_hex(8)[:15], bool(given and subscribes)
    place = os.fsencode(f"{socket.gethostname()} {os.path.realpath(state)}")
    notes, made = (
        model.metadata[checkpoint.KEY],
        "shelljax" + hashlib.sha256(place).hexdigest()[:15],
    )
    notes["client_id"] = given or notes.get("client_id", made)
    return str(notes["client_id"]), True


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
