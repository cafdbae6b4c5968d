"""Charts of the model: the shell, and the clusters."""

from collections.abc import Sequence

import numpy as np
import plotly.graph_objects as go
from jaxtyping import Int

from shelljax.api.summary import Summary
from shelljax.report.style import BLUE, GREY, INK, PALE_BLUE, RED, framed, label


def reach(summary: Summary) -> float:
    """The distance at which the histogram ends."""
    top = 1.5 * summary.radius + 6 * summary.half_thickness
    return top if top > 0 else 1.0


def shell(summary: Summary, counts: Int[np.ndarray, "2 bars"]) -> go.Figure:
    """The rows' distances, from zero so that the hollow shows. The last bar is the overflow."""
    top = reach(summary)
    width = top / (counts.shape[1] - 1)
    x = (np.arange(counts.shape[1] - 1) + 0.5) * width
    figure = go.Figure(
        [
            go.Bar(x=x, y=bars[:-1], name=name, marker={"color": colour, "line_width": 0})
            for bars, name, colour in zip(
                counts, ("other rows", "in alarm"), (BLUE, RED), strict=True
            )
        ]
    )
    radius, half = summary.radius, summary.half_thickness
    figure.add_vrect(
        radius - half,
        radius + half,
        fillcolor=PALE_BLUE,
        line_width=0,
        layer="below",
        name="healthy shell",
        showlegend=True,
    )
    figure.add_vline(radius, line={"color": INK, "width": 1, "dash": "dot"})
    if beyond := counts[:, -1].sum():
        place = {"x": 1, "y": 1, "xref": "paper", "yref": "paper", "showarrow": False}
        figure.add_annotation(text=f"{beyond:,} further out →", font_color=RED, **place)
    figure.update_xaxes(title="Distance from the manifold", range=[0, top])
    figure.update_yaxes(title="Rows")
    return framed(figure, 340).update_layout(barmode="stack", bargap=0)


def clusters(summary: Summary, conditions: Sequence[str]) -> go.Figure:
    """The clusters over the first condition and the one least like it, with area for population."""
    centroids, populations = summary.centroids, summary.populations
    names = [label(name, 40) for name in conditions]
    y, title = populations, "Rows"
    if len(names) > 1:
        centred = centroids - centroids.mean(axis=0)
        with np.errstate(invalid="ignore"):
            likeness = np.abs(centred[:, 0] @ centred) / np.linalg.norm(centred, axis=0)
        other = 1 + int(np.argmin(np.nan_to_num(likeness[1:], nan=np.inf)))
        y, title = centroids[:, other], names[other]
    hover = [
        "<br>".join([f"{rows:,.0f} rows", *map("{}: {:.5g}".format, names[:12], centroid)])
        for rows, centroid in zip(populations, centroids, strict=True)
    ]
    largest = np.clip(240 / np.sqrt(len(populations)), 8, 28)
    marker = {
        "size": np.maximum(largest * np.sqrt(populations / populations.max()), 2),
        "color": BLUE,
        "opacity": 0.5,
        "line": {"color": GREY, "width": 0.5},
    }
    figure = go.Figure(
        go.Scatter(
            x=centroids[:, 0], y=y, mode="markers", marker=marker, text=hover, hoverinfo="text"
        )
    )
    figure.update_xaxes(title=names[0])
    figure.update_yaxes(title=title, rangemode="normal" if len(names) > 1 else "tozero")
    return framed(figure, 340)
