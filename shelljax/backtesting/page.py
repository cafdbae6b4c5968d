"""A backtest's page: its failures and every run's events, on one time line."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import plotly.graph_objects as go

from shelljax import _atomic
from shelljax.backtesting import outcome
from shelljax.backtesting.outcome import Backtest
from shelljax.backtesting.plan import DAY
from shelljax.report import page
from shelljax.report.style import INK, PALE_BLUE, PRIORITY_COLOURS, boxes, framed, label, plain

_MOST_LANES, _LANE_PIXELS = 60, 46
_GREEN = "#2f855a"
# A lane is an asset under one run's settings.
Lanes = list[tuple[str | None, str]]


def _times(*moments: Any) -> list[Any]:
    return plain(np.array(moments, "datetime64[us]"))


def _marks(name: str, points: list[tuple[Any, float, str]], **marker: Any) -> go.Scatter:
    x, y, text = zip(*points, strict=True) if points else ((), (), ())
    return go.Scatter(
        x=_times(*x), y=y, text=text, name=name, mode="markers", hoverinfo="text", marker=marker
    )


def _events(runs: Mapping[str, Backtest], lanes: Lanes) -> list[go.Scatter]:
    """Each event as a line, with a tick at each announcement in the colour of its priority."""
    places = {lane: at for at, lane in enumerate(lanes)}
    shown = [
        (event, places[event.asset, name] + 0.15)
        for name, run in runs.items()
        for event in run.events
        if (event.asset, name) in places
    ]
    x = [x for event, _ in shown for x in (*_times(event.start_time, event.end_time), None)]
    y = [y for _, height in shown for y in (height, height, None)]
    line = {"color": PRIORITY_COLOURS["advisory"], "width": 1.5}
    traces = [go.Scatter(x=x, y=y, mode="lines", line=line, hoverinfo="skip", showlegend=False)]
    for level, (priority, colour) in enumerate(PRIORITY_COLOURS.items()):
        points = [
            (one.time, height, f"Event {label(event.id)}: {priority} on {label(one.channel)}")
            for event, height in shown
            for one in outcome.announcements(event)
            if one.priority == priority
        ]
        stroke = {"color": colour, "width": 1 + level}
        traces.append(_marks(priority, points, symbol="line-ns", size=9 + 3 * level, line=stroke))
    return traces


def _failures(runs: Mapping[str, Backtest], lanes: Lanes) -> tuple[list[Any], list[Any]]:
    """The lead times, which lie under the events, and the failures, which lie over them."""
    under: list[go.Scatter] = []
    points: dict[bool, list[tuple[Any, float, str]]] = {True: [], False: []}
    for at, (asset, name) in enumerate(lanes):
        plan = runs[name]._plan
        later = [one for one in plan.entries if one.time > plan.until and not one.expected]
        pairs = zip(later, runs[name].failures["found"], strict=True)
        own = [(one, found) for one, found in pairs if one.asset in (None, asset)]
        if spans := [_times(one.since - plan.lead, one.time) for one, _ in own]:
            legend = {"name": "lead time", "legendgroup": "lead", "showlegend": not under}
            under.append(boxes(spans, at - 0.42, at + 0.42, PALE_BLUE, **legend))
        for one, found in own:
            points[found].append(
                (one.time, at - 0.22, f"{one.time.astype('datetime64[m]')} {label(one.note)}")
            )
    found = _marks("failure, found", points[True], symbol="triangle-down", size=12, color=_GREEN)
    return under, [found, _marks("failure, missed", points[False], symbol="x", size=10, color=INK)]


def _lanes(runs: Mapping[str, Backtest]) -> Lanes:
    """Assets that failed come first, if there are more than can be drawn."""
    assets = dict.fromkeys(asset for run in runs.values() for asset in run._ends)
    failed = {asset for run in runs.values() for asset in run.failures["asset"]}
    order = sorted(assets, key=lambda asset: asset not in failed)
    return [(asset, name) for asset in order for name in runs]


def timeline(runs: Mapping[str, Backtest], lanes: Lanes) -> go.Figure:
    """A lane for each asset and run."""
    under, over = _failures(runs, lanes)
    figure = go.Figure([*under, *_events(runs, lanes), *over])
    names = ["<br>".join(label(part, 20) for part in lane if part) for lane in lanes]
    ticks = {"tickvals": list(range(len(lanes))), "ticktext": names}
    figure.update_yaxes(range=[len(lanes) - 0.5, -0.5], fixedrange=True, showgrid=False, **ticks)
    for at in range(1, len(lanes)):
        colour = "#a0aec0" if lanes[at][0] != lanes[at - 1][0] else "#edf0f4"
        figure.add_shape(
            type="line",
            xref="paper",
            x0=0,
            x1=1,
            y0=at - 0.5,
            y1=at - 0.5,
            line={"color": colour, "width": 1},
        )
    ends = np.array([own for run in runs.values() for own in run._ends.values()])
    margin = (ends.max() - ends.min()) // 100
    figure.update_xaxes(type="date", range=_times(ends.min() - margin, ends.max() + margin))
    return framed(figure, 130 + _LANE_PIXELS * len(lanes)).update_layout(margin_t=64)


def write(runs: Mapping[str, Backtest], path: str | os.PathLike[str]) -> None:
    """Write the page of one run, or of several by name, atomically."""
    plan, lanes = next(iter(runs.values()))._plan, _lanes(runs)
    html = page.render(
        "backtest.html",
        {"timeline": timeline(runs, lanes[:_MOST_LANES])} if lanes else {},
        title="Backtest",
        until=plan.until.item(),
        lead=f"{plan.lead / DAY:.4g}",
        priority=plan.priority,
        failures=outcome.failure_grid(runs),
        totals=outcome.total_grid(runs),
        legend=outcome.LEGEND,
        undrawn=len(lanes) - _MOST_LANES,
    )
    _atomic.write(path, html.encode(errors="replace"))
