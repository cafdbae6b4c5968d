"""Gathers results, chunk by chunk, and chooses what to show."""

import os
from typing import Self

import numpy as np
import plotly.graph_objects as go

from shelljax import _atomic
from shelljax.errors import InputError
from shelljax.fleet import Fleet
from shelljax.monitor import Monitor
from shelljax.prepare.frames import Tables
from shelljax.report import fit, page, rows, streams
from shelljax.report.excerpts import MOST_ROWS, Excerpts
from shelljax.report.logbook import MOST_DRAWN, Logbook
from shelljax.report.overview import Overview
from shelljax.result import Result

_MOST_DETAILED, _MOST_MAPPED, _MOST_RANKED = 4, 40, 500


class Report:
    """A page about the rows that a fitted `Monitor` or `Fleet` judges. Its memory is bounded.

    >>> from shelljax import Monitor, simulate
    >>> run = simulate.machine(2010).with_fault(simulate.Fault(start=2000, size=10, channels=[2]))
    >>> monitor = Monitor().fit(run.conditions[:2000], run.responses[:2000])
    >>> x, y = run.conditions[2000:], run.responses[2000:]
    >>> list(Report(monitor).add(monitor.update(x, y), x, y).figures())
    ['timeline', 'shell', 'clusters', 'event 1']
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
        self._excerpts = Excerpts(count, len(model.conditions), len(model.channels), self._expect)
        self._next, self._shift = np.zeros(count, int), np.zeros(count, int)

    def _expect(self, asset: int, conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # One shape, so one compilation.
        count, model = len(conditions), self._model
        padded = np.pad(conditions, ((0, MOST_ROWS - count), (0, 0)), constant_values=np.nan)
        if isinstance(model, Monitor):
            return model.predict(padded)[0][:count], model.band(padded)[:count]
        named = {self._names[asset]: padded}
        return model.predict(named)[0][0, :count], model.band(named)[0, :count]

    def add(self, result: Result, conditions: Tables | None, responses: Tables) -> Self:
        """Take in what `update` or `score` just returned, and the data that it was given."""
        if not isinstance(result, Result) or (result.assets is not None) != self._fleet:
            raise InputError("add takes first what this model's update or score returned.")
        names, model = result.assets or ("",), self._model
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
        count = len(flat.row)
        data = np.hstack(
            [
                rows.readings(conditions, "conditions", model.conditions, result.assets, count),
                rows.readings(responses, "responses", model.channels, result.assets, count),
            ]
        )

        self._shift[which], self._next[which] = shift, first + shift + lengths
        self._overview.add(flat)
        limits = np.column_stack([result.limit, result.trend_limit])
        members = {name: member for member, name in enumerate(names)}
        for event in result.events():
            at = members[event.asset or ""]
            self._logbook.add(int(which[at]), event, int(first[at]), int(shift[at]), limits[at])
        # An open event may yet become one of the worst, and its chart should show how it began.
        growing = [entry for entry in self._logbook.latest.values() if entry.event.open]
        growing = sorted(growing, key=lambda entry: -entry.severity)[:MOST_DRAWN]
        self._excerpts.add(flat, data, list(dict.fromkeys(self._logbook.drawn() + growing)))
        return self

    def _ranking(self) -> list[int]:
        """Assets by their worst event, then by their highest row. Those with no rows come last."""
        events = np.zeros(len(self._names))
        for asset, entry in self._logbook.worst.items():
            events[asset] = entry.severity
        silent = self._overview.origin < 0
        return np.lexsort((-self._overview.worst(), -events, silent)).tolist()

    def _key(self, chart: str, asset: int) -> str:
        return f"{chart} {self._names[asset]}" if self._fleet else chart

    def figures(self) -> dict[str, go.Figure]:
        """The page's plotly figures: "timeline", "shell", "clusters", "event 1" and so on.

        A fleet has "heat map" too, and the first three end in the asset's name: "shell pump 7".
        """
        overview, model, ranking = self._overview, self._model, self._ranking()
        listed, figures = self._logbook.listed(), {}
        heard = [asset for asset in ranking if overview.origin[asset] >= 0]
        if self._fleet and heard:
            figures["heat map"] = streams.heat_map(overview, heard[:_MOST_MAPPED], self._names)
        for asset in ranking[:_MOST_DETAILED]:
            summary = self._summaries[asset]
            if asset in heard:
                own = [entry for entry in listed if entry.asset == asset]
                figures[self._key("timeline", asset)] = streams.timeline(overview, asset, own)
            if overview.histogram[asset].any():
                figures[self._key("shell", asset)] = fit.shell(summary, overview.histogram[asset])
            if model.conditions and len(summary.populations):
                figures[self._key("clusters", asset)] = fit.clusters(summary, model.conditions)
        for rank, entry in enumerate(self._logbook.drawn(), 1):
            if entry in self._excerpts.kept and entry.event.channels:
                excerpt = self._excerpts.kept[entry]
                figure = streams.event(entry, excerpt, model.channels, overview.timed)
                figures[f"event {rank}"] = figure
        return figures

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the page as one file that needs no network, atomically. More can be added after."""
        overview, logbook, ranking = self._overview, self._logbook, self._ranking()
        figures, worst = self.figures(), overview.worst()
        spans = [overview.spans(asset) for asset in ranking if overview.origin[asset] >= 0]
        ends = np.concatenate([[span.min(), span.max()] for span in spans]) if spans else None
        assets = [
            {
                "name": self._names[asset],
                "rows": overview.counts[asset].sum(),
                "alarms": overview.counts[asset, rows.ALARM],
                "latest": rows.STATUSES[overview.latest[asset]],
                "events": logbook.counts[asset],
                "worst": worst[asset],
                "entry": logbook.worst.get(asset),
                "width": overview.width[asset],
                "summary": self._summaries[asset],
                "keys": {c: self._key(c, asset) for c in ("timeline", "shell", "clusters")},
            }
            for asset in ranking[:_MOST_RANKED]
        ]
        html = page.render(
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
            listed=logbook.listed(),
            drawn={
                entry: rank
                for rank, entry in enumerate(logbook.drawn(), 1)
                if f"event {rank}" in figures
            },
        )
        _atomic.write(path, html.encode(errors="replace"))
