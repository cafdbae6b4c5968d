"""The HTML file."""

import json
from collections.abc import Mapping
from typing import Any

import jinja2
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from shelljax._version import __version__
from shelljax.report import quoting


def render(template: str, figures: Mapping[str, go.Figure], **facts: Any) -> str:
    """A page, with plotly.js inside it."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shelljax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    quotes = (quoting.duration, quoting.moment, quoting.times, quoting.figures, quoting.outlook)
    environment.filters["news"] = quoting.news
    environment.filters |= {"n": "{:,}".format} | {quote.__name__: quote for quote in quotes}
    return environment.get_template(template).render(
        figures={key: json.loads(figure.to_json()) for key, figure in figures.items()},
        plotly=get_plotlyjs(),
        version=__version__,
        **facts,
    )
