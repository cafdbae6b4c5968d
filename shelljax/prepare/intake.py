"""From the rows that a user gave to those that the model judges, given each asset's latest."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from shelljax.errors import listing, quoted
from shelljax.prepare import coding, rounding, rows, sticking
from shelljax.prepare.runs import since
from shelljax.values import clock
from shelljax.values.batch import NO_TIME, Batch, Columns, Names, Stack
from shelljax.values.stacks import take
from shelljax.values.state import Bounds, Latest, Models, Stream, Stuck

# Assets are taken in groups of about this many cells, which bounds the temporary arrays.
_GROUP_CELLS = 2**22
# So many rows in a row at another interval are a change of pace, and no run of gaps.
_ODD_STEPS = 16


class Setting(NamedTuple):
    """What reading needs of a fleet. `watched` marks the channels that may be stuck."""

    columns: Columns
    models: Models
    bounds: Bounds
    watched: np.ndarray


class Intake(NamedTuple):
    """The batch to judge, and what was found on the way.

    Attributes:
        readings: The responses as the model takes them, with none blanked.
        copies: Which of (members, rows) repeat the row before, time and all.
        strange: Which are in a mode that their asset never had.
        latest: What the whole fleet needs to read on, but for the verdicts.
        stuck: The events of stuck sensors during these rows.
        still_stuck: Which of those are open.
    """

    batch: Batch
    readings: Stack
    copies: np.ndarray
    strange: np.ndarray
    latest: Latest
    stuck: Stuck
    still_stuck: np.ndarray
    warnings: list[str]


def _groups(batch: Batch) -> Iterator[np.ndarray]:
    width = batch.responses[0].shape[1]
    for length in np.unique(batch.lengths):
        members = np.flatnonzero(batch.lengths == length)
        size = max(_GROUP_CELLS // max(length * width, 1), 1)
        yield from np.split(members, range(size, len(members), size))


def _part(stack: Stack, members: np.ndarray) -> np.ndarray:
    if isinstance(stack, np.ndarray):
        return stack[members[0] : members[-1] + 1]
    return stack[members[0]][None] if len(members) == 1 else np.stack([stack[m] for m in members])


def _whole(parts: list[np.ndarray], groups: list[np.ndarray]) -> Stack:
    if len({part.shape[1] for part in parts}) == 1:
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
    ones = [one for part in parts for one in part]
    return [ones[at] for at in np.argsort(np.concatenate(groups))]


class _Group:
    """Members with equally many rows, as arrays of (members, rows, columns) that steps change."""

    def __init__(self, setting: Setting, batch: Batch, members: np.ndarray, stream: Stream) -> None:
        self.assets = assets = batch.assets[members]
        # A slice gives views, where an index would copy.
        at = slice(assets[0], assets[-1] + 1) if (np.diff(assets) == 1).all() else assets
        self.columns, self.watched = setting.columns, setting.watched
        self.habits, self.bounds, self.before = take(
            (setting.models.habits, setting.bounds, stream.latest), at
        )
        self.resolution = setting.models.responses.resolution[at]
        self.interval = setting.models.clock.interval[at, None]
        self.given = self.x, self.y = (
            _part(batch.conditions, members),
            _part(batch.responses, members),
        )
        shape = self.y.shape[:2]
        self.after: dict[str, np.ndarray] = {}
        self.time = np.full(shape, NO_TIME) if batch.time is None else _part(batch.time, members)
        self.running = (
            np.ones(shape, bool) if batch.running is None else _part(batch.running, members)
        )
        self.seconds = clock.seconds_since(self.time, stream.last_time[at])
        self.elapsed = clock.intervals(self.seconds, self.interval)
        self.copies, self.strange = np.zeros((2, *shape), bool)
        self.rounding: np.ndarray | None = None
        self.warnings: list[str] = []
        self.stuck: tuple[list[tuple], list[bool]] = [], []

    def read(self, read_as: Names, first_rows: np.ndarray, carried: Stuck) -> None:
        """Take every step."""
        self._copies()
        self._pace()
        self._counters()
        self._modes_and_angles(read_as)
        self.readings, last = self.y, self.before.row[:, self.given[0].shape[2] :]
        if not self.y.shape[1]:
            self.stuck = list(zip(*carried, strict=True)), [True] * len(carried.asset)
            return
        same = sticking.equal(self.given[1], last)
        self._rounding(same)
        self._sticking(same, last, first_rows, carried)
        if self.copies.any():
            self.x, self.y = (np.where(self.copies[..., None], np.nan, p) for p in (self.x, self.y))
        self.after |= {"row": np.hstack([p[:, -1] for p in self.given]), "time": self.time[:, -1]}

    def _copies(self) -> None:
        self.copies = rows.copies(*self.given, self.time, (self.before.time, self.before.row))
        if self.copies.any():
            self.elapsed[self.copies] = 0
            self.warnings.append(rows.COPIES)

    def _pace(self) -> None:
        pace, odd = self.seconds / self.interval, self.before.odd_steps
        late, soon = pace > clock.STEADY, (pace > 0) & (pace < 1 / clock.STEADY)
        if not pace.size or not (late.any() or soon.any() or odd.any()):
            return
        slower = since((pace > 0) & ~late, late, np.maximum(odd, 0))
        faster = since((pace > 0) & ~soon, soon, np.maximum(-odd, 0))
        self.after["odd_steps"] = slower[:, -1] - faster[:, -1]
        for member, row in np.argwhere((slower + faster == _ODD_STEPS) & (late | soon))[:1]:
            self.warnings.append(
                f"Rows now come every {self.seconds[member, row]:g} s, and in the history every "
                f"{self.interval[member, 0]:g} s. The averages, the warm-up and a budget count "
                "rows, so their meaning has changed. Resample the rows, or fit again."
            )

    def _counters(self) -> None:
        if not any(part.counters for part in self.columns):
            return
        pace, fell, parts, first = self.seconds / self.interval, self.before.fell.copy(), [], 0
        for names, values in zip(self.columns, self.given, strict=True):
            at = np.array(names.positions(names.counters), int)
            parts.append(values.astype(float))
            parts[-1][..., at], fell[:, first + at] = coding.rates(
                values[..., at], pace, self.before.row[:, first + at], fell[:, first + at]
            )
            first += len(names.names)
        (self.x, self.y), self.after["fell"] = parts, fell

    def _modes_and_angles(self, read_as: Names) -> None:
        self.x, self.strange, warnings = coded(
            self.columns.conditions, read_as, self.x, self.habits, self.running
        )
        self.y = coding.responses(self.columns, self.y, self.x, self.habits)
        self.warnings += warnings

    def _rounding(self, same: np.ndarray) -> None:
        counts, before = self.running & ~self.copies, self.before
        found = rounding.follow(self.y, same, counts, self.bounds, self.resolution, before)
        if not len(found.member):
            return
        at, sure = found[:2], found.evidence >= rounding.SURE
        for name in ("evidence", "decimals"):
            self.after[name] = getattr(before, name).copy()
            self.after[name][at] = getattr(found, name)[:, -1]
        if not sure.any():
            return
        self.rounding = np.zeros(self.y.shape, np.float32)
        self.rounding[at[0], :, at[1]] = sure * 10.0**-found.decimals / 2
        fresh = sure.any(axis=1) & (before.evidence[at] < rounding.SURE)
        grids = zip(found.channel[fresh], found.decimals[fresh].max(axis=1), strict=True)
        names = self.columns.responses.names
        if told := listing({f"{names[c]!r} (to {10.0**-places:g})": 0 for c, places in grids}):
            self.warnings.append(
                f"Rounded more coarsely than in the history: {told}. "
                "The rounding is now treated as noise."
            )

    def _sticking(
        self, same: np.ndarray, last: np.ndarray, first_rows: np.ndarray, carried: Stuck
    ) -> None:
        y, habits, before = self.given[1], self.habits, self.before.repeats
        restarts = np.isinf(self.elapsed)
        if self.rounding is not None:
            # A rounded reading repeats as it never did in the history.
            restarts = restarts[..., None] | (self.rounding > 0)
        watched = self.watched & (habits.most_repeats < sticking.NEVER)
        counts = self.running & ~self.copies
        found = sticking.count(y, last, same, counts, restarts, before, watched, habits.rests)
        self.stuck = sticking.events(found, habits, y, self.time, self.assets, first_rows, carried)
        if len(found.member) or before.any():
            self.after["repeats"] = np.zeros_like(before)
            self.after["repeats"][found[:2]] = np.minimum(found.counts[:, -1], sticking.NEVER)
        pair, row = np.nonzero(found.counts > habits.usual_repeats[found[:2]][:, None])
        cell = member, _, channel = found.member[pair], row, found.channel[pair]
        # The machine itself may have pinned a reading at zero or an end, so that is still judged.
        (low, high), reading = habits.extent[member, channel].T, y[cell]
        if (free := (reading > low) & (reading < high) & (reading != 0)).any():
            self.y = self.y.copy()
            self.y[take(cell, free)] = np.nan


def coded(
    fitted: Names, read_as: Names, x: np.ndarray, habits: Any, wanted: np.ndarray | bool = True
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The model's own conditions, NaN in the rows of a new mode; those rows; and their warnings."""
    own = coding.conditions(fitted, x)
    if not fitted.modes:
        return own, np.zeros(x.shape[:2], bool), []
    new, warnings = coding.strangers(fitted, own, habits), []
    for index, (name, labels) in enumerate(read_as.modes):
        codes = np.unique(x[..., fitted.names.index(name)][new[..., index] & wanted])
        if len(codes):
            warnings.append(
                f"The history never had {name!r} at {quoted(labels[int(c)] for c in codes)}, "
                "so those rows are 'unfamiliar'. To judge them, fit again with some."
            )
    strange = np.asarray(new.any(axis=2))
    return np.where(strange[..., None], np.nan, own), strange, warnings


