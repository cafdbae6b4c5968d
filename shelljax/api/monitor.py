"""One asset: a fleet of one, without the asset axis."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, Self, Unpack

import jax
import numpy as np
from jaxtyping import Float

from shelljax._atomic import PathLike
from shelljax.api import pure
from shelljax.api.events.records import Event
from shelljax.api.fleet import Fleet
from shelljax.api.from_pure import Labels
from shelljax.api.prepare.frames import Table
from shelljax.api.prepare.rows import Mask, Times
from shelljax.api.prepare.sampling import Chunks
from shelljax.api.pure import Pure
from shelljax.api.result import Result, alone
from shelljax.api.summary import Summary
from shelljax.core.chart import Chart
from shelljax.core.kriging import Kernel
from shelljax.engine.fitting import with_weights
from shelljax.errors import InputError
from shelljax.model.bootstrap import Depth, Spread
from shelljax.model.monitor import Model, State
from shelljax.options import (
    ABOUT,
    ADJUSTABLE,
    Adjustable,
    Keywords,
    Options,
    guarded_setattr,
    spell_out,
)
from shelljax.store import file
from shelljax.values.decisions import Decision
from shelljax.values.stacks import take
from shelljax.values.state import Learning


def _one(values: Any) -> Any:
    """One asset's values as those of a fleet."""
    return None if values is None else [values]


