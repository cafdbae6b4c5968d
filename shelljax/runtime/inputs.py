"""Users' arrays and frames, checked and lined up with a model's columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from shelljax.errors import InputError, suggestion

MOST_CHANNELS, MOST_CONDITIONS = 10_000, 64

# One array for each asset: stacked if they were given so, or else a list, of any lengths.
Stack = np.ndarray | list[np.ndarray]


@dataclass(frozen=True)
class Columns:
    """The names of the conditions or of the responses; made up if they were not `named`."""

    names: tuple[str, ...]
    named: bool


@dataclass(frozen=True)
class Batch:
    """Rows of some assets, in the users' units."""

    conditions: Stack
    responses: Stack
    running: Stack | None
    time: Stack | None

    @property
    def lengths(self) -> np.ndarray:
        """Each asset's number of rows."""
        if isinstance(self.responses, np.ndarray):
            return np.full(len(self.responses), self.responses.shape[1])
        return np.array([len(rows) for rows in self.responses], int)


def pick(stack: Stack, members: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One row of one asset for each pair of indices."""
    if isinstance(stack, np.ndarray):
        return stack[members, rows]
    picked = [stack[member][row] for member, row in zip(members, rows, strict=True)]
    return np.array(picked) if picked else stack[0][:0]


def _is_frame(table: Any) -> bool:
    return type(table).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow", "narwhals")


def _from_frame(table: Any, role: str, columns: Columns | None) -> tuple[np.ndarray, Columns]:
    import narwhals as nw  # Only users of frames pay for this import.

    fitted = columns.names if columns and columns.named else ()
    if nw.dependencies.is_pandas_series(table) and any(name in table.index for name in fitted):
        # One row of a frame, as `iloc` and `iterrows` give it.
        table = table.to_frame().T.infer_objects()
    try:
        frame = nw.from_native(table, eager_only=True, allow_series=True)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {role} are not an eager frame with distinct column names: {error}"
        ) from None
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    labels = {str(label): label for label in frame.columns}
    names = columns.names if columns and columns.named else tuple(labels)
    values = np.empty((len(frame), len(names)))
    for position, name in enumerate(names):
        if name not in labels:
            raise InputError(
                f"The {role} lack the column {name!r} that the fit had.{suggestion(name, labels)}"
            )
        column = frame.get_column(labels[name])
        if not (
            column.dtype.is_numeric()
            or column.dtype == nw.Boolean
            or column.null_count() == len(column)
        ):
            raise InputError(
                f"Column {name!r} of the {role} holds {column.dtype}, not numbers. "
                "Convert it or leave it out."
            )
        values[:, position] = column.cast(nw.Float64).to_numpy()
    return values, Columns(names, named=True)


def _numbers(values: Any, role: str) -> np.ndarray:
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan)
            if isinstance(values, np.ma.MaskedArray)
            else np.asarray(values)
        )
        if array.dtype.kind in "cmM":
            raise TypeError(f"they are {array.dtype}")
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {role} must be a rectangular array of real numbers: {error}"
        ) from None


def _named(array: np.ndarray, role: str, columns: Columns | None) -> Columns:
    width = array.shape[-1]
    if columns is None:
        prefix = "x" if role == "conditions" else "y"
        return Columns(tuple(f"{prefix}{index}" for index in range(width)), named=False)
    if width != len(columns.names):
        raise InputError(f"The {role} have {width} columns, but the fit had {len(columns.names)}.")
    return columns


def table(values: Any, role: str, columns: Columns | None) -> tuple[np.ndarray, Columns]:
    """One asset's (rows, columns). A vector is one column, or one row if the fit had several."""
    if _is_frame(values):
        array, found = _from_frame(values, role, columns)
        return array, _named(array, role, columns or found)
    array = _numbers(values, role)
    if array.ndim < 2:
        array = array.reshape((1, -1) if columns and len(columns.names) > 1 else (-1, 1))
    if array.ndim != 2:
        raise InputError(
            f"The {role} must be (rows, columns), not {array.shape}. Fleet takes many assets."
        )
    return array, _named(array, role, columns)


def stack(values: Any, role: str, columns: Columns | None) -> tuple[Stack, Columns]:
    """Several assets' tables. An array of (assets, columns) is one row for each."""
    if isinstance(values, list | tuple):
        if not values:
            raise InputError(f"The {role} hold no asset.")
        tables = []
        for one in values:
            array, columns = table(one, role, columns)
            tables.append(array)
        assert columns is not None
        return tables, columns
    if _is_frame(values):
        raise InputError(
            f"A fleet takes its {role} as a list or a dict with one frame for each asset."
        )
    array = _numbers(values, role)
    array = array[:, None] if array.ndim == 2 and columns else array
    if array.ndim != 3:
        raise InputError(f"A fleet's {role} must be (assets, rows, columns), not {array.shape}.")
    return array, _named(array, role, columns)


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


def by_asset(assets: Sequence[Any] | None, *parts: Any) -> tuple[tuple[str, ...] | None, list[Any]]:
    """Asset names, from `assets` or the keys of dicts, and each dict as a list in their order."""
    keyed = [part for part in parts if isinstance(part, Mapping)]
    if isinstance(assets, str):
        assets = [assets]
    if assets is None and not keyed:
        return None, list(parts)
    keys = list(keyed[0] if assets is None else assets)
    names = tuple(map(str, keys))
    if len(set(names)) != len(names):
        raise InputError(f"Asset {next(n for n in names if names.count(n) > 1)!r} is named twice.")
    for part in keyed:
        for key in set(keys) ^ set(part) if assets is None else set(keys) - set(part):
            raise InputError(f"Asset {key!r} is missing from one of the dicts.")
    return names, [
        [part[key] for key in keys] if isinstance(part, Mapping) else part for part in parts
    ]


def numbered(names: tuple[str, ...] | None, count: int) -> tuple[str, ...]:
    """Names for `count` new assets: those given, or else their numbers."""
    if names and len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} histories.")
    return names or tuple(map(str, range(count)))


