"""A fitted monitor or fleet as pure values, for the user's own `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from shelljax._signatures import without_private_fields
from shelljax.api import scoring
from shelljax.api.prepare import rows
from shelljax.api.prepare.assets import by_asset
from shelljax.api.prepare.frames import Tables
from shelljax.engine import tiles
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError
from shelljax.model import monitor
from shelljax.model._fit import without_blanks
from shelljax.values.stacks import take
from shelljax.values.state import Stream


@without_private_fields
@dataclass(frozen=True, eq=False)
class Pure:
    """A model and its stream's state, for the functions of `shelljax.model.monitor`.

    They give the alarms that the object would give. Those of a fleet have a first axis over its
    assets, for `vmap`. The object itself is left as it is. `from_pure` is the way back.
    """

    model: monitor.Model = field(repr=False)
    state: monitor.State = field(repr=False)
    _convert: Callable[..., tuple[np.ndarray, ...]] = field(repr=False)
    _source: tuple[Fitted, Stream] = field(repr=False)

    def arrays(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        running: rows.Masks = None,
        time: rows.FleetTimes = None,
    ) -> tuple[np.ndarray, ...]:
        """The conditions, responses, `running` and `elapsed` that `scan` takes for these rows.

        This does what JAX cannot: it reads names, labels and times, and centres in float64. The
        rows are taken to follow `state`. Cut the arrays along their rows to scan them in chunks.
        """
        return self._convert(conditions, responses, running, time)


def of(fitted: Fitted, stream: Stream, *, alone: bool) -> Pure:
    """The fleet as it stands, or its one asset `alone`."""
    model, state = fitted.fetch((fitted.model, stream.state))
    if not fitted.lagged:
        model, state = (
            model._replace(baseline=model.baseline._replace(lags=None)),
            state._replace(lags=None),
        )
    model = without_blanks(model)
    if model.config.focus is None:
        state = state._replace(charts=state.charts | {"hotelling": None})
    which = 0 if alone else slice(None)

    def convert(x: Any, y: Any, running: Any, time: Any) -> tuple[np.ndarray, ...]:
        given = [part if part is None or not alone else [part] for part in (y, x, running, time)]
        _, (y, x, running, time) = by_asset(None if alone else fitted.assets, *given)
        batch, _ = rows.read(x, y, fitted.columns, fitted.options.off_below, running, time)
        if len(batch.assets) != len(fitted.assets):
            raise InputError(
                f"Give rows for all {len(fitted.assets)} assets, not {len(batch.assets)}."
            )
        if rows.in_time_order(batch) is not None:
            raise InputError("The rows are not in time order. Sort them first.")
        batch = scoring.take_in(fitted, stream, batch).batch
        return take(tiles.cut(fitted, batch, batch.assets, 0, batch.lengths.max()), which)

    model, state = jax.device_put(take((model, state), which))
    return Pure(model, state, convert, (fitted, stream))
