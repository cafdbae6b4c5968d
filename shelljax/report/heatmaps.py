"""Heat maps over time: an asset's channels, and a fleet's assets."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Float, Int

from shelljax.report.logbook import Entry
from shelljax.report.overview import Overview, over
from shelljax.report.residuals import Periods
from shelljax.report.style import framed, label, plain
from shelljax.report.timeline import bars

MOST_CHANNELS = 40
_MOST_COLUMNS, _FEWEST_COLUMNS, _ROWS_TO_AVERAGE = 180, 24, 8
_LINE_HEIGHT, _NO_ROWS = 18, "#e4e7eb"
# Colours at standard deviations. The scale is fixed, so that noise stays pale on a healthy machine,
# and a season still shows beside a gross fault.
_COLOURS = {
    -4: "#08306b",
    -2: "#3f8fc5",
    -1: "#abd0e6",
    -0.4: "#edf4f9",
    0: "#ffffff",
    0.4: "#fef1ea",
    1: "#f8b99c",
    2: "#dc5f4b",
    4: "#7a0a1c",
}
_TICKS = {-4: "-4σ", -2: "-2σ", 0: "0", 2: "+2σ", 4: "+4σ"}


def _axis(centres: Float[np.ndarray, " columns"], timed: bool) -> list[Any]:
    return plain(centres.astype(np.int64).astype("datetime64[us]") if timed else centres)


def _key(title: str, texts: Mapping[int, str]) -> dict[str, Any]:
    """A colour bar above the map, where it takes none of a phone's width."""
    place = {"x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"}
    size = {"orientation": "h", "thickness": 10, "lenmode": "pixels", "len": 220, "ypad": 4}
    ticks = {"tickvals": list(texts), "ticktext": list(texts.values()), "tickangle": 0}
    heading = {"text": title, "side": "top", "font_size": 12}
    return {"title": heading, "outlinewidth": 0, **place, **size, **ticks}


def _framed(figure: go.Figure, names: Sequence[str], timed: bool) -> go.Figure:
    figure.update_yaxes(
        tickvals=list(range(len(names))),
        ticktext=names,
        range=[len(names) - 0.35, -0.5],
        showgrid=False,
        ticks="",
    )
    figure.update_xaxes(title=None if timed else "Row", showgrid=False)
    framed(figure, 120 + _LINE_HEIGHT * max(len(names), 3))
    return figure.update_layout(margin_t=56, plot_bgcolor=_NO_ROWS, showlegend=False)


def _columns(
    spans: Int[np.ndarray, "periods 2"], most: int
) -> tuple[Float[np.ndarray, " edges"], Float[np.ndarray, "columns periods"]]:
    """Columns of equal width, and the share of each period that falls in each."""
    first, last = (spans - spans.min()).T.astype(float)
    steps = np.diff(np.unique(first))
    pitch = float(np.median(steps)) if len(steps) else max(last.max(), 1.0)
    # A period reaches to the next row, which is where the next period usually begins.
    last += max(pitch - np.median(last - first), 1.0)
    count = int(np.clip(round(last.max() / pitch), 1, most))
    edges = np.linspace(0, last.max(), count + 1)
    left, right = edges[:-1, None], edges[1:, None]
    # A period far longer than the others holds a stop, and has rows only near its ends.
    reach = np.minimum((last - first) / 2, 2 * pitch)
    shares = sum(
        np.maximum(np.minimum(right, start + reach) - np.maximum(left, start), 0) / (2 * reach)
        for start in (first, last - reach)
    )
    return spans.min() + edges, np.where(shares > 1e-6, shares, 0)


