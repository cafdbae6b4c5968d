"""A watch's figures, for Prometheus."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from shelljax.errors import InputError
from shelljax.live.board import Board
from shelljax.live.tally import Tally
from shelljax.model.monitor import Status


@dataclass(eq=False)
class _Figures(Collector):
    board: Board
    tally: Tally
    totals: Callable[[], dict[str, float]]

    def collect(self) -> Iterator[Metric]:
        totals, standing = self.totals(), self.board.standing
        yield CounterMetricFamily("shelljax_rows", "Rows scored.", totals["rows"])
        skipped = CounterMetricFamily(
            "shelljax_skipped_messages", "Lines or messages skipped.", labels=["reason"]
        )
        for reason, count in self.tally.counts.items():
            skipped.add_metric([reason], count)
        yield skipped
        for name, text in (
            ("lag_seconds", "How old the newest row was when it was scored."),
            ("backlog_seconds", "How long ago the messages that are being scored came."),
            ("loop_age_seconds", "How long ago the watch last turned to its feed."),
            ("unsaved_seconds", "How long the oldest change has waited to be saved."),
            ("last_save_timestamp_seconds", "When the state was last saved."),
            ("broker_connected", "1 while the broker is connected."),
        ):
            if not math.isnan(totals[name]):
                yield GaugeMetricFamily(f"shelljax_{name}", text, totals[name])
        for name, text, values in (
            (
                "score",
                "The last row's score, in standard deviations of a healthy distance.",
                standing.score,
            ),
            ("alarm", "1 if the last row was in alarm.", standing.status == Status.ALARM),
            (
                "priority",
                "The last row's priority: 0 none, 1 advisory, 2 warning, 3 critical.",
                standing.priority,
            ),
            ("open_events", "Events that are open.", standing.open_events),
            ("silent", "1 if the asset has gone silent.", standing.silent),
            ("stale", "1 if the model no longer describes the recent rows.", standing.stale),
            ("last_row_timestamp_seconds", "The last row's own time.", standing.last_time),
        ):
            family = GaugeMetricFamily(f"shelljax_{name}", text, labels=["asset"])
            for asset, value in zip(self.board.names, values.tolist(), strict=True):
                if not math.isnan(value):
                    family.add_metric([(asset or "").encode(errors="replace").decode()], value)
            yield family


@contextmanager
def served(
    where: str, board: Board, tally: Tally, totals: Callable[[], dict[str, float]]
) -> Iterator[str]:
    """Serve at `[HOST:]PORT`, and give the URL."""
    host, _, port = where.rpartition(":")
    if not (port.isascii() and port.isdecimal()) or int(port[:6]) > 65_535:
        raise InputError(f"Write --metrics as PORT or HOST:PORT, not {where!r}.")
    host, registry = host or "127.0.0.1", CollectorRegistry()
    registry.register(_Figures(board, tally, totals))
    try:
        server, _ = start_http_server(int(port), host.strip("[]"), registry)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot serve --metrics at {host}:{port}: {cause}.") from None
    try:
        yield f"http://{host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
