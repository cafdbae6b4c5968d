"""Which columns of a history are modes, angles and counters: as declared, or as they look."""

from collections.abc import Iterator, Sequence

import numpy as np

from shelljax.errors import InputError, quoted, suggestion
from shelljax.options import Options
from shelljax.values.batch import Columns, History, Names

MOST_MODES, _MOST_CODED = 64, 128
# Of each asset only so many rows are looked at, and of a fleet so many assets.
_ROWS, _ASSETS = 20_000, 16


def check_modes(names: Names) -> None:
    """Refuse more modes than a fit can tell apart."""
    for name, labels in names.modes:
        if len(labels) > MOST_MODES:
            raise InputError(
                f"Condition {name!r} has {len(labels):,} modes, such as {quoted(labels[:3])}, and "
                f"the limit is {MOST_MODES}. If it holds readings, convert it to numbers."
            )
    if len(names.sources) > _MOST_CODED:
        raise InputError(
            f"With one for each mode there are {len(names.sources)} conditions, and the limit is "
            f"{_MOST_CODED}. Leave out a column of modes."
        )


def _rises(column: np.ndarray) -> float:
    """The share of its steps in which a column rises, if it only ever falls by a reset; else 0."""
    steps = np.diff(column)
    rises, falls = steps[steps > 0], -steps[steps < 0]
    # Ten rises without a fall are seldom chance, and a reset undoes at least five.
    if len(rises) < 10 * (len(falls) + 1) or (falls < 5 * np.median(rises)).any():
        return 0.0
    return len(rises) / len(steps)


def _wraps(column: np.ndarray) -> bool:
    """Whether it spans 360, and jumps from end to end far more often than half way."""
    jumps = np.abs(np.diff(column))
    across, half_way = (jumps > 300).sum(), ((jumps > 150) & (jumps < 210)).sum()
    return bool(355 < np.ptp(column) <= 360.5 and across > 2 + 3 * half_way) and _fine(column)


def _fine(column: np.ndarray) -> bool:
    return len(np.unique(column)) > 12


def _is_coded(column: np.ndarray) -> bool:
    """Whole numbers of a few levels. Two levels are the same as modes or as amounts."""
    return bool((column == np.round(column)).all()) and 2 < len(np.unique(column)) <= 12


def _series(histories: Sequence[History], role: int, at: int) -> Iterator[np.ndarray]:
    for history in histories:
        column = history[role][:_ROWS, at]
        if len(column := column[np.isfinite(column) & (np.abs(column) < np.float64(1e150))]) > 30:
            yield column


def _suspects(histories: Sequence[History], role: int) -> list[int]:
    """The columns that may be of some kind: a quick screen, as most rise and fall about equally."""
    flagged = np.zeros(histories[0][role].shape[1], bool)
    for history in histories:
        rows = history[role][:_ROWS]
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.diff(rows, axis=0)
            flagged |= (steps > 0).sum(axis=0) > 5 * (steps < 0).sum(axis=0)
            flagged |= (np.abs(steps) > 300).any(axis=0)
    return np.flatnonzero(flagged | (role == 0)).tolist()


def _declared(options: Options, columns: Columns) -> None:
    every = columns.conditions.names + columns.responses.names
    modes, angles, counters = (
        set(getattr(options, option) or ()) for option in ("modes", "angles", "counters")
    )
    for option, names in (("modes", modes), ("angles", angles), ("counters", counters)):
        for name in sorted(names - set(columns.conditions.names if option == "modes" else every)):
            role = "condition" if option == "modes" else "column"
            raise InputError(
                f"{option} names {name!r}, which is no {role} of this history."
                f"{suggestion(name, set(every) - {name})}"
            )
    modes |= {name for name, _ in columns.conditions.modes}
    for name in sorted(modes & angles | modes & counters | angles & counters):
        raise InputError(f"{name!r} can be only one of a mode, an angle and a counter.")


def settle(
    options: Options, columns: Columns, histories: Sequence[History]
) -> tuple[Columns, list[str]]:
    """The columns with their kinds, and a warning for each guess that only the user can settle."""
    _declared(options, columns)
    histories = histories[:: -(-len(histories) // _ASSETS)]
    counters, angles = list(options.counters or ()), options.angles or ()
    doubts: dict[str, list[str]] = {"counters": [], "angles": [], "modes": []}
    # If a condition only drifts one way, a reading may rightly do the same.
    drifts = False
    for role, part in enumerate(columns):
        for at in _suspects(histories, role):
            name, series = part.names[at], list(_series(histories, role, at))
            if not series or name in (*counters, *angles, *dict(part.modes)):
                continue
            rises = [_rises(column) for column in series if np.ptp(column) > 0] or [0]
            drifts |= role == 0 and max(*rises, *(_rises(-column) for column in series)) > 0
            if min(rises) > 0.2 and role == 1 and not drifts and options.counters is None:
                counters.append(name)
            elif min(rises) > 0:
                doubts["counters"].append(name)
            elif any(map(_wraps, series)):
                doubts["angles"].append(name)
            elif role == 0 and _is_coded(np.concatenate(series)):
                doubts["modes"].append(name)

    def of(part: Names) -> Names:
        own = (tuple(n for n in part.names if n in kind) for kind in (angles, counters))
        return Names(part.names, part.given, part.modes, *own)

    looks = {
        "counters": "Only ever rising, like a running total",
        "angles": "Wrapping at 360, like a direction",
        "modes": "A few whole numbers, like codes for modes",
    }
    warnings = [
        f"{looks[option]}: {quoted(names)}. If so, say so in {option} (--{option}). "
        f"If not, {option}=[] (--{option} '') settles it."
        for option, names in doubts.items()
        if names and getattr(options, option) != ()
    ]
    settled = Columns(*map(of, columns))
    check_modes(settled.conditions)
    return settled, warnings