def channels(
    periods: Periods,
    names: Sequence[str],
    muted: Collection[str],
    entries: Sequence[Entry],
    timed: bool,
) -> go.Figure:
    """Each channel's average of actual minus expected, with each event on its first channel."""
    most = periods.rows.sum(axis=0).max() // _ROWS_TO_AVERAGE
    edges, shares = _columns(periods.spans, int(np.clip(most, _FEWEST_COLUMNS, _MOST_COLUMNS)))
    with np.errstate(invalid="ignore"):
        sigmas, units = ((shares @ part / (shares @ periods.rows)).T for part in periods[2:])
    leading = [entry for entry in entries if entry.event.channels]
    causes = [names.index(entry.event.channels[0].channel) for entry in leading]
    furthest = np.argsort(-np.nansum(sigmas**2, axis=1), kind="stable").tolist()
    wanted = [*list(dict.fromkeys(causes))[: MOST_CHANNELS // 2], *furthest]
    shown = sorted(list(dict.fromkeys(wanted))[:MOST_CHANNELS])

    figure = go.Figure(
        go.Heatmap(
            x=_axis(edges, timed),
            y=list(range(len(shown))),
            z=sigmas[shown].astype(np.float32),
            customdata=units[shown].astype(np.float32),
            zmin=-4,
            zmax=4,
            colorscale=[[sigma / 8 + 0.5, colour] for sigma, colour in _COLOURS.items()],
            colorbar=_key("Actual minus expected", _TICKS),
            ygap=1,
            hoverongaps=False,
            hovertemplate="%{y}<br>%{x}: %{customdata:.3~g} (%{z:.1f}σ)<extra></extra>",
        )
    )
    # On the lower edge of the channel's line, so that its colours stay in view.
    marked = {e: shown.index(c) + 0.36 for e, c in zip(leading, causes, strict=True) if c in shown}
    figure.add_trace(bars(marked, timed))
    texts = [
        label(names[c], 20) + " (muted)" if names[c] in muted else label(names[c], 28)
        for c in shown
    ]
    return _framed(figure, texts, timed).update_xaxes(range=_axis(edges[[0, -1]], timed))


def assets(overview: Overview, which: Sequence[int], names: Sequence[str]) -> go.Figure:
    """These assets' highest score or trend in each period, as a multiple of the limit."""
    spans = [overview.spans(asset).astype(np.int64) for asset in which]
    first, last = min(s.min() for s in spans), max(s.max() for s in spans)
    # A column narrower than a bucket would leave holes where there were rows.
    pitch = np.median([np.ptp(s) / max(len(s) - 1, 1) for s in spans])
    columns = int(np.clip((last - first) / max(2 * pitch, 1), 1, _MOST_COLUMNS))
    width = (last - first + 1) / columns

    def column(x: np.ndarray) -> Int[np.ndarray, " buckets"]:
        return np.minimum((x.astype(np.int64) - first) // width, columns - 1).astype(int)

    z = np.full((len(which), columns), np.nan)
    for cells, asset, own in zip(z, which, spans, strict=True):
        for line in (0, 1):
            x, value, limit = overview.curve(asset, line)
            np.fmax.at(cells, column(x), over(value, limit))
        # One channel can raise an alarm while the score and the trend are under their limits.
        np.fmax.at(cells, column(own[overview.holds(asset, "alarm")].mean(axis=1)), 1)
    figure = go.Figure(
        go.Heatmap(
            x=_axis(np.floor(first + (np.arange(columns) + 0.5) * width), overview.timed),
            y=list(range(len(which))),
            z=z,
            zmin=0,
            zmax=4,
            colorscale=[[0, "#ffffff"], [0.249, "#c3d5e8"], [0.249, "#fbd38d"], [1, "#9b1c1c"]],
            colorbar=_key("Peak / limit", {ratio: f"{ratio}×" for ratio in range(5)}),
            ygap=2,
            hoverongaps=False,
            hovertemplate="%{y}<br>%{x}: %{z:.2f} × limit<extra></extra>",
        )
    )
    texts = [f"{rank}. {label(names[asset], 24)}" for rank, asset in enumerate(which, 1)]
    return _framed(figure, texts, overview.timed)
