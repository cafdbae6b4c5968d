"""A call's conditions, responses, masks and times, checked against each other, as one batch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from shelljax.api.prepare import assets, frames
from shelljax.errors import InputError, suggestion
from shelljax.values import clock
from shelljax.values.batch import Batch, Columns, Names, Stack, lengths
from shelljax.values.stacks import take_rows

MOST_CHANNELS, MOST_CONDITIONS = 10_000, 64
COPIES = "Some rows come twice, with the same time and values. Each counts once."
SORTED = "The rows are not in time order. They are taken by time."
# True or false for each row; in a fleet, one mask for all the assets or one for each.
Mask: TypeAlias = ArrayLike | None
Masks: TypeAlias = frames.Tables | None
Times: TypeAlias = ArrayLike | datetime | Sequence[datetime | None] | None
FleetTimes: TypeAlias = Times | Sequence[Times] | Mapping[Any, Times]


def _in_utc(moment: Any) -> Any:
    """NumPy's times have no zone, and do not know pandas' missing time."""
    if not isinstance(moment, datetime):
        return moment
    if moment != moment:
        return None
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def per_row(values: Any, name: str, lengths: np.ndarray, dtype: str) -> Stack | None:
    """A mask or times, for each asset's rows. One vector serves all the assets."""
    if values is None:
        return None

    def convert(one: Any) -> np.ndarray:
        array = np.asarray(one)
        if array.size and (array.dtype.kind in "biuf") != (dtype == "bool"):
            raise TypeError(f"it holds {array.dtype}")
        if dtype == "bool" and array.dtype != bool and not np.isin(array, (0, 1)).all():
            raise ValueError("it holds numbers other than 0 and 1")
        if array.dtype == object:
            array = np.vectorize(_in_utc, [object])(array)
        return array.astype(dtype)

    def fill(array: np.ndarray, *shape: int) -> np.ndarray:
        try:
            return np.broadcast_to(array, shape)
        except ValueError:
            raise ValueError(f"its shape is {array.shape}") from None

    try:
        if isinstance(values, list | tuple) and len(values) == len(lengths) and np.ndim(values[0]):
            return [fill(convert(one), n) for one, n in zip(values, lengths, strict=True)]
        array = convert(values)
        if (lengths != lengths[0]).any():
            return [fill(array, length) for length in lengths]
        array = array[:, None] if lengths[0] == 1 and array.ndim == 1 else array
        return fill(array, len(lengths), lengths[0])
    except (TypeError, ValueError) as error:
        kind = "true or false" if dtype == "bool" else "a date and time"
        raise InputError(
            f"{name} must give {kind} for each of the {lengths.max()} rows: {error}"
        ) from None


def read(
    conditions: Any,
    responses: Any,
    known: Columns | None,
    off_below: Mapping[str, float] | None,
    running: Any = None,
    time: Any = None,
    modes: Sequence[str] | None = None,
    stays: Callable[[Any], bool] = lambda _: False,
) -> tuple[Batch, Columns]:
    """A batch of assets numbered from 0, and its columns, which must be the `known` ones.

    The columns that come back list any modes that were not known. An array that `stays` is
    left on its device.
    """
    if responses is None:
        raise InputError("The responses are None. Only the conditions, which come first, may be.")
    ys, channels = frames.stack(responses, "responses", known and known.responses, (), stays)
    if time is None:
        time = frames.index_times(responses) or frames.index_times(conditions)
    if conditions is None:
        if known and (names := known.conditions.names):
            raise InputError(f"The fit had conditions {list(names)}. Pass them here too.")
        conditions = (
            [y[:, :0] for y in ys] if isinstance(ys, list) else np.empty((*ys.shape[:2], 0))
        )
    xs, inputs = frames.stack(
        conditions, "conditions", known and known.conditions, modes or (), stays
    )
    for role, width, least, most in (
        ("responses", len(channels.names), 1, MOST_CHANNELS),
        ("conditions", len(inputs.names), 0, MOST_CONDITIONS),
    ):
        if not least <= width <= most:
            raise InputError(
                f"There are {width} columns of {role}; from {least} to {most} can be used."
            )
    rows, theirs = lengths(ys), lengths(xs)
    if len(rows) != len(theirs) or not len(rows):
        raise InputError(
            f"There are conditions for {len(theirs)} assets, and responses for {len(rows)}."
        )
    for member in np.flatnonzero(rows != theirs)[:1]:
        raise InputError(
            f"There are {theirs[member]} rows of conditions, but {rows[member]} of responses."
        )
    masks = per_row(running, "running", rows, "bool")
    batch = Batch(
        np.arange(len(rows)), xs, ys, masks, per_row(time, "time", rows, "datetime64[us]")
    )
    names = inputs.names + channels.names
    for name, threshold in (off_below or {}).items():
        if name not in names:
            raise InputError(
                f"off_below names {name!r}, which is no condition or response."
                f"{suggestion(name, names)}"
            )
        source, part = (xs, inputs) if name in inputs.names else (ys, channels)
        column = part.names.index(name)
        if isinstance(source, list):
            batch = without(batch, [one[:, column] < threshold for one in source])
        else:
            batch = without(batch, np.asarray(source[..., column]) < threshold)
    return batch, Columns(inputs, channels)


