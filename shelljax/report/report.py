"""Gathers results, chunk by chunk, and chooses what to show."""

import os
from collections import Counter
from itertools import compress
from typing import Self

import numpy as np
import plotly.graph_objects as go

from shelljax import _atomic
from shelljax.api.events.records import Event
from shelljax.api.fleet import Fleet
from shelljax.api.monitor import Monitor
from shelljax.api.prepare.frames import Tables
from shelljax.api.result import Result, sibling_rule
from shelljax.errors import InputError
from shelljax.report import closeup, fit, heatmaps, page, rows, triage
from shelljax.report.excerpts import Excerpts
from shelljax.report.logbook import Logbook
from shelljax.report.overview import Overview
from shelljax.report.ranking import at_least, urgency
from shelljax.report.residuals import Residuals
from shelljax.report.timeline import timeline

_MOST_DETAILED, _MOST_MAPPED, _MOST_RANKED, _MOST_OPEN = 4, 40, 500, 100
_CHARTS = ("timeline", "channels", "shell", "clusters")


class Report:
    """A page about the rows that a fitted `Monitor` or `Fleet` scores. Its memory is bounded.

    >>> from shelljax import Monitor, simulate
    >>> run = simulate.machine(2010).with_fault(simulate.Fault(start=2000, size=10, channels=[2]))
    >>> monitor = Monitor().fit(run.conditions[:2000], run.responses[:2000])
    >>> x, y = run.conditions[2000:], run.responses[2000:]
    >>> list(Report(monitor).add(monitor.update(x, y), x, y).figures())
    ['timeline', 'channels', 'shell', 'clusters', 'event 1']
    """

    def __init__(self, model: Monitor | Fleet, title: str = "Condition report") -> None:
        if not isinstance(model, Monitor | Fleet):
            raise InputError(f"A report takes a Monitor or a Fleet, not a {type(model).__name__}.")
        self.title = title
        self._model, self._fleet = model, isinstance(model, Fleet)
        summaries = model.summary() if isinstance(model, Fleet) else {"": model.summary()}
        self._names, self._summaries = list(summaries), list(summaries.values())
        self._index = {name: asset for asset, name in enumerate(summaries)}
        count = len(summaries)
        self._overview = Overview(np.array([fit.reach(one) for one in self._summaries]))
        self._logbook = Logbook(count)
        self._rule = sibling_rule(model._live.fitted) if isinstance(model, Fleet) else None
        self._shown = model.conditions[: rows.SHOWN_CONDITIONS]
        self._excerpts = Excerpts(count, len(model.channels), len(self._shown))
        self._residuals = Residuals(count, len(model.channels))
        self._least: str | None = None
        self._next, self._shift = np.zeros(count, int), np.zeros(count, int)

    def add(self, result: Result, conditions: Tables | None, responses: Tables) -> Self:
        """Take in what `update` or `score` just returned, and the data that it was given."""
        if not isinstance(result, Result) or (result.assets is not None) != self._fleet:
            raise InputError("add takes first what this model's update or score returned.")
        names = result.assets or ("",)
        if strangers := set(names) - self._index.keys():
            raise InputError(
                f"Asset {min(strangers)!r} was not in the fleet when this report began. "
                "Start a new report."
            )
        which = np.array([self._index[name] for name in names])
        first = np.atleast_1d(result.first_row)
        # After `score` or `reset` the stream's count goes back, but the report's goes on.
        shift = np.maximum(self._shift[which], self._next[which] - first)
        flat, lengths = rows.flatten(result, which, first + shift)
        readings = rows.readings(result, conditions, responses, lengths)
        events: dict[str, list[Event]] = {name: [] for name in names}
        for event in result.events():
            if at_least(event.priority, self._least):
                events[event.asset or ""].append(event)

        self._shift[which], self._next[which] = shift, first + shift + lengths
        self._overview.add(flat)
        self._residuals.add(flat, readings)
        for at, own in enumerate(events.values()):
            self._logbook.add(int(which[at]), own, int(first[at]), int(shift[at]))
        self._excerpts.add(flat, readings, self._logbook.drawn())
        return self

    def _ranking(self) -> list[int]:
        """Assets by their worst open event of their own, their worst of all, and highest row."""
        if self._rule:
            self._logbook.share(self._rule)
        now, own, ever = np.zeros((3, len(self._names)))
        for entry in self._logbook.known():
            alone = not entry.event.shared_by
            for weights, counts in ((now, alone and entry.event.open), (own, alone), (ever, True)):
                weights[entry.asset] = max(weights[entry.asset], counts * urgency(entry.event))
        silent = self._overview.origin < 0
        return np.lexsort((-self._overview.worst(), -ever, -own, -now, silent)).tolist()

    def _muted(self, asset: str) -> list[bool]:
        model = self._model
        options = (model if isinstance(model, Fleet) else model._fleet)._options
        return options.muted(model.channels, asset)

    def _key(self, chart: str, asset: int) -> str:
        return f"{chart} {self._names[asset]}" if self._fleet else chart

    def figures(self) -> dict[str, go.Figure]:
        """The page's plotly figures: "timeline", "channels", "shell", "clusters", "event 1"...

        Events are counted from the worst; the legend gives the number in their `id`.
        A fleet has "heat map" too, and the first four end in the asset's name: "shell pump 7".
        """
        overview, model, ranking = self._overview, self._model, self._ranking()
        listed, figures = dict.fromkeys(self._logbook.open() + self._logbook.listed()), {}
        heard = [asset for asset in ranking if overview.origin[asset] >= 0]
        if self._fleet and heard:
            figures["heat map"] = heatmaps.assets(overview, heard[:_MOST_MAPPED], self._names)
        for asset in ranking[:_MOST_DETAILED]:
            summary = self._summaries[asset]
            own = [entry for entry in listed if entry.asset == asset]
            if asset in heard:
                figures[self._key("timeline", asset)] = timeline(overview, asset, own)
            periods = self._residuals.of(asset, overview.timed)
            if len(periods.spans):
                muted = compress(model.channels, self._muted(self._names[asset]))
                figure = heatmaps.channels(periods, model.channels, [*muted], own, overview.timed)
                figures[self._key("channels", asset)] = figure
            if overview.histogram[asset].any():
                figures[self._key("shell", asset)] = fit.shell(summary, overview.histogram[asset])
            if model.conditions and len(summary.populations):
                figures[self._key("clusters", asset)] = fit.clusters(summary, model.conditions)
        for rank, entry in enumerate(self._logbook.drawn(), 1):
            if entry in self._excerpts.kept and entry.event.channels:
                excerpt = self._excerpts.kept[entry]
                figure = closeup.event(entry, excerpt, model.channels, self._shown, overview.timed)
                figures[f"event {rank}"] = figure
        return figures

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the page as one file that needs no network, atomically. More can be added after."""
        overview, logbook, ranking = self._overview, self._logbook, self._ranking()
        figures, worst = self.figures(), overview.worst()
        spans = [overview.spans(asset) for asset in ranking if overview.origin[asset] >= 0]
        ends = np.concatenate([[span.min(), span.max()] for span in spans]) if spans else None
        still_open = logbook.open()
        open_counts = Counter(entry.asset for entry in still_open)
        leading = triage.leading(logbook.known())
        shared = triage.shared(logbook.known(), self._rule) if self._rule else []
        listed = [entry for entry in logbook.listed() if not entry.event.shared_by]
        assets = [
            {
                "name": self._names[asset],
                "rows": overview.counts[asset].sum(),
                "alarms": overview.counts[asset, rows.ALARM],
                "latest": rows.STATUSES[overview.latest[asset]],
                "events": logbook.counts[asset],
                "worst": worst[asset],
                "open": open_counts[asset],
                "entry": leading.get(asset),
                "width": overview.width[asset],
                "summary": self._summaries[asset],
                "keys": {c: self._key(c, asset) for c in _CHARTS},
            }
            for asset in ranking[:_MOST_RANKED]
        ]
        html = page.render(
            "page.html",
            figures,
            title=str(self.title),
            fleet=self._fleet,
            size=len(ranking),
            assets=assets,
            detailed=assets[:_MOST_DETAILED],
            mapped=min(len(spans), _MOST_MAPPED),
            period=None if ends is None else (ends.min().item(), ends.max().item()),
            counts=dict(zip(rows.STATUSES, overview.counts.sum(axis=0).tolist(), strict=True)),
            alarming=int((overview.latest == rows.ALARM).sum()),
            affected=len(logbook.worst),
            events=int(logbook.counts.sum()),
            open_events=len(still_open),
            open_assets=len(open_counts),
            open=[entry for entry in still_open if not entry.event.shared_by][:_MOST_OPEN],
            listed=listed,
            recurrences=triage.recurrences(listed),
            least=self._least,
            shared=shared,
            in_shared=sum(len(one.entries) for one in shared),
            open_shared=sum(bool(entry.event.shared_by) for entry in still_open),
            budget=self._model.options.get("false_events_per_year"),
            muted=self._model.options.get("mute") or (),
            unmapped=len(self._model.channels) - heatmaps.MOST_CHANNELS,
            drawn={
                entry: rank
                for rank, entry in enumerate(logbook.drawn(), 1)
                if f"event {rank}" in figures
            },
        )
        _atomic.write(path, html.encode(errors="replace"))
