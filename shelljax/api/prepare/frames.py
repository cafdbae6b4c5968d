"""Where a frame becomes an array: users' tables, lined up with a model's columns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from shelljax.errors import InputError, suggestion
from shelljax.values.batch import Names, Stack
from shelljax.values.spelling import match_name

# One asset's (rows, columns): a NumPy or JAX array, nested lists, or a pandas or polars frame.
Table: TypeAlias = ArrayLike
# A fleet's: an array of (assets, rows, columns), or a table for each asset, in order or by name.
Tables: TypeAlias = ArrayLike | Sequence[Table] | Mapping[Any, Table]


def _is_frame(table: Any) -> bool:
    return type(table).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow", "narwhals")


def _label(value: Any) -> str | None:
    """A mode's name, or None if it is missing. 3, 3.0 and "3" are one mode."""
    text = "" if value is None else str(value).strip()
    try:
        number = float(value if isinstance(value, bool | np.bool_) else text)
    except ValueError:
        return None if text in ("", "<NA>") else text
    return f"{number:.15g}" if np.isfinite(number) else None


def _coded(cells: np.ndarray, labels: tuple[str, ...]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each cell's place among the labels, and the labels with any new ones at their end."""
    places, values = {label: at for at, label in enumerate(labels)}, cells.astype(str)
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    found = [_label(cell) for cell in cells[first]]
    codes = [np.nan if one is None else places.setdefault(one, len(places)) for one in found]
    return np.array(codes, float)[inverse], tuple(places)


def _with_modes(
    columns: list[np.ndarray], names: Names, declared: Sequence[str] | None
) -> tuple[list[np.ndarray], Names]:
    """The columns as numbers. In a first table, text and the `declared` columns become modes."""
    modes = dict(names.modes)
    for at, name in enumerate(names.names):
        text = columns[at].dtype.kind not in "f"
        if name in modes or (declared is not None and (text or name in declared)):
            columns[at], modes[name] = _coded(columns[at], modes.get(name, ()))
        elif text:
            raise InputError(
                f"Column {name!r} holds text, and in the fit it held numbers. Convert it."
            )
    return columns, names._replace(modes=tuple(modes.items()))


def _from_frame(table: Any, role: str, known: Names | None) -> tuple[list[np.ndarray], int, Names]:
    """The frame's columns, its height, and its names. Only conditions may hold text."""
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
    names, columns = fitted or tuple(labels) * (not known or not known.given), []
    for name in names:
        spelled = name if name in labels else match_name(name, list(labels))
        if spelled is None or (spelled != name and spelled in names):
            raise InputError(
                f"The {role} lack the column {name!r} that the fit had.{suggestion(name, labels)}"
            )
        column = frame.get_column(labels[spelled])
        if column.dtype.is_numeric() or column.dtype == nw.Boolean:
            columns.append(column.cast(nw.Float64).to_numpy())
        elif column.null_count() == len(column):
            columns.append(np.full(len(column), np.nan))
        elif role == "conditions" and column.dtype in (
            nw.String,
            nw.Categorical,
            nw.Enum,
            nw.Object,
        ):
            columns.append(np.array(column.to_list(), object))
        else:
            raise InputError(
                f"Column {name!r} of the {role} holds {column.dtype}, not numbers. "
                "Convert it or leave it out."
            )
    return columns, len(frame), Names(names, given=True)


def _numbers(values: Any, role: str) -> np.ndarray:
    """An array of floats; or of objects, if it holds conditions and some are text."""
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan)
            if isinstance(values, np.ma.MaskedArray)
            else np.asarray(values)
        )
        if array.dtype.kind in "cmM":
            raise TypeError(f"they are {array.dtype}")
        if role == "conditions" and array.dtype.kind in "OUT":
            return _floats_or_text(array)
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"The {role} must be a rectangular array of real numbers: {error}"
        ) from None


def _floats_or_text(array: np.ndarray) -> np.ndarray:
    try:
        return array.astype(float)
    except ValueError:
        return array.astype(object)


def _named(width: int, role: str, known: Names | None) -> Names:
    if known is None:
        prefix = "x" if role == "conditions" else "y"
        return Names(tuple(f"{prefix}{index}" for index in range(width)), given=False)
    if width != len(known.names):
        raise InputError(f"The {role} have {width} columns, but the fit had {len(known.names)}.")
    return known


def _of_array(
    array: np.ndarray, role: str, known: Names | None, modes: Sequence[str]
) -> tuple[np.ndarray, Names]:
    names = _named(array.shape[-1], role, known)
    if array.dtype != object and not names.modes and not set(modes) & set(names.names):
        return array, names
    columns = [_floats_or_text(column) for column in array.reshape(-1, array.shape[-1]).T]
    columns, names = _with_modes(columns, names, None if known else modes)
    return np.stack(columns, axis=1).reshape(array.shape), names


def table(
    values: Any, role: str, known: Names | None, modes: Sequence[str] = ()
) -> tuple[np.ndarray, Names]:
    """One asset's (rows, columns). A vector is one column, or one row if the fit had several.

    Modes become codes, and the names that come back list any new ones.
    """
    if _is_frame(values):
        columns, rows, found = _from_frame(values, role, known)
        names = _named(len(columns), role, known or found)
        columns, names = _with_modes(columns, names, None if known else modes)
        return np.stack(columns, axis=1) if columns else np.empty((rows, 0)), names
    array = _numbers(values, role)
    if array.ndim < 2:
        array = array.reshape((1, -1) if known and len(known.names) > 1 else (-1, 1))
    if array.ndim != 2:
        raise InputError(
            f"The {role} must be (rows, columns), not {array.shape}. Fleet takes many assets."
        )
    return _of_array(array, role, known, modes)


def stack(
    values: Any,
    role: str,
    known: Names | None,
    modes: Sequence[str] = (),
    stays: Callable[[Any], bool] = lambda _: False,
) -> tuple[Stack, Names]:
    """Several assets' tables. An array of (assets, columns) is one row for each."""
    if isinstance(values, list) and len(values) == 1 and stays(values[0]) and values[0].ndim == 2:
        values = values[0][None]
    if isinstance(values, list | tuple):
        if not values:
            raise InputError(f"The {role} hold no asset.")
        tables = []
        for one in values:
            array, known = table(one, role, known, modes)
            tables.append(array)
        assert known is not None
        return tables, known
    if _is_frame(values):
        raise InputError(
            f"A fleet takes its {role} as a list or a dict with one frame for each asset."
        )
    array = values if stays(values) else _numbers(values, role)
    array = array[:, None] if array.ndim == 2 and known else array
    if array.ndim != 3:
        raise InputError(f"A fleet's {role} must be (assets, rows, columns), not {array.shape}.")
    return _of_array(array, role, known, modes)


def index_times(values: Any) -> list[np.ndarray] | None:
    """Each asset's times in UTC, if all the tables are pandas' and have a `DatetimeIndex`."""
    if not isinstance(values, list | tuple):
        return None
    indexes: list[Any] = [getattr(one, "index", None) for one in values]
    if not all(type(index).__name__ == "DatetimeIndex" for index in indexes):
        return None
    return [(index.tz_convert(None) if index.tz else index).to_numpy() for index in indexes]


def filtered(table: Any, rows: np.ndarray) -> Any:
    """The rows of one asset's table where a mask is true. A frame stays a frame."""
    if hasattr(table, "iloc") or not _is_frame(table):
        return table[rows] if hasattr(table, "shape") else np.array(table, object)[rows].tolist()
    return table.filter(rows)
