"""The HTML file."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import jinja2
import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from shelljax import __version__


def _moment(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ", "seconds" if value.second else "minutes")
    return f"row {value:,}"


def _reading(value: float, band: float) -> str:
    """A value with the decimals that its band makes meaningful."""
    if not (1e-6 < band < 1e9 and abs(value) < 1e12):
        return f"{value:.6g}"
    return f"{value:,.{max(0, 1 - int(np.floor(np.log10(band))))}f}"


def render(figures: Mapping[str, go.Figure], **facts: Any) -> str:
    """The page, with plotly.js inside it."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shelljax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "moment": _moment,
        "reading": _reading,
        "n": "{:,}".format,
        "times": lambda x: "–" if np.isnan(x) else f"{x:,.1f}×" if x < 1e6 else f"{x:.1e}×",
    }
    return environment.get_template("page.html").render(
        figures={key: json.loads(figure.to_json()) for key, figure in figures.items()},
        plotly=get_plotlyjs(),
        version=__version__,
        **facts,
    )