def take_in(setting: Setting, batch: Batch, read_as: Names, stream: Stream) -> Intake:
    """Read a batch that continues the stream. `read_as` names its modes, the new ones too."""
    members, groups = list(_groups(batch)), []
    for own in members:
        groups.append(group := _Group(setting, batch, own, stream))
        carried = take(stream.stuck, np.isin(stream.stuck.asset, group.assets))
        group.read(read_as, stream.rows[group.assets], carried)

    def stack(name: str, given: Stack, index: int) -> Stack:
        if all(getattr(group, name) is group.given[index] for group in groups):
            return given
        return _whole([getattr(group, name) for group in groups], members)

    def padded(name: str) -> np.ndarray:
        whole = np.zeros((len(batch.assets), batch.lengths.max()), getattr(groups[0], name).dtype)
        for own, group in zip(members, groups, strict=True):
            whole[own, : group.y.shape[1]] = getattr(group, name)
        return whole

    errors = None
    if any(group.rounding is not None for group in groups):
        each = [
            np.zeros(g.y.shape, np.float32) if g.rounding is None else g.rounding for g in groups
        ]
        errors = _whole(each, members)
    changed = {
        name: getattr(stream.latest, name).copy() for name in {n for g in groups for n in g.after}
    }
    for group in groups:
        for name, values in group.after.items():
            changed[name][group.assets] = values
    lines = [line for group in groups for line in group.stuck[0]]
    stuck = Stuck(
        *(np.array([line[at] for line in lines], p.dtype) for at, p in enumerate(Stuck.none()))
    )
    x, y = stack("x", batch.conditions, 0), stack("y", batch.responses, 1)
    unchanged = x is batch.conditions and not read_as.modes, y is batch.responses
    resident = (
        batch.resident[0] if unchanged[0] else None,
        batch.resident[1] if unchanged[1] else None,
    )
    return Intake(
        Batch(batch.assets, x, y, batch.running, batch.time, padded("elapsed"), errors, resident),
        stack("readings", batch.responses, 1),
        padded("copies"),
        padded("strange"),
        stream.latest._replace(**changed),
        stuck,
        np.array([flag for group in groups for flag in group.stuck[1]], bool),
        list(dict.fromkeys(warning for group in groups for warning in group.warnings)),
    )