class Monitor:
    """Learns a machine's healthy shell, and alarms when rows leave it.

    Conditions are (rows, L), or None, and responses are (rows, N): NumPy or JAX arrays, or pandas
    or polars frames, whose columns are matched by name. NaN marks a missing cell.

    >>> from shelljax import simulate
    >>> run = simulate.machine(2010).with_fault(simulate.Fault(2000, size=10, channels=[2]))
    >>> monitor = Monitor().fit(run.conditions[:2000], run.responses[:2000])
    >>> event = monitor.score(run.conditions[2000:], run.responses[2000:]).events()[0]
    >>> event.kind, event.channels[0].channel
    ('sudden', 'y2')
    """

    def __init__(self, **options: Unpack[Keywords]) -> None:
        """A monitor that is not fitted yet. docs/monitor.md says how to choose the options."""
        self._fleet = Fleet(devices=jax.local_devices()[:1], **vars(Options(**options)))

    spell_out(__init__, ABOUT)
    __setattr__ = guarded_setattr

    @property
    def options(self) -> dict[str, Any]:
        """A copy of every option's value, learned weights included."""
        options, found = with_weights(self._fleet._options, self.learning), self.learning
        if found and found.status == "added":
            options = options.but(
                channel_weights=found.channels, condition_weights=found.conditions
            )
        return options.as_dict()

    @property
    def metadata(self) -> dict[str, Any]:
        """Notes of your own, saved with the model. They must suit JSON."""
        return self._fleet.metadata

    @property
    def conditions(self) -> tuple[str, ...]:
        """The conditions' names. Unnamed ones are "x0", "x1" and so on."""
        return self._fleet.conditions

    @property
    def channels(self) -> tuple[str, ...]:
        """The responses' names. Unnamed ones are "y0", "y1" and so on."""
        return self._fleet.channels

    @property
    def in_alarm(self) -> bool:
        """Whether the last row that `update` scored was in alarm."""
        return "alarm" in self._fleet.status.values()

    @property
    def rows_seen(self) -> int:
        """How many rows `update` has been given since the stream started."""
        return next(iter(self._fleet.rows_seen.values()))

    @property
    def last_time(self) -> datetime | None:
        """The latest time that `update` has been given."""
        return next(iter(self._fleet.last_time.values()))

    @property
    def learning(self) -> Learning | None:
        """The weights by name and the loss curves, if this monitor came from `learn_weights`."""
        return next(iter(self._fleet.learning.values()), None)

    @property
    def faults(self) -> tuple[str, ...]:
        """The names of the faults that `learn_fault` has taught."""
        return self._fleet.faults

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """The accepts, mutes, verdicts and changes of model since `fit`, oldest first."""
        return self._fleet.decisions

    @property
    def stale(self) -> str | None:
        """Why the model no longer describes the recent rows, or None while it does."""
        return next(iter(self._fleet.stale.values()), None)

    def summary(self) -> Summary:
        """How the fit went."""
        return next(iter(self._fleet.summary().values()))

    def fit(
        self,
        conditions: Table | None,
        responses: Table,
        *,
        exclude: Mask = None,
        time: Times = None,
        running: Mask = None,
    ) -> Self:
        """Learn healthy history, given in time order, leaving out rows where `exclude` is true.

        `time`, or a frame's `DatetimeIndex`, tells the pauses and how many rows make a year. Rows
        where `running` is false are left out too, but count as part of the year.
        """
        more = {"exclude": _one(exclude), "time": _one(time), "running": _one(running)}
        self._fleet.fit(_one(conditions), _one(responses), **more)
        return self

    def fit_chunks(self, chunks: Chunks) -> Self:
        """Fit a history larger than memory from chunks of `fit`'s arguments.

        Each is `(conditions, responses[, exclude[, time[, running]]])`.
        Give a list, or a function that yields them afresh: a long history is read twice, to set
        the limits on a sample of its blocks, and to add the other rows to the manifold.
        """

        def with_axis() -> Iterator[tuple[Any, ...]]:
            for chunk in chunks() if callable(chunks) else chunks:
                yield tuple(map(_one, chunk)) if isinstance(chunk, tuple | list) else ()

        self._fleet.fit_chunks(
            with_axis if callable(chunks) or isinstance(chunks, Iterable) else chunks
        )
        return self

    def score(
        self,
        conditions: Table | None,
        responses: Table,
        *,
        running: Mask = None,
        time: Times = None,
    ) -> Result:
        """What `update` would return, leaving the monitor unchanged."""
        rows = _one(conditions), _one(responses)
        return alone(self._fleet.score(*rows, running=_one(running), time=_one(time)))

    def update(
        self,
        conditions: Table | None,
        responses: Table,
        *,
        running: Mask = None,
        time: Times = None,
    ) -> Result:
        """Score the stream's next rows. Any chunking gives one result, and nothing is learned.

        Rows where `running` is false are "off". `time` labels rows and events, and tells the
        lags of pauses.
        """
        rows = _one(conditions), _one(responses)
        return alone(self._fleet.update(*rows, running=_one(running), time=_one(time)))

    def pure(self) -> Pure:
        """The model and its stream's state, for the user's own `jit`, `vmap` and `grad`.

        `scan(pure.model, pure.state, *pure.arrays(conditions, responses))`, with the `scan` of
        `shelljax.model.monitor`, gives the alarms that `score` gives.
        """
        return pure.of(*self._fleet._live, alone=True)

    @classmethod
    def from_pure(
        cls,
        model: Model | Pure,
        state: State | None = None,
        *,
        conditions: Sequence[str] | None = None,
        channels: Sequence[str] | None = None,
        interval: timedelta | None = None,
    ) -> Self:
        """A monitor that gives a pure model's alarms, and has events, reports and `save`.

        Args:
            model: What `shelljax.model.monitor.fit` gave. Or what `pure()` gave, with its model or
                its state changed by `dataclasses.replace`, and then names and units are kept.
            state: Where the stream stands. By default it starts afresh, or is that of the `Pure`.
            conditions: The conditions' names.
            channels: The responses' names.
            interval: The usual time between rows. Pauses and a budget of events need it.
        """
        made = cls()
        made._fleet._adopt(model, state, Labels(None, conditions, channels, interval), alone=True)
        return made

    def predict(
        self, conditions: Table | None
    ) -> tuple[Float[np.ndarray, "rows channels"], Float[np.ndarray, " rows"]]:
        """The healthy responses at these conditions, and σ_M, in the responses' units."""
        return take(self._fleet.predict(_one(conditions)), 0)

    def band(self, conditions: Table | None) -> Float[np.ndarray, "rows channels"]:
        """The standard deviation of healthy rows about the prediction."""
        return self._fleet.band(_one(conditions))[0]

    def explain(
        self, conditions: Table | None, responses: Table
    ) -> Float[np.ndarray, "rows channels"]:
        """Each channel's share of each row's squared distance, positive above the manifold.

        A row's sizes add up to 1, and a missing cell gets NaN.
        """
        return self._fleet.explain(_one(conditions), _one(responses))[0]

    def reset(self) -> Self:
        """Restart the stream: no trend, no alarm, row 0."""
        self._fleet.reset()
        return self

    def adjust(self, **options: Unpack[Adjustable]) -> Self:
        """Change options that need no refit. The others stay, and the stream goes on."""
        self._fleet.adjust(**options)
        return self

    spell_out(adjust, ADJUSTABLE, defaults=False)

    def mute(
        self,
        channels: Sequence[str],
        *,
        undo: bool = False,
        author: str | None = None,
        note: str = "",
    ) -> Self:
        """Add channels to those muted, or with `undo` take them off. The stream goes on."""
        self._fleet.mute(channels, undo=undo, author=author, note=note)
        return self

    def accept(
        self, event: Event | str, *, undo: bool = False, author: str | None = None, note: str = ""
    ) -> Self:
        """Take an open event's present behaviour for normal. The stream goes on.

        Give the event, or its `id`. Its channels are moved to where they have lately been, at each
        of the conditions that it has seen, and a return towards their old level is normal too. The
        event closes, and other events stay. `undo` takes an earlier accept of this event back.
        """
        self._fleet.accept(event, undo=undo, author=author, note=note)
        return self

    def verdict(
        self, event: Event | str, verdict: str, *, author: str | None = None, note: str = ""
    ) -> Self:
        """Record that an event, open or closed, was "real", "false" or "expected".

        No score changes. `refit` learns from false events, and never from real ones, and `backtest`
        takes the real ones for failures.
        """
        self._fleet.verdict(event, verdict, author=author, note=note)
        return self

    def refit(
        self,
        conditions: Table | None,
        responses: Table,
        *,
        exclude: Mask = None,
        time: Times = None,
        running: Mask = None,
        keep_events: bool | None = None,
        author: str | None = None,
        note: str = "",
    ) -> Self:
        """Fit a new model on these rows, and let the stream go on under it.

        Open events, their ids, the row count, mutes, learned weights and known faults all stay.
        Rows in which the old model finds an event are left out, unless `keep_events` is true. If
        nearly all are such, they are fitted with a warning, or refused if `keep_events` is false.
        """
        more = {"exclude": _one(exclude), "time": _one(time), "running": _one(running)}
        more |= {"keep_events": keep_events, "author": author, "note": note}
        self._fleet.refit(_one(conditions), _one(responses), **more)
        return self

    def extend(self, conditions: Table | None, responses: Table, *, running: Mask = None) -> Self:
        """Learn new conditions from those of these rows that are "ok" or "unfamiliar"."""
        self._fleet.extend(_one(conditions), _one(responses), running=_one(running))
        return self

    def rebaseline(
        self,
        conditions: Table | None,
        responses: Table,
        *,
        running: Mask = None,
        author: str | None = None,
        note: str = "",
    ) -> Self:
        """Shift each channel to these healthy rows, as after maintenance. The stream restarts."""
        rows = _one(conditions), _one(responses)
        self._fleet.rebaseline(*rows, running=_one(running), author=author, note=note)
        return self

    def bootstrap(
        self,
        conditions: Table | None,
        responses: Table,
        *,
        at: Table | None = None,
        resamples: int = 1000,
        seed: int = 0,
        depth: Depth = "reweight",
        block: int | None = None,
        progress: bool | None = None,
        replicates: bool = False,
    ) -> Spread:
        """Resample the fitted history, for σ_M at the conditions `at` and the shell's intervals.

        Args:
            conditions: The history's conditions, in time order.
            responses: Its responses.
            at: Conditions, as (points, L).
            resamples: How many; rounded up to a multiple of 32.
            seed: One seed gives one result for any memory budget; on a GPU, up to rounding.
            depth: "reweight" the rows within the fitted clusters, or "recluster" each resample.
            block: Consecutive rows to resample together; by default chosen from the data.
            progress: Show a bar; by default for long runs in a terminal or a notebook.
            replicates: Keep each resample in the result's `replicates`, for your own quantiles.
        """
        spread = self._fleet.bootstrap(
            _one(conditions),
            _one(responses),
            at=None if at is None else {self._fleet.assets[0]: at},
            resamples=resamples,
            seed=seed,
            depth=depth,
            block=block,
            progress=progress,
            replicates=replicates,
        )
        return take(spread, 0)

    def learn_weights(
        self,
        conditions: Table | None,
        responses: Table,
        *,
        faulty: Mask = None,
        rounds: int = 2,
        steps: int = 50,
        learning_rate: float = 0.1,
        time: Times = None,
    ) -> "Monitor":
        """A new monitor with learned weights, fitted and calibrated on the healthy rows.

        Without `faulty` the weights maximize held-out likelihood. With it, the general detector
        stays, and each round adds weights for the marked rows that are still missed, if held-out
        rows support them. All share one false-alarm rate. See `learning` on the result.
        """
        tuned = Monitor()
        tuned._fleet = self._fleet.learn_weights(
            _one(conditions),
            _one(responses),
            faulty=_one(faulty),
            rounds=rounds,
            steps=steps,
            learning_rate=learning_rate,
            time=_one(time),
        )
        return tuned

    def learn_fault(
        self,
        name: str,
        conditions: Table | Sequence[Table] | None,
        responses: Table | Sequence[Table],
        *,
        running: Mask = None,
        time: Times = None,
    ) -> Self:
        """Learn a fault's signature from the rows of one spell of it, or from a list of spells.

        The monitor becomes more sensitive to it, and later events that are like it give `name` in
        `resembles`. Teaching a known name adds to what is known. The stream goes on.
        """
        given: list[Any] = [conditions, responses, running, time]
        if not (isinstance(responses, list | tuple) and responses and np.ndim(responses[0]) == 2):
            given = [_one(part) for part in given]
        count = len(given[1] or [None])
        given = [[None] * count if part is None else part for part in given]
        if any(not isinstance(part, list | tuple) or len(part) != count for part in given):
            raise InputError(
                f"The responses are a list of {count} spells, so all else must be too."
            )
        self._fleet._teach(name, [(None, *map(_one, spell)) for spell in zip(*given, strict=True)])
        return self

    def forget_fault(self, name: str) -> Self:
        """Drop a known fault. The stream goes on."""
        self._fleet.forget_fault(name)
        return self

    def save(self, path: PathLike) -> None:
        """Write the model, its options, the stream's state and `metadata`, atomically."""
        self._fleet._save(path, "monitor")

    @classmethod
    def load(
        cls, path: PathLike, *, charts: Sequence[Chart] = (), kernel: Kernel | None = None
    ) -> Self:
        """Read what `save` wrote. The stream goes on from where it was.

        A file holds no code. If the model has your own `charts` or `kernel`, give them again.
        """
        contents = file.read(path, charts, kernel)
        if contents.kind != "monitor":
            raise InputError(
                f"{path} holds a fleet of {len(contents.assets)} assets. Open it with Fleet.load."
            )
        return cls()._restore(contents)

    def _restore(self, contents: file.Contents) -> Self:
        self._fleet._restore(contents)
        return self

    def __repr__(self) -> str:
        if isinstance(self._fleet._held, Options):
            return "Monitor(not fitted)"
        counts = {"condition": len(self.conditions), "channel": len(self.channels)}
        size = ", ".join(f"{n} {noun}{'s' * (n != 1)}" for noun, n in counts.items())
        return f"Monitor({self.options['method']}: {size})\n{self.summary()}"


def load(
    path: PathLike, *, charts: Sequence[Chart] = (), kernel: Kernel | None = None
) -> Monitor | Fleet:
    """Read a model file as whichever of the two wrote it, with any code of yours that it names."""
    contents = file.read(path, charts, kernel)
    return (Monitor() if contents.kind == "monitor" else Fleet())._restore(contents)
