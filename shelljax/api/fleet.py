"""Many assets at once."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import wraps
from typing import Any, Literal, NamedTuple, Self, TypeVar, Unpack, cast

import jax
import numpy as np
from jaxtyping import Float

from shelljax._atomic import PathLike
from shelljax.api import answers, handover, pure, result, retraining, scoring, summary, teaching
from shelljax.api.events import staleness
from shelljax.api.events.records import Event
from shelljax.api.from_pure import Labels, adopt
from shelljax.api.prepare import rows, sampling
from shelljax.api.prepare.assets import Assets, by_asset, locate, named
from shelljax.api.prepare.frames import Tables
from shelljax.api.prepare.rows import FleetTimes, Masks
from shelljax.api.pure import Pure
from shelljax.api.result import Result
from shelljax.api.summary import Summary
from shelljax.core.chart import Chart
from shelljax.core.kriging import Kernel
from shelljax.engine import bootstrap, fitting, learning, queries
from shelljax.engine.devices import Devices
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError, quoted, warn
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
from shelljax.values.batch import Batch, Columns, Names
from shelljax.values.decisions import Decision, settled, signed
from shelljax.values.stacks import take
from shelljax.values.state import Learning, Stream

Method = TypeVar("Method", bound=Callable[..., Any])


class _Live(NamedTuple):
    """All that a fitted fleet holds. Methods replace it in one assignment, as their last step.

    So neither an error nor an interrupt can leave a fleet half changed.
    """

    fitted: Fitted
    stream: Stream


def _one_at_a_time(method: Method) -> Method:
    """Make threads take turns at a method that changes the fleet, or one's change would be lost."""

    @wraps(method)
    def locked(self: "Fleet", /, *arguments: Any, **named: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **named)

    return cast(Method, locked)


