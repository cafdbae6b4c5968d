"""Pad channels to a few widths, so that one more channel seldom compiles anything.

Which axes run over the channels is read from the shape annotations of the trees' own classes.
"""

from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, get_args

import numpy as np
from jaxtyping import PyTree

from shelljax.core import metric
from shelljax.model import monitor

# A processor works on this many floats at once, so the padding is all but free.
_STEP = 8


def padded(channels: int) -> int:
    """The width that this many channels run at. A metric of low rank would feel the padding."""
    return channels + -channels % _STEP if channels <= metric.DENSE_CHANNELS else channels


def added(config: monitor.Config, channels: int) -> int:
    """The channels that a model gets as padding. A user's chart must see only the real ones."""
    return 0 if config.charts else padded(channels) - channels


def padded_length(rows: int) -> int:
    """Histories are padded to a power of two, so that a new length seldom compiles anything."""
    return max(1 << max(rows - 1, 0).bit_length(), 256)


@cache
def _axes(kind: type, field: str) -> tuple[int, ...]:
    """The axes of a field, counted from the end, that run over the channels."""
    annotation = kind.__annotations__[field]
    shape = next(
        (one.dim_str for one in (annotation, *get_args(annotation)) if hasattr(one, "dim_str")), ""
    )
    names = [name.lstrip("*#") for name in shape.split()]
    over_channels = ("channels", "columns", "rank")
    return tuple(axis - len(names) for axis, name in enumerate(names) if name in over_channels)


def resized(tree: PyTree, change: int, mode: Any = "constant") -> PyTree:
    """A host tree with this many channels more, filled as by `np.pad`, or fewer."""
    if not change:
        return tree

    def resize(name: str) -> Any:
        value = getattr(tree, name)
        if not isinstance(value, np.ndarray):
            return resized(value, change, mode)
        for axis in _axes(tree.__class__, name):
            if value.shape[axis] and change > 0:
                widths = [(0, 0)] * value.ndim
                widths[axis] = 0, change
                value = np.pad(value, widths, mode)
            elif value.shape[axis]:
                value = np.split(value, [change], axis)[0].copy()
        return value

    if isinstance(tree, dict):
        return {name: resized(part, change, mode) for name, part in tree.items()}
    if is_dataclass(tree):
        return replace(tree, **{field.name: resize(field.name) for field in fields(tree)})  # type: ignore[type-var]
    return type(tree)(*map(resize, tree._fields)) if hasattr(tree, "_fields") else tree


def for_fit(config: monitor.Config, x: np.ndarray, y: np.ndarray, elapsed: np.ndarray) -> tuple:
    """A fit's arguments at their common width, and then the number of real channels."""
    more = added(config, y.shape[1])
    wide = np.pad(y, ((0, 0), (0, more)), constant_values=np.nan)
    return resized(config, more, "edge"), x, wide, elapsed, np.int32(y.shape[1])


def widened(model: monitor.Model, change: int) -> monitor.Model:
    """Host models with more channels, which are dropped and take no part in any distance."""
    copied, empty = resized(model, change, "edge"), resized(model, change)
    padding = np.arange(empty.rounding.shape[-1]) >= model.rounding.shape[-1]
    baseline = copied.baseline._replace(
        manifold=empty.baseline.manifold,
        bend=empty.baseline.bend,
        span=empty.baseline.span,
        unseen=empty.baseline.unseen,
        former=empty.baseline.former,
        dropped=copied.baseline.dropped | padding,
    )
    learned = empty.whitening.metric
    learned = learned._replace(
        precision=np.where(padding, np.float32(metric.PADDING), learned.precision)
    )
    whitening = copied.whitening._replace(metric=learned, shares=empty.whitening.shares)
    reading = empty.preprocess._replace(sensors=copied.preprocess.sensors)
    parts = {"rounding": empty.rounding, "preprocess": reading, "faults": empty.faults}
    return copied._replace(baseline=baseline, whitening=whitening, **parts)
