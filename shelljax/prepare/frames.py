"""Where a frame becomes an array: users' tables, lined up with a model's columns."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from shelljax.errors import InputError, suggestion
from shelljax.values.batch import Names, Stack

# One asset's (rows, columns): a NumPy or JAX array, nested lists, or a pandas or polars frame.
Table: TypeAlias = ArrayLike
# A fleet's: an array of (assets, rows, columns), or a table for each asset, in order or by name.
Tables: TypeAlias = ArrayLike | Sequence[Table] | Mapping[Any, Table]


def _is_frame(table: Any) -> bool:
    return type(table).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow", "narwhals")


def _from_frame(table: Any, role: str, known: Names | None) -> tuple[np.ndarray, Names]:
    import narwhals as nw  # Only users of frames pay for this import.

    fitted = known.names if known and known.given else ()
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
    names = known.names if known and known.given else tuple(labels)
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
    return values, Names(names, given=True)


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


def _named(array: np.ndarray, role: str, known: Names | None) -> Names:
    width = array.shape[-1]
    if known is None:
        prefix = "x" if role == "conditions" else "y"
        return Names(tuple(f"{prefix}{index}" for index in range(width)), given=False)
    if width != len(known.names):
        raise InputError(f"The {role} have {width} columns, but the fit had {len(known.names)}.")
    return known


def table(values: Any, role: str, known: Names | None) -> tuple[np.ndarray, Names]:
    """One asset's (rows, columns). A vector is one column, or one row if the fit had several."""
    if _is_frame(values):
        array, found = _from_frame(values, role, known)
        return array, _named(array, role, known or found)
    array = _numbers(values, role)
    if array.ndim < 2:
        array = array.reshape((1, -1) if known and len(known.names) > 1 else (-1, 1))
    if array.ndim != 2:
        raise InputError(
            f"The {role} must be (rows, columns), not {array.shape}. Fleet takes many assets."
        )
    return array, _named(array, role, known)


def stack(values: Any, role: str, known: Names | None) -> tuple[Stack, Names]:
    """Several assets' tables. An array of (assets, columns) is one row for each."""
    if isinstance(values, list | tuple):
        if not values:
            raise InputError(f"The {role} hold no asset.")
        tables = []
        for one in values:
            array, known = table(one, role, known)
            tables.append(array)
        assert known is not None
        return tables, known
    if _is_frame(values):
        raise InputError(
            f"A fleet takes its {role} as a list or a dict with one frame for each asset."
        )
    array = _numbers(values, role)
    array = array[:, None] if array.ndim == 2 and known else array
    if array.ndim != 3:
        raise InputError(f"A fleet's {role} must be (assets, rows, columns), not {array.shape}.")
    return array, _named(array, role, known)


def index_times(values: Any) -> list[np.ndarray] | None:
    """Each asset's times in UTC, if all the tables are pandas' and have a `DatetimeIndex`."""
    if not isinstance(values, list | tuple):
        return None
    indexes: list[Any] = [getattr(one, "index", None) for one in values]
    if not all(type(index).__name__ == "DatetimeIndex" for index in indexes):
        return None
    return [(index.tz_convert(None) if index.tz else index).to_numpy() for index in indexes]