class Fleet:
    """`Monitor` with a leading asset axis. Each asset gets what it would get alone.

    Data is an array of (assets, rows, columns); a list of arrays or frames, of any lengths; or a
    dict of them by asset name. After the fit, an array of (assets, columns) is one row for each.
    `assets=` says whose rows they are, when only some report.

    >>> from shelljax import simulate
    >>> runs = [simulate.machine(256, seed=unit, unit=unit) for unit in range(2)]
    >>> x, y = [run.conditions for run in runs], [run.responses for run in runs]
    >>> fleet = Fleet(false_alarm_rate=0.01).fit(x, y)
    >>> fleet.update({"1": x[1][:1]}, {"1": y[1][:1] + 1}).status.tolist()
    [['alarm']]
    """

    def __init__(
        self, *, devices: Sequence[jax.Device] | None = None, **options: Unpack[Keywords]
    ) -> None:
        """A fleet that is not fitted yet. Its assets share `devices`, by default all."""
        if devices is not None and not len(devices):
            raise InputError("devices is empty. Leave it out to use all of them.")
        self._held: Options | _Live = Options(**options)
        self._devices = Devices(tuple(jax.devices() if devices is None else devices))
        self._attached: dict[str, np.ndarray] = {}
        self._lock = threading.RLock()
        self.metadata: dict[str, Any] = {}

    spell_out(__init__, ABOUT)
    __setattr__ = guarded_setattr

    @property
    def _live(self) -> _Live:
        if isinstance(self._held, Options):
            raise InputError("Nothing is fitted yet. Call fit on healthy history, or load a file.")
        return self._held

    @property
    def _fitted(self) -> Fitted | None:
        return None if isinstance(self._held, Options) else self._held.fitted

    @property
    def _options(self) -> Options:
        return self._held if isinstance(self._held, Options) else self._held.fitted.options

    # Where it stands

    @property
    def options(self) -> dict[str, Any]:
        """A copy of every option's value."""
        return self._options.as_dict()

    @property
    def assets(self) -> tuple[str, ...]:
        """The assets' names, in order. Unnamed assets are "0", "1" and so on."""
        return self._live.fitted.assets

    @property
    def conditions(self) -> tuple[str, ...]:
        """The conditions' names. Unnamed ones are "x0", "x1" and so on."""
        return self._live.fitted.columns.conditions.names

    @property
    def channels(self) -> tuple[str, ...]:
        """The responses' names. Unnamed ones are "y0", "y1" and so on."""
        return self._live.fitted.columns.responses.names

    @property
    def status(self) -> dict[str, str]:
        """Each asset's standing: "ok", "alarm", or "unfitted" for want of usable history."""
        fitted, stream = self._live
        standing = np.where(fitted.fetch(stream.state.alarm.alarm), "alarm", "ok")
        return self._by_name(np.where(fitted.bounds.fitted, standing, "unfitted"))

    @property
    def rows_seen(self) -> dict[str, int]:
        """How many rows `update` has been given since each asset's stream started."""
        return self._by_name(self._live.stream.rows)

    @property
    def last_time(self) -> dict[str, datetime | None]:
        """The latest time that `update` has been given for each asset."""
        return self._by_name(self._live.stream.last_time)

    @property
    def learning(self) -> dict[str, Learning]:
        """The weights and loss curves of each asset that `learn_weights` has tuned."""
        return dict(self._fitted.learned) if self._fitted else {}

    @property
    def faults(self) -> tuple[str, ...]:
        """The names of the faults that `learn_fault` has taught."""
        return tuple(self._fitted.faults) if self._fitted else ()

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """The accepts, mutes, verdicts and changes of model since `fit`, oldest first."""
        return self._fitted.decisions if self._fitted else ()

    @property
    def stale(self) -> dict[str, str]:
        """The assets whose models no longer describe their recent rows, each with the reason."""
        misfit = self._live.stream.misfit
        found = np.flatnonzero(staleness.stale(misfit))
        return {self.assets[at]: staleness.reason(*misfit[at]) for at in found}

    def _by_name(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self.assets, values.tolist(), strict=True))

    def summary(self, assets: Assets = None) -> dict[str, Summary]:
        """How the fit went, for some assets or all."""
        fitted = self._live.fitted
        models, chosen = fitted.on_host(), named(fitted.positions, assets)
        return {fitted.assets[a]: summary.summarize(fitted, take(models, a)) for a in chosen}

    # Fitting

    def fit(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        exclude: Masks = None,
        time: FleetTimes = None,
        running: Masks = None,
    ) -> Self:
        """Learn each asset's healthy history, leaving out the rows where `exclude` is true."""
        return self.fit_chunks([(conditions, responses, exclude, time, running)], assets=assets)

    @_one_at_a_time
    def fit_chunks(self, chunks: sampling.Chunks, *, assets: Assets = None) -> Self:
        """Fit from chunks of rows, as `Monitor.fit_chunks` does."""
        return self._learn(chunks, assets, None, self.learning, self._fitted)

    def _learn(
        self,
        chunks: sampling.Chunks,
        assets: Assets,
        known: Columns | None,
        learned: Mapping[str, Learning],
        old: Fitted | None,
    ) -> Self:
        read = retraining.read(self._options, chunks, assets, known)
        fitted = retraining.fit(self._devices, self._options, read, known, learned, old)
        answers.check_mutes(fitted)
        return self._start(fitted)

    def _start(self, fitted: Fitted) -> Self:
        self._held = _Live(fitted, handover.started(fitted))
        return self

    def learn_weights(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        faulty: Masks = None,
        rounds: int = 2,
        steps: int = 50,
        learning_rate: float = 0.1,
        time: FleetTimes = None,
    ) -> Self:
        """A new fleet of these assets, each with weights of its own, which a `refit` keeps.

        The arguments are those of `Monitor.learn_weights`.
        """
        names, (y, x, marks, time) = by_asset(assets, responses, conditions, faulty, time)
        given, plan = (x, y, marks, time), learning.Plan(rounds, steps, learning_rate)
        old = self._fitted
        found = teaching.weights(self._devices, self._options, old, names, given, plan)
        options = self._options.among(found, old.columns.responses.names) if old else self._options
        tuned = type(self)(devices=self._devices.all, **options.as_dict())
        tuned.metadata.update(self.metadata)
        return tuned._learn([given], [*found], old.columns if old else None, found, old)

    def learn_fault(
        self,
        name: str,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        running: Masks = None,
        time: FleetTimes = None,
    ) -> Self:
        """Teach all the assets a fault that some have had, as `Monitor.learn_fault` does."""
        return self._teach(name, [(assets, conditions, responses, running, time)])

    @_one_at_a_time
    def _teach(self, name: str, spells: Sequence[tuple[Any, ...]]) -> Self:
        batches = [self._given(*spell)[0] for spell in spells]
        ordered = (rows.sort(batch, rows.in_time_order(batch)) for batch in batches)
        batches = [scoring.take_in(self._live.fitted, None, batch).batch for batch in ordered]
        self._held = _Live(*teaching.learn_fault(*self._live, name, batches))
        return self

    @_one_at_a_time
    def forget_fault(self, name: str) -> Self:
        """Drop a known fault. The streams go on."""
        self._held = _Live(*teaching.forget_fault(*self._live, name))
        return self

    # Scoring

    def score(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        running: Masks = None,
        time: FleetTimes = None,
    ) -> Result:
        """What `update` would return, leaving the fleet unchanged."""
        batch, read_as = self._given(assets, conditions, responses, running, time)
        fitted, before = self._live
        return result.assemble(fitted, before, scoring.score(fitted, before, batch, read_as))

    @_one_at_a_time
    def update(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        running: Masks = None,
        time: FleetTimes = None,
    ) -> Result:
        """Score the next rows of each asset's stream, as `Monitor.update` does."""
        return self._update(*self._given(assets, conditions, responses, running, time))

    @_one_at_a_time
    def _update(self, batch: Batch, read_as: Names, *, sort: bool = True) -> Result:
        fitted, before = self._live
        outcome = scoring.score(fitted, before, batch, read_as, sort=sort)
        scored = result.assemble(fitted, before, outcome)
        self._held = _Live(fitted, outcome.followed.stream)
        return scored

    def pure(self) -> Pure:
        """The models and their streams' states, for the pure functions under `vmap`."""
        return pure.of(*self._live, alone=False)

    @classmethod
    def from_pure(
        cls,
        model: Model | Pure,
        state: State | None = None,
        *,
        assets: Assets = None,
        conditions: Sequence[str] | None = None,
        channels: Sequence[str] | None = None,
        interval: timedelta | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> Self:
        """`Monitor.from_pure` for models that are stacked along a first axis, as `vmap` gives."""
        labels = Labels(assets, conditions, channels, interval)
        return cls(devices=devices)._adopt(model, state, labels, alone=False)

    def _adopt(self, model: Any, state: Any, labels: Labels, *, alone: bool) -> Self:
        self._held = _Live(*adopt(self._devices, model, state, labels, alone=alone))
        return self

    def _given(
        self, assets: Assets, x: Any, y: Any, running: Any = None, time: Any = None
    ) -> tuple[Batch, Names]:
        """The rows as they were given, and the conditions with any new modes."""
        fitted = self._live.fitted
        names, (y, x, running, time) = by_asset(assets, y, x, running, time)
        batch, read_as = rows.read(
            x,
            y,
            fitted.columns,
            fitted.options.off_below,
            running,
            time,
            stays=fitted.takes_in_place,
        )
        return batch.of(locate(fitted.positions, names, len(batch.assets))), read_as.conditions

    def _read(self, assets: Assets, x: Any, y: Any, running: Any = None) -> Batch:
        """Rows that are no part of the stream, as the model takes them."""
        return scoring.apart(self._live.fitted, *self._given(assets, x, y, running))

    # Asking

    def predict(
        self, conditions: Tables | None, *, assets: Assets = None
    ) -> tuple[Float[np.ndarray, "assets rows channels"], Float[np.ndarray, "assets rows"]]:
        """The healthy responses and σ_M, in the responses' units."""
        expected, error, _ = self._predict(conditions, assets)
        unknown = np.isnan(error).all(axis=-1)
        return expected, np.where(unknown, np.nan, np.sqrt(np.nansum(error**2, axis=-1)))

    def band(
        self, conditions: Tables | None, *, assets: Assets = None
    ) -> Float[np.ndarray, "assets rows channels"]:
        """The standard deviation of healthy rows about the prediction."""
        return self._predict(conditions, assets)[2]

    def _predict(self, conditions: Tables | None, assets: Assets) -> list[np.ndarray]:
        fitted = self._live.fitted
        names, (conditions,) = by_asset(assets, conditions)
        points, read_as = rows.points(conditions, len(names or fitted.assets), fitted.columns)
        chosen = locate(fitted.positions, names, len(points))
        scoring.warn_of_new_modes(fitted, Batch(chosen, points, points), read_as)
        return queries.predict(fitted, chosen, points)

    def explain(
        self, conditions: Tables | None, responses: Tables, *, assets: Assets = None
    ) -> Float[np.ndarray, "assets rows channels"]:
        """Each channel's signed share of each row's distance, as `Monitor.explain` gives it."""
        return queries.explain(self._live.fitted, self._read(assets, conditions, responses))

    def bootstrap(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        at: Tables | None = None,
        resamples: int = 1000,
        seed: int = 0,
        depth: Depth = "reweight",
        block: int | None = None,
        progress: bool | None = None,
        assets: Assets = None,
        replicates: bool = False,
    ) -> Spread:
        """`Monitor.bootstrap` for each asset. `at` is one table for all, or one for each."""
        fitted, batch = self._live.fitted, self._read(assets, conditions, responses)
        points, read_as = rows.bootstrap_points(
            at, [fitted.assets[a] for a in batch.assets], fitted.columns
        )
        scoring.warn_of_new_modes(fitted, Batch(batch.assets, points, points), read_as)
        plan = bootstrap.Plan(resamples, seed, depth, block, progress, bool(replicates))
        return bootstrap.run(fitted, batch, points, plan)

    # Keeping it current

    def adjust(self, **options: Unpack[Adjustable]) -> Self:
        """Change options that need no refit. The others stay, and the stream goes on."""
        return self._adjust(options, signed("mute", None, ""))

    spell_out(adjust, ADJUSTABLE, defaults=False)

    @_one_at_a_time
    def _adjust(self, options: Mapping[str, Any], decision: Decision) -> Self:
        changed = self._options.adjusted(options)
        if isinstance(self._held, Options):
            self._held = changed
            return self
        fitted, stream = answers.adjust(*self._held, changed, decision)
        if options.keys() & {"false_alarm_rate", "false_events_per_year"}:
            summary.warn_of_trouble(fitted, only_rate=True)
        self._held = _Live(fitted, stream)
        return self

    @_one_at_a_time
    def mute(
        self,
        channels: Sequence[str],
        *,
        undo: bool = False,
        author: str | None = None,
        note: str = "",
    ) -> Self:
        """Add channels to those muted, or take them off. "T06:oil_temp" is one asset's."""
        given, before = Options(mute=channels), self._options.mute
        given.muted_assets(self.channels)
        if undo and (others := [name for name in given.mute if name not in before]):
            warn(f"Not among those muted: {quoted(others)}.")
        after = [name for name in before if name not in given.mute] if undo else before + given.mute
        return self._adjust({"mute": after}, signed("mute", author, note))

    @_one_at_a_time
    def accept(
        self, event: Event | str, *, undo: bool = False, author: str | None = None, note: str = ""
    ) -> Self:
        """Take an open event's present behaviour for normal, as `Monitor.accept` does."""
        answer, action = (
            (answers.undo_accept, "undo accept") if undo else (answers.accept, "accept")
        )
        self._held = _Live(*answer(*self._live, event, signed(action, author, note)))
        return self

    @_one_at_a_time
    def verdict(
        self, event: Event | str, verdict: str, *, author: str | None = None, note: str = ""
    ) -> Self:
        """Record that an event was "real", "false" or "expected", as `Monitor.verdict` does."""
        fitted = answers.judge(*self._live, event, verdict, signed("verdict", author, note))
        self._held = self._live._replace(fitted=fitted)
        return self

    @_one_at_a_time
    def extend(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        running: Masks = None,
    ) -> Self:
        """Learn new conditions from rows that do not alarm, as `Monitor.extend` does."""
        batch = self._read(assets, conditions, responses, running)
        fitted, stream = self._live
        # The open events' residuals were kept by clusters, which now change.
        recent = take(stream.behaviour, ~np.isin(stream.behaviour.asset, batch.assets))
        record = settled(fitted.decisions, (fitted.assets[asset] for asset in batch.assets))
        extended = replace(fitting.extend(fitted, batch), decisions=record)
        self._held = _Live(extended, stream._replace(behaviour=recent))
        return self

    @_one_at_a_time
    def rebaseline(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        running: Masks = None,
        author: str | None = None,
        note: str = "",
    ) -> Self:
        """Take these healthy rows as the new normal, as `Monitor.rebaseline` does."""
        batch = self._read(assets, conditions, responses, running)
        names = tuple(self.assets[asset] for asset in batch.assets)
        decision = signed("rebaseline", author, note, assets=names)
        return self._restart(
            fitting.rebaseline(self._live.fitted, batch).recording(decision), names
        )

    @_one_at_a_time
    def reset(self, assets: Assets = None) -> Self:
        """Restart the streams of some assets, or of all: no trend, no alarm, row 0."""
        return self._restart(self._live.fitted, self._named(assets))

    @_one_at_a_time
    def add(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        exclude: Masks = None,
        time: FleetTimes = None,
        running: Masks = None,
        like: Assets = None,
        author: str | None = None,
        note: str = "",
    ) -> Self:
        """Fit new assets and append them. The others' models and streams are untouched.

        With `like`, a few days of rows are enough. Each new asset then starts from the behaviour of
        those sisters, corrects it with its own rows, and has wider bands where it has not been.
        """
        if by_asset(assets, responses)[0] is None:
            raise InputError("Name the assets, with assets= or as the keys of dicts.")
        old, chunk = self._live.fitted, (conditions, responses, exclude, time, running)
        new = retraining.add(old, retraining.read(old.options, [chunk], assets, old.columns), like)
        return self._take_over(new, signed("add", author, note, assets=new.assets))

    @_one_at_a_time
    def refit(
        self,
        conditions: Tables | None,
        responses: Tables,
        *,
        assets: Assets = None,
        exclude: Masks = None,
        time: FleetTimes = None,
        running: Masks = None,
        keep_events: bool | None = None,
        author: str | None = None,
        note: str = "",
    ) -> Self:
        """Give some assets, or all, new models, as `Monitor.refit` does. The streams go on."""
        old, chunk = self._live.fitted, (conditions, responses, exclude, time, running)
        assets = old.assets if by_asset(assets, responses)[0] is None else assets
        read = retraining.read(old.options, [chunk], assets, old.columns)
        new = retraining.refit(old, read, keep_events)
        return self._take_over(new, signed("refit", author, note, assets=new.assets))

    @_one_at_a_time
    def remove(
        self, assets: Sequence[object], *, author: str | None = None, note: str = ""
    ) -> Self:
        """Drop some assets."""
        return self._take_over(None, signed("remove", author, note, assets=self._named(assets)))

    def _named(self, assets: Assets) -> tuple[str, ...]:
        return tuple(self.assets[at] for at in named(self._live.fitted.positions, assets))

    @_one_at_a_time
    def _take_over(self, source: Fitted | None, decision: Decision) -> Self:
        self._held = self._taken_over(source, decision)
        return self

    def _taken_over(self, source: Fitted | None, decision: Decision) -> _Live:
        return _Live(*retraining.taken_over(*self._live, source, decision))

    def _restart(self, fitted: Fitted, assets: Sequence[str]) -> Self:
        self._held = _Live(fitted, handover.continued(*self._live, fitted, restarted=set(assets)))
        return self

    # Files

    def save(self, path: PathLike) -> None:
        """Write models, options, streams and `metadata` atomically. Every host waits for it."""
        self._save(path, "fleet")

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        devices: Sequence[jax.Device] | None = None,
        charts: Sequence[Chart] = (),
        kernel: Kernel | None = None,
    ) -> Self:
        """Read a saved fleet onto any number of devices. A `Monitor` becomes a fleet of one.

        If it was fitted with your own `charts` or `kernel`, give them again.
        """
        return cls(devices=devices)._restore(file.read(path, charts, kernel))

    def _save(self, path: PathLike, kind: Literal["monitor", "fleet"]) -> None:
        contents = self._contents(kind)
        with self._devices.first_host() as first:
            if first:
                file.write(path, contents)

    def _contents(self, kind: Literal["monitor", "fleet"]) -> file.Contents:
        fitted, stream = self._live
        about = fitted.options, fitted.assets, fitted.columns, self.learning, dict(fitted.faults)
        record = fitted.decisions
        arrays = fitted.on_host(), stream._replace(state=fitted.fetch(stream.state))
        return file.Contents(kind, *about, record, *arrays, self.metadata, self._attached)

    def _restore(self, contents: file.Contents) -> Self:
        _, options, assets, columns, learned, faults, record, models, stream, *notes = contents
        self.metadata, self._attached = notes
        fitted = Fitted(self._devices, options, assets, columns, learned, models, faults, record)
        fitted = fitted.holding(models)
        self._held = _Live(fitted, stream._replace(state=self._devices.put(stream.state)))
        return self

    def __getstate__(self) -> tuple[Any, ...]:
        held = self._held if isinstance(self._held, Options) else self._contents("fleet")
        return held, self.metadata, len(self._devices.all) == 1

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._held, self.metadata, alone = state
        self._devices = Devices(tuple(jax.local_devices()[:1] if alone else jax.devices()))
        self._attached, self._lock = {}, threading.RLock()
        if isinstance(state[0], file.Contents):
            self._restore(state[0])

    def __repr__(self) -> str:
        if isinstance(self._held, Options):
            return "Fleet(not fitted)"
        standing = list(self.status.values())
        tally = ", ".join(f"{standing.count(kind)} {kind}" for kind in dict.fromkeys(standing))
        columns = f"L={len(self.conditions)}, N={len(self.channels)}"
        return f"Fleet({len(standing)} assets: {tally}; {columns})"
