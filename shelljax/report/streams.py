"""Charts over time: an asset's score and trend, an event's channels, and a fleet's heat map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from shelljax.report.excerpts import Excerpt
from shelljax.report.logbook import Entry
from shelljax.report.overview import Overview, over
from shelljax.report.style import (
    BLUE,
    INK,
    PALE_BLUE,
    PALE_RED,
    RED,
    STATUS_COLOURS,
    boxes,
    framed,
    label,
    plain,
)

_MOST_CHANNELS, _MOST_COLUMNS, _BAND = 3, 160, 2


def _marks(entry: Entry, timed: bool) -> list[Any]:
    event = entry.event
    times = (event.start_time, event.peak_time, event.end_time)
    return plain(np.array(times, "datetime64[us]") if timed else np.array(entry.rows))


def _runs(spans: np.ndarray, flags: np.ndarray) -> list[list[Any]]:
    steps = np.diff(flags.astype(int), prepend=0, append=0)
    return plain(np.column_stack([spans[steps[:-1] == 1, 0], spans[steps[1:] == -1, 1]]))


def _height(values: np.ndarray, limit: float) -> tuple[np.ndarray, dict[str, Any]]:
    """Where to draw values. A far peak would flatten the limit, so then the axis is compressed."""
    top = np.nanmax(values, initial=limit)
    if top <= 8 * limit:
        return values, {}
    powers = np.arange(np.ceil(np.log10(top)) + 1)
    ticks = np.outer(10**powers, [1, 3] if top < 1000 else [1]).ravel()[1:]
    ticks = np.append(0, ticks[:: len(ticks) // 7 + 1])
    axis = {"tickvals": np.arcsinh(ticks / limit), "ticktext": [f"{tick:g}" for tick in ticks]}
    return np.arcsinh(values / limit), axis


def timeline(overview: Overview, asset: int, entries: Sequence[Entry]) -> go.Figure:
    """Score and trend against their limits, above a lane for each status that occurred."""
    lanes = [status for status in STATUS_COLOURS if overview.holds(asset, status).any()]
    heights = [150, 150, *([18 * len(lanes)] if lanes else [])]
    figure = make_subplots(
        len(heights), 1, shared_xaxes=True, row_heights=heights, vertical_spacing=0.04
    )
    events = [_marks(entry, overview.timed)[::2] for entry in entries]
    for line, (name, colour) in enumerate((("score", BLUE), ("trend", INK))):
        x, value, limit = overview.curve(asset, line)
        both = np.clip(np.stack([value, limit]).astype(float), -1e30, 1e30)
        drawn, axis = _height(both, np.nanmax(limit, initial=1.0))
        low, high = np.nanmin(drawn, initial=0), np.nanmax(drawn, initial=1)
        low, high = low - 0.04 * (high - low), high + 0.06 * (high - low)
        shared = {"showlegend": line == 1}
        # A point between two gaps has no line to show it.
        gaps = np.pad(np.isnan(value), 1, constant_values=True)
        alone = gaps[:-2] & ~gaps[1:-1] & gaps[2:]
        traces = [
            boxes(events, low, high, PALE_RED, name="event", legendgroup="event", **shared),
            go.Scatter(
                x=plain(x),
                y=drawn[0],
                customdata=value,
                name=name,
                legendrank=line,
                mode="lines+markers" if alone.any() else "lines",
                marker={"size": 4 * alone, "line_width": 0},
                line={"color": colour, "width": 1},
                hovertemplate="%{x}: %{customdata:.3~g}",
            ),
            go.Scatter(
                x=plain(x),
                y=drawn[1],
                customdata=limit,
                name="limit",
                legendgroup="limit",
                mode="lines",
                connectgaps=True,
                line={"color": RED, "width": 1.2, "dash": "dash", "shape": "hv"},
                hovertemplate="%{customdata:.3~g}",
                **shared,
            ),
        ]
        figure.add_traces(traces, line + 1, 1)
        figure.update_yaxes(title=name.capitalize(), range=[low, high], row=line + 1, **axis)
    spans = overview.spans(asset)
    for lane, status in enumerate(lanes):
        runs, colour = _runs(spans, overview.holds(asset, status)), STATUS_COLOURS[status]
        figure.add_trace(
            boxes(runs, lane - 0.3, lane + 0.3, colour, name=status, showlegend=False), 3, 1
        )
    figure.update_yaxes(
        tickvals=list(range(len(lanes))),
        ticktext=[status.replace("_", " ") for status in lanes],
        range=[len(lanes) - 0.5, -0.5],
        fixedrange=True,
        row=3,
    )
    figure.update_xaxes(title=None if overview.timed else "Row", row=len(heights))
    return framed(figure, sum(heights) + 110)


def event(entry: Entry, excerpt: Excerpt, channels: Sequence[str], timed: bool) -> go.Figure:
    """For each blamed channel: actual against expected with its band, and their difference."""
    blamed = [blame.channel for blame in entry.event.channels[:_MOST_CHANNELS]]
    figure = make_subplots(
        len(blamed),
        2,
        shared_xaxes="all",
        subplot_titles=[f"{label(n)}{end}" for n in blamed for end in ("", " minus expected")],
        horizontal_spacing=0.06,
        vertical_spacing=0.25 / len(blamed),
    )
    x = plain(excerpt.time if timed else excerpt.row)
    start, _, end = _marks(entry, timed)
    peak = np.flatnonzero(excerpt.row == entry.rows[1])
    for row, name in enumerate(blamed, 1):
        actual, expected, band = (part[:, channels.index(name)] for part in excerpt[2:])
        known = np.flatnonzero(np.isfinite(expected + band))
        around = [x[i] for i in (*known, *known[::-1])]
        for column, (y, centre) in enumerate(
            ((actual, expected), (actual - expected, 0 * expected)), 1
        ):
            rim = np.append((centre + _BAND * band)[known], (centre - _BAND * band)[known[::-1]])
            drawn = np.append(y, rim)
            drawn = drawn[np.isfinite(drawn)]
            low, high = (drawn.min(), drawn.max()) if len(drawn) else (0, 1)
            pad = 0.08 * (high - low) or 1
            traces = [
                boxes([[start, end]], low - pad, high + pad, PALE_RED, name="event"),
                go.Scatter(
                    x=around,
                    y=rim,
                    name=f"healthy band, ±{_BAND}σ",
                    mode="none",
                    fill="toself",
                    fillcolor=PALE_BLUE,
                    hoverinfo="skip",
                ),
                go.Scatter(
                    x=x, y=centre, name="expected", mode="lines", line={"color": BLUE, "width": 1}
                ),
                go.Scatter(
                    x=x, y=y, name="actual", mode="markers", marker={"color": INK, "size": 3}
                ),
                go.Scatter(
                    x=[x[i] for i in peak],
                    y=y[peak],
                    name="peak",
                    mode="markers",
                    marker={"color": RED, "size": 10, "symbol": "circle-open", "line_width": 2},
                ),
            ]
            for trace in traces:
                trace.update(legendgroup=trace.name, showlegend=row == column == 1)
            figure.add_traces(traces, row, column)
            figure.update_yaxes(range=[low - pad, high + pad], row=row, col=column)
    figure.update_annotations(font_size=12)
    figure.update_xaxes(title=None if timed else "Row", row=len(blamed))
    return framed(figure, 110 + 140 * len(blamed)).update_layout(margin_t=56)


def heat_map(overview: Overview, assets: Sequence[int], names: Sequence[str]) -> go.Figure:
    """These assets' highest score or trend in each period, as a multiple of the limit."""
    spans = [overview.spans(asset).astype(np.int64) for asset in assets]
    first, last = min(s.min() for s in spans), max(s.max() for s in spans)
    # A column narrower than a bucket would leave holes where there were rows.
    pitch = np.median([np.ptp(s) / max(len(s) - 1, 1) for s in spans])
    columns = int(np.clip((last - first) / max(2 * pitch, 1), 1, _MOST_COLUMNS))
    width = (last - first + 1) / columns
    z = np.full((len(assets), columns), np.nan)
    for cells, asset in zip(z, assets, strict=True):
        for line in (0, 1):
            x, value, limit = overview.curve(asset, line)
            column = np.minimum((x.astype(np.int64) - first) // width, columns - 1).astype(int)
            np.fmax.at(cells, column, over(value, limit))
    centres = (first + (np.arange(columns) + 0.5) * width).astype(np.int64)
    figure = go.Figure(
        go.Heatmap(
            x=plain(centres.astype("datetime64[us]") if overview.timed else centres),
            y=[f"{rank}. {label(names[asset], 32)}" for rank, asset in enumerate(assets, 1)],
            z=z,
            zmin=0,
            zmax=4,
            colorscale=[[0, "#eef3f8"], [0.25, "#c3d5e8"], [0.25, "#fbd38d"], [1, "#9b1c1c"]],
            colorbar={"tickvals": [0, 1, 2, 4], "ticktext": ["0", "limit", "2×", "4× or more"]},
            ygap=2,
            hoverongaps=False,
            hovertemplate="%{y}<br>%{x}: %{z:.2f} × limit<extra></extra>",
        )
    )
    figure.update_yaxes(type="category", autorange="reversed", dtick=1, showgrid=False)
    figure.update_xaxes(title=None if overview.timed else "Row", showgrid=False)
    return framed(figure, max(200, 80 + 18 * len(assets))).update_layout(margin_t=24)