def batch(
    conditions: Any,
    responses: Any,
    running: Any,
    time: Any,
    columns: tuple[Columns, Columns] | None,
    off_below: Mapping[str, float] | None,
) -> tuple[Batch, tuple[Columns, Columns]]:
    """Check that the parts agree with each other, and with the `columns` of an earlier fit."""
    if responses is None:
        raise InputError("The responses are None. Only the conditions, which come first, may be.")
    fitted = columns or (None, None)
    ys, channels = stack(responses, "responses", fitted[1])
    if conditions is None:
        if fitted[0] and fitted[0].names:
            raise InputError(f"The fit had conditions {list(fitted[0].names)}. Pass them here too.")
        conditions = ys[..., :0] if isinstance(ys, np.ndarray) else [y[:, :0] for y in ys]
    xs, inputs = stack(conditions, "conditions", fitted[0])
    for role, width, least, most in (
        ("responses", len(channels.names), 1, MOST_CHANNELS),
        ("conditions", len(inputs.names), 0, MOST_CONDITIONS),
    ):
        if not least <= width <= most:
            raise InputError(
                f"There are {width} columns of {role}; from {least} to {most} can be used."
            )
    rows = Batch(xs, ys, None, None)
    lengths, theirs = rows.lengths, replace(rows, responses=xs).lengths
    if len(lengths) != len(theirs) or not len(lengths):
        raise InputError(
            f"There are conditions for {len(theirs)} assets, and responses for {len(lengths)}."
        )
    for member in np.flatnonzero(lengths != theirs)[:1]:
        raise InputError(
            f"There are {theirs[member]} rows of conditions, but {lengths[member]} of responses."
        )

    on = per_row(running, "running", lengths, "bool")
    names = inputs.names + channels.names
    for name, threshold in (off_below or {}).items():
        if name not in names:
            raise InputError(
                f"off_below names {name!r}, which is no condition or response."
                f"{suggestion(name, names)}"
            )
        source, index = (
            (xs, names.index(name)) if name in inputs.names else (ys, channels.names.index(name))
        )
        if isinstance(source, np.ndarray):
            on = ~(source[..., index] < threshold) & (True if on is None else np.asarray(on))
        else:
            on = [
                ~(one[:, index] < threshold) & (True if on is None else on[i])
                for i, one in enumerate(source)
            ]
    return Batch(xs, ys, on, per_row(time, "time", lengths, "datetime64[us]")), (inputs, channels)
