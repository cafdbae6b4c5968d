"""Teach a fleet its known faults."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from shelljax.engine import blas, queries
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import Program, at_home, over_assets
from shelljax.model.diagnosis import signatures
from shelljax.model.diagnosis.faults import AXES
from shelljax.values.batch import Batch
from shelljax.values.stacks import take
from shelljax.values.state import Fault

# A fault keeps this many of its rows, which fix its mean to a twentieth of the noise.
MOST_EXAMPLES = 512


def examples(fitted: Fitted, batch: Batch) -> list[np.ndarray]:
    """Each member's standardized residuals, on the rows that can be scored."""
    found = queries.from_unknown_past(fitted, signatures.examples, batch)
    return [rows[np.isfinite(rows).all(axis=1)].astype(np.float32) for rows in found]


def learn(fitted: Fitted, asset: int, rows: np.ndarray) -> tuple[Fault, bool]:
    """The fault that these examples show in one asset's metric, and whether it is any."""
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_EXAMPLES)).astype(int)]
    padded = np.pad(rows, ((0, MOST_EXAMPLES - len(rows)), (0, 0)), constant_values=np.nan)
    model = take(fitted.on_host().model, asset)
    # The known faults play no part, and must not make this another program.
    model = model._replace(faults=take(model.faults, slice(0)))
    with blas.on_one_thread():
        signature, differs = jax.device_get(at_home(signatures.learn)(model, padded))
    return Fault(signature, rows), bool(differs)


def knowing(fitted: Fitted, faults: Mapping[str, Fault]) -> Fitted:
    """The fleet with these faults, and no others, known to each asset."""
    none = jax.tree.map(lambda leaf: leaf[:, :0], fitted.fetch(fitted.model.faults))
    fitted = replace(fitted.changing(faults=none), faults=dict(faults))
    if not faults:
        return fitted
    see = Program(fitted.devices, over_assets(signatures.seen_by), "least")
    shape = len(fitted.assets), 1, AXES, fitted.width
    seen = [
        fitted.fetch(see(fitted.model, fitted.devices.put(np.broadcast_to(one.signature, shape))))
        for one in faults.values()
    ]
    return fitted.changing(faults=jax.tree.map(lambda *parts: np.concatenate(parts, 1), *seen))
