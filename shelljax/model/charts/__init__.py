"""The control charts. Each turns rows of residuals into one statistic for each row.

A model holds its charts' parameters, states and limits in dictionaries, by these names.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from shelljax.core import shell
from shelljax.model._config import Config, takes
from shelljax.model.charts import added, ewma, ewma_difference, hotelling, mewma, shewhart
from shelljax.model.charts.protocol import Bounds, Context, Kind, Limit
from shelljax.model.residuals import HeldOut, Residuals, Whitening

# In the order in which they run. The averages need little of a false-alarm rate, since they find a
# fault many rows over. A budget of events is shared otherwise: a lone row is seldom worth a visit,
# and most faults begin as a change against the last weeks. At its shares the Shewhart chart is
# about as sensitive as the T² chart, and raises no alarm itself.
CHARTS = {
    "mewma": Kind(mewma.fit, mewma.init, mewma.scan, 0.1, 0.05, averages=True, on_shell=True),
    "hotelling": Kind(hotelling.fit, hotelling.init, hotelling.scan, 0.8, 0.1, on_shell=True),
    "shewhart": Kind(shewhart.fit, shewhart.init, shewhart.scan, 0.1, 0.0125, alarms=False),
    "ewma": Kind(ewma.fit, ewma.init, ewma.scan, 0.05, 0.05, averages=True),
    "ewma_difference": Kind(
        ewma_difference.fit, ewma_difference.init, ewma_difference.scan, 0.05, 0.8, averages=True
    ),
}


def kinds(config: Config) -> dict[str, Kind]:
    """The built-in charts, with what the user's leave of the false alarms, and then the user's."""
    theirs = added.kinds(config)
    left = 1 - sum(kind.share for kind in theirs.values())
    ours = {
        name: kind._replace(share=left * kind.share, event_share=left * kind.event_share)
        for name, kind in CHARTS.items()
    }
    return ours | theirs


def names(config: Config) -> list[str]:
    """The charts that a fit with these settings takes."""
    return [name for name in kinds(config) if name not in CHARTS or takes(config, name)]


def fit(
    config: Config, whitening: Whitening, held_out: HeldOut
) -> tuple[dict[str, PyTree], dict[str, Bounds]]:
    """Each chart's parameters, and what it knows of its statistic."""
    charts: dict[str, PyTree] = {}
    bounds = {}

    class Traces(dict[str, Any]):
        """A fitted chart is run over the held-out rows only if a later one asks for its trace."""

        def __missing__(self, name: str) -> Any:
            kind, chart = kinds(config)[name], charts[name]
            _, self[name] = kind.scan(chart, kind.init(chart), held_out.residuals, None, context)
            return self[name]

    context = Context(config, whitening, Traces(), {})
    for name in names(config):
        charts[name], known = kinds(config)[name].fit(held_out, context)
        bounds[name] = Bounds(*(jnp.asarray(one, whitening.bound.dtype) for one in known))
    return charts, bounds


def init(config: Config, charts: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """The charts' states at the start of a stream."""
    return {name: kinds(config)[name].init(chart) for name, chart in charts.items()}


def scan(
    config: Config,
    whitening: Whitening,
    charts: Mapping[str, PyTree],
    state: Mapping[str, PyTree],
    residuals: Residuals,
    limits: Mapping[str, Limit],
) -> tuple[dict[str, PyTree], dict[str, Any]]:
    """Run each chart over the rows, and give their next states and their traces.

    A chart needs its limit only for what it does once that is passed, such as starting again.
    So calibration runs this same function with no `limits`.
    """
    traces: dict[str, Any] = {}
    after = {}
    for name, kind in kinds(config).items():
        if name in charts:
            context = Context(config, whitening, dict(traces), limits)
            given = charts[name], state[name], residuals, limits.get(name), context
            after[name], traces[name] = kind.scan(*given)
    return after, traces


def severity(limit: Limit, statistic: Array, sigma_m: Array) -> Float[Array, " rows"]:
    """A statistic's score as a multiple of its limit's, so that over 1 is over the limit."""
    highest = jnp.maximum(shell.score(limit.shell, limit.upper), 1e-3)
    return shell.score(limit.shell, statistic, sigma_m) / highest


def variance_ratios(config: Config, charts: Mapping[str, PyTree]) -> dict[str, Array]:
    """The share of the noise's variance that is left in each moving average."""
    ratios = {"mewma": mewma.variance_ratio(config)}
    if "ewma" in charts:
        ratios["ewma"] = jnp.minimum(charts["ewma"].deviation, 1) ** 2
    return ratios
