"""A watch in a process of its own, and a plant's rows as single readings."""

import json
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from urllib.request import ProxyHandler, build_opener

import polars as pl
from prometheus_client.parser import text_string_to_metric_families

from tests.brokers import until


def readings(rows):
    """Long form, in the rows' order."""
    labels = [name for name in ("stamp", "unit") if name in rows.columns]
    long = rows.with_row_index().unpivot(index=["index", *labels], variable_name="tag")
    long = long.sort("index", maintain_order=True).drop("index")
    return long.rename({"stamp": "time", "unit": "asset"}, strict=False)


def evenly(rows):
    """The rows with times that never repeat, as a broker's feed needs."""
    place = pl.int_range(pl.len())
    place = place.over("unit") if "unit" in rows.columns else place
    return rows.with_columns(stamp=pl.col("stamp").first() + pl.duration(minutes=10 * place))


def essence(events):
    """What is final in each line of an event, once."""
    closed = ("end", "peak", "alarms", "kind", "end_time")
    return {
        (e["event"], e["id"], e["start_time"], *(e[k] for k in closed if e["event"] == "closed"))
        for e in events
    }


class Watching:
    def __init__(self, child):
        self.child, self.out, self.err = child, [], []
        self.threads = [
            threading.Thread(target=lambda s=stream, k=kept: [k.append(line) for line in s])
            for stream, kept in ((child.stdout, self.out), (child.stderr, self.err))
        ]
        for thread in self.threads:
            thread.start()

    def said(self, text):
        def found():
            lines = [line for line in self.err if text in line]
            assert lines or self.threads[1].is_alive(), self.err
            return lines

        return until(found)[0]

    def records(self):
        return [json.loads(line) for line in list(self.out)]

    def send(self, text):
        self.child.stdin.write(text)
        self.child.stdin.flush()

    def page(self):
        url = re.search(r"http://127\.0\.0\.1:\d+/metrics", self.said("Metrics at"))[0]
        with build_opener(ProxyHandler({})).open(url) as answer:
            return answer.read().decode()

    def metric(self, name, **labels):
        samples = (s for one in text_string_to_metric_families(self.page()) for s in one.samples)
        return next(
            (s.value for s in samples if (s.name, s.labels) == (f"shelljax_{name}", labels)), None
        )


@contextmanager
def watching(*words):
    """It is killed at the end."""
    command = [sys.executable, "-m", "shelljax", "watch", *map(str, words)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as child:
        watch = Watching(child)
        try:
            watch.said("Watching")
            yield watch
        finally:
            child.kill()
            for thread in watch.threads:
                thread.join()
