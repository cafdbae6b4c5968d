"""`watch` on single readings of 1,000 assets with 20 tags: `python -m bench.live`.

A rate runs from the first reading sent to the last row answered, in a process that is warm. The
broker's messages wait in its queue beforehand, so that no sender competes for the cores.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
from paho.mqtt import client as mqtt

import shelljax as sj
from bench.cases import machine
from bench.harness import header, line
from tests.brokers import Server, client, send, until

ASSETS, TAGS, HISTORY = 1000, 20, 512


def plant(folder, ticks):
    """A saved fleet, and its next readings."""
    x, y = machine(8, HISTORY + ticks, TAGS - 2, 2)
    times = np.datetime64("2024-01-01T00:00", "us") + np.arange(HISTORY + ticks) * 600_000_000
    own, names = np.arange(ASSETS) % 8, [f"unit{at}" for at in range(ASSETS)]
    fleet = sj.Fleet().fit(x[own, :HISTORY], y[own, :HISTORY], assets=names, time=times[:HISTORY])
    fleet.save(folder / "fleet.shell")
    values = np.concatenate([x, y], axis=2)[own, HISTORY:].swapaxes(0, 1)
    return pl.DataFrame(
        {
            "time": np.repeat(times[HISTORY:], ASSETS * TAGS),
            "asset": np.tile(np.repeat(names, TAGS), ticks),
            "tag": np.tile([*fleet.conditions, *fleet.channels], ticks * ASSETS),
            "value": values.ravel(),
        }
    )


@contextmanager
def watch(folder, *words):
    command = [sys.executable, "-m", "shelljax", "watch", folder / "fleet.shell", *words]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes) as child:
        try:
            if not any(said.startswith(b"Watching") for said in child.stderr):
                raise SystemExit("watch did not start.")
            yield child
        finally:
            child.send_signal(signal.SIGTERM)
            child.stdout.read()


def answered(child, readings):
    """The time at which the rows of these readings have all come."""
    for _ in range(len(readings) // TAGS):
        if not child.stdout.readline():
            raise SystemExit("watch ended early.")
    return time.perf_counter()


def on_standard_input(folder, readings, text):
    with (
        tempfile.TemporaryDirectory() as own,
        watch(folder, "--state", Path(own, "state")) as child,
    ):
        start, data = time.perf_counter(), text.encode()
        threading.Thread(target=lambda: (child.stdin.write(data), child.stdin.flush())).start()
        return len(readings) / (answered(child, readings) - start)


def queue_up(server, session, readings):
    with client(server, "plant/#", session):
        pass
    texts = readings.write_ndjson().splitlines()
    with client(server) as sender:
        for start in range(0, len(texts), 10_000):
            send(sender, [("plant/readings", text) for text in texts[start : start + 10_000]])


def bare_subscriber(server, readings):
    queue_up(server, "bare", readings)
    one, count = (
        mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "bare", False),
        iter(range(len(readings) - 1)),
    )
    one.on_message = lambda *_: next(count, None) is None and one.disconnect()
    start = time.perf_counter()
    one.connect("127.0.0.1", server.port)
    one.loop_forever()
    return len(readings) / (time.perf_counter() - start)


def through_broker(server, folder, readings):
    """The broker is held back until the watch is warm."""
    queue_up(server, "watch", readings)
    server.__exit__()
    words = "--mqtt", server.url, "--topic", "plant/#", "--client-id", "watch"
    with (
        tempfile.TemporaryDirectory() as own,
        watch(folder, *words, "--state", Path(own, "state")) as child,
    ):
        server.__enter__()
        until(lambda: child.stderr.readline().startswith(b"Connected"))
        start = time.perf_counter()
        return len(readings) / (answered(child, readings) - start)


def main(folder, ticks):
    readings = plant(folder, ticks)
    header("Feed", "Readings a second", "A bare paho subscriber", "Share")
    for name, text in (("CSV", readings.write_csv()), ("JSON lines", readings.write_ndjson())):
        line(f"Standard input, {name}", f"{on_standard_input(folder, readings, text):,.0f}", "", "")
    some = readings[: 10 * ASSETS * TAGS]
    for in_flight in (20, 1000):
        settings, rates = ("allow_anonymous true", f"max_inflight_messages {in_flight}"), []
        for way in (lambda s: through_broker(s, folder, some), lambda s: bare_subscriber(s, some)):
            with (
                tempfile.TemporaryDirectory() as own,
                Server("mosquitto", Path(own), settings) as server,
            ):
                rates.append(way(server))
        cells = *(f"{rate:,.0f}" for rate in rates), f"{rates[0] / rates[1]:.2f}"
        line(f"Mosquitto, {in_flight:,} in flight", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=60)
    warnings.simplefilter("ignore", sj.DataWarning)
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), parser.parse_args().ticks)
