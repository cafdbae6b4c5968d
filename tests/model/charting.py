"""Run the MEWMA chart on rows that a test makes, without a fit."""

import jax.numpy as jnp

from shelljax.core.shell import Shell
from shelljax.model._config import Config
from shelljax.model.charts import mewma
from shelljax.model.charts.protocol import Context, Limit
from shelljax.model.residuals import Residuals, Whitening
from shelljax.model.residuals.scaling import Uncertainty
from shelljax.model.residuals.whitening import Sizes


def start(channels):
    return mewma.State(jnp.zeros(channels), jnp.zeros(()))


def scan(state, rows, boost, counts, fresh, *, bound, limit, enough, smoothing=0.05):
    """Each row lacks just so much that it is made up by its `boost`."""
    ones = jnp.ones(rows.shape[1])
    uncertainty = Uncertainty(None, None, None, None, {"mewma": jnp.ones(len(rows))})
    sizes = Sizes(jnp.linalg.norm(rows, axis=1), None, None, ones.sum() * (1 - boost**-2))
    residuals = Residuals(None, None, sizes, uncertainty, rows, None, counts, fresh)
    chart, whitening = mewma.Mewma(ones, jnp.inf), Whitening(None, ones, ones, ones[0] * bound)
    limits = {"hotelling": Limit(None, Shell(None, jnp.sqrt(enough / 32)))}
    context = Context(Config(smoothing=smoothing), whitening, {}, limits)
    return mewma.scan(chart, state, residuals, Limit(ones[0] * limit, Shell(0.3, 1.0)), context)
