"""Carry out the user's answer to an event: move a model, and clear its stream of some channels."""

from typing import Any

import jax
import numpy as np

from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import Program, at_home, over_assets
from shelljax.model import monitor
from shelljax.model.upkeep import accepting
from shelljax.values.stacks import put_back, take


def _revised(fitted: Fitted, asset: int, function: Any, *given: np.ndarray) -> Fitted:
    """The fleet with one asset's model changed. That model is given room for its former level."""
    models = fitted.on_host()
    own = take(models.model, asset)
    former = np.zeros_like(own.baseline.noise)
    if own.baseline.former is not None:
        former[: len(own.baseline.former)] = own.baseline.former
    own = own._replace(baseline=own.baseline._replace(former=former))
    moved = jax.tree.map(lambda leaf: np.asarray(leaf)[None], at_home(function)(own, *given))
    return fitted.holding(models._replace(model=put_back(models.model, np.array([asset]), moved)))


def shift(fitted: Fitted, asset: int, *behaviour: np.ndarray) -> Fitted:
    """The fleet with one asset's model moved; `behaviour` is what `accepting.shift` takes."""
    return _revised(fitted, asset, accepting.shift, *behaviour)


def move(fitted: Fitted, asset: int, change: np.ndarray) -> Fitted:
    """The fleet with a change to one asset's means and noise, as (2, clusters, channels)."""
    return _revised(fitted, asset, accepting.move, *change)


def forget(
    fitted: Fitted, state: monitor.State, channels: np.ndarray, calm: np.ndarray
) -> monitor.State:
    """The state without each asset's `channels`, and with no alarm on the `calm` assets."""
    devices = fitted.devices
    cleared = Program(devices, over_assets(accepting.forget), "least")(
        fitted.model, state, devices.put(channels)
    )
    changed = np.flatnonzero(channels.any(axis=1))
    state = put_back(fitted.fetch(state), changed, take(fitted.fetch(cleared), changed))
    alarm, lasting, held = jax.tree.map(
        lambda leaf: np.where(calm, 0, leaf).astype(leaf.dtype),
        (state.alarm, state.priorities.lasting, state.priorities.held),
    )
    grades = state.priorities._replace(lasting=lasting, held=held)
    return devices.put(state._replace(alarm=alarm, priorities=grades))