def without(batch: Batch, off: Stack | None) -> Batch:
    """The batch with more rows marked as not running."""
    if off is None:
        return batch
    on = np.ones((len(off), 1), bool) if batch.running is None else batch.running
    if isinstance(off, np.ndarray) and isinstance(on, np.ndarray):
        return replace(batch, running=on & ~off)
    return replace(batch, running=[kept & ~mask for kept, mask in zip(on, off, strict=True)])


def points(conditions: Any, count: int, known: Columns) -> tuple[Stack, Names]:
    """Conditions alone, for `count` assets. A model without any takes None."""
    given = np.zeros((count, 1, 0)) if conditions is None else conditions
    return frames.stack(given, "conditions", known.conditions)


def bootstrap_points(at: Any, names: Sequence[str], known: Columns) -> tuple[Stack, Names]:
    """Where to bootstrap each of these assets, from one table for all or one for each."""
    if at is None and known.conditions.names:
        raise InputError("Say with at= where to measure the manifold's dispersion.")
    if isinstance(at, dict):
        _, (at,) = assets.by_asset(names, {str(name): one for name, one in at.items()})
    elif (
        at is not None and (np.ndim(at[0]) + 1 if isinstance(at, list) and at else np.ndim(at)) < 3
    ):
        at = [at] * len(names)
    found, read_as = points(at, len(names), known)
    if len(found) != len(names) or np.ptp(lengths(found)) or not len(found[0]):
        raise InputError("at must hold the same number of points, one or more, for each asset.")
    return found, read_as


def in_time_order(batch: Batch) -> np.ndarray | None:
    """Which of its rows each member should have at each place, or None if they are in order."""
    if batch.time is None or batch.lengths.max() < 2:
        return None
    time, order = batch.padded_time(), None
    for member in np.flatnonzero((time < np.fmax.accumulate(time, axis=1)).any(axis=1)):
        own = time[member, : batch.lengths[member]]
        if clock.shuffled(np.diff(own[~np.isnat(own)]) / np.timedelta64(1, "s")):
            order = np.tile(np.arange(time.shape[1]), (len(time), 1)) if order is None else order
            order[member, : len(own)] = clock.order(own)
    return order


def reordered(stack: Any, order: np.ndarray | None) -> Any:
    """A stack, or None, with its rows in that order."""
    if stack is None or order is None:
        return stack
    return [rows[places[: len(rows)]] for rows, places in zip(stack, order, strict=True)]


def sort(batch: Batch, order: np.ndarray | None) -> Batch:
    """The batch with its rows in that order."""
    if order is None:
        return batch
    batch = batch.on_host()
    parts = batch.conditions, batch.responses, batch.running, batch.time
    return Batch(batch.assets, *(reordered(part, order) for part in parts))


def copies(x: np.ndarray, y: np.ndarray, time: np.ndarray, before: Any = None) -> np.ndarray:
    """Which of (assets, rows) have the time and the values of the row before.

    `before` gives each asset's last time and values, from earlier rows.
    """
    found = np.zeros(time.shape, bool)
    found[:, 1:] = time[:, 1:] == time[:, :-1]
    if before:
        found[:, :1] = time[:, :1] == before[0][:, None]
    if not found.any():
        return found
    asset, row = np.nonzero(found)
    now, then = (
        np.hstack([take_rows(part, asset, at) for part in (x, y)]) for at in (row, row - 1)
    )
    if before:
        then = np.where(row[:, None] > 0, then, before[1][asset])
    found[asset, row] = ((now == then) | np.isnan(now) & np.isnan(then)).all(axis=1)
    return found
