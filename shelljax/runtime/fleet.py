"""Many assets at once."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from shelljax.errors import InputError
from shelljax.model.bootstrap import Spread
from shelljax.runtime import inputs, queries, resampling, result, store, streaming, summary, tuning
from shelljax.runtime.options import require
from shelljax.runtime.result import Result
from shelljax.runtime.roster import Names
from shelljax.runtime.stored import Stored
from shelljax.runtime.summary import Summary


class Fleet(Stored):
    """`Monitor` with a leading asset axis. Each asset gets what it would get alone.

    It takes `Monitor`'s options, and `devices`, by default all that JAX sees. Data is an array of
    (assets, rows, columns); a list of arrays or frames, of any lengths; or a dict of them by asset
    name. After the fit, an array of (assets, columns) is one row for each. `assets=` says whose
    rows they are, when only some report.

    >>> from shelljax import simulate
    >>> runs = [simulate.machine(256, seed=unit, unit=unit) for unit in range(2)]
    >>> x, y = [run.conditions for run in runs], [run.responses for run in runs]
    >>> fleet = Fleet(false_alarm_rate=0.01).fit(x, y)
    >>> fleet.update({"1": x[1][:1]}, {"1": y[1][:1] + 1}).status.tolist()
    [['alarm']]
    """

    @property
    def options(self) -> dict[str, Any]:
        """Every option's value."""
        return asdict(self._options)

    @property
    def assets(self) -> tuple[str, ...]:
        """The assets' names, in order. Unnamed assets are "0", "1" and so on."""
        return self._stream.bank.assets

    @property
    def conditions(self) -> tuple[str, ...]:
        """The conditions' names. Unnamed ones are "x0", "x1" and so on."""
        return self._stream.bank.columns[0].names

    @property
    def channels(self) -> tuple[str, ...]:
        """The responses' names. Unnamed ones are "y0", "y1" and so on."""
        return self._stream.bank.columns[1].names

    @property
    def status(self) -> dict[str, str]:
        """Each asset's standing: "ok", "alarm", or "unfitted" for want of usable history."""
        bank, state, _ = self._stream
        standing = np.where(
            bank.digest.ok, np.where(bank.fetch(state.alarm.alarm), "alarm", "ok"), "unfitted"
        )
        return dict(zip(bank.assets, standing.tolist(), strict=True))

    @property
    def rows_seen(self) -> dict[str, int]:
        """How many rows `update` has been given since each asset's stream started."""
        return dict(zip(self.assets, self._stream.ledger.rows.tolist(), strict=True))

    @property
    def last_time(self) -> dict[str, datetime | None]:
        """The latest time that `update` has been given for each asset."""
        return dict(zip(self.assets, self._stream.ledger.last_time.tolist(), strict=True))

    @property
    def learning(self) -> dict[str, tuning.Learning]:
        """The weights and loss curves of each asset that `learn_weights` has tuned."""
        return dict(self._learned)

    def summary(self, assets: Names = None) -> dict[str, Summary]:
        """How the fit went, for some assets or all."""
        bank = self._stream.bank
        fitted = bank.fitted()
        return {
            bank.assets[asset]: summary.summarize(bank, fitted, asset)
            for asset in self._named(assets)
        }

    def _judge(self, assets: Names, *rows: Any, keep: bool) -> Result:
        before = self._stream
        batch, which = self._read(assets, *rows)
        after, scored = streaming.advance(before, batch, which, donate=keep)
        if keep:
            self._fitted = after
        bank = after.bank
        whole = len(which) == len(bank.assets) and (np.diff(which) == 1).all()
        names = bank.assets if whole else tuple(bank.assets[asset] for asset in which)
        return result.assemble(bank, batch, which, names, before.ledger.rows[which], scored)

    def score(
        self,
        conditions: Any,
        responses: Any,
        *,
        assets: Names = None,
        running: Any = None,
        time: Any = None,
    ) -> Result:
        """What `update` would return, leaving the fleet unchanged."""
        return self._judge(assets, conditions, responses, running, time, keep=False)

    def update(
        self,
        conditions: Any,
        responses: Any,
        *,
        assets: Names = None,
        running: Any = None,
        time: Any = None,
    ) -> Result:
        """Judge the next rows of each asset's stream, as `Monitor.update` does."""
        return self._judge(assets, conditions, responses, running, time, keep=True)

    def _points(self, conditions: Any, count: int) -> inputs.Stack:
        columns = self._stream.bank.columns[0]
        return inputs.stack(
            np.zeros((count, 1, 0)) if conditions is None else conditions, "conditions", columns
        )[0]

    def _predict(self, conditions: Any, assets: Names) -> list[np.ndarray]:
        bank = self._stream.bank
        names, (conditions,) = inputs.by_asset(assets, conditions)
        points = self._points(conditions, len(names or bank.assets))
        return queries.predict(bank, points, bank.locate(names, len(points)))

    def predict(
        self, conditions: Any, *, assets: Names = None
    ) -> tuple[Float[np.ndarray, "assets rows channels"], Float[np.ndarray, "assets rows"]]:
        """The healthy responses and σ_M, in the responses' units."""
        expected, error, _ = self._predict(conditions, assets)
        unknown = np.isnan(error).all(axis=-1)
        return expected, np.where(unknown, np.nan, np.sqrt(np.nansum(error**2, axis=-1)))

    def band(
        self, conditions: Any, *, assets: Names = None
    ) -> Float[np.ndarray, "assets rows channels"]:
        """The standard deviation of healthy rows about the prediction."""
        return self._predict(conditions, assets)[2]

    def explain(
        self, conditions: Any, responses: Any, *, assets: Names = None
    ) -> Float[np.ndarray, "assets rows channels"]:
        """Each channel's signed share of each row's distance, as `Monitor.explain` gives it."""
        return queries.explain(self._stream.bank, *self._read(assets, conditions, responses))

    def bootstrap(
        self,
        conditions: Any,
        responses: Any,
        *,
        at: Any = None,
        resamples: int = 1000,
        seed: int = 0,
        depth: str = "reweight",
        block: int | None = None,
        progress: bool | None = None,
        assets: Names = None,
    ) -> Spread:
        """`Monitor.bootstrap` for each asset. `at` is one table for all, or one for each."""
        require("resamples", resamples, 1, 10**8, whole=True)
        require("seed", seed, 0, 2**32 - 1, whole=True)
        require("block", 1 if block is None else block, 1, 10**9, whole=True)
        bank = self._stream.bank
        batch, which = self._read(assets, conditions, responses)
        if at is None and self.conditions:
            raise InputError("Say with at= where to measure the manifold's dispersion.")
        if isinstance(at, dict):
            at = inputs.by_asset(
                [bank.assets[a] for a in which], {str(k): v for k, v in at.items()}
            )[1][0]
        elif at is not None and not (
            np.ndim(at[0]) == 2 if isinstance(at, list) and at else np.ndim(at) == 3
        ):
            at = [at] * len(which)
        points = self._points(at, len(which))
        if len(points) != len(which) or len({len(one) for one in points}) > 1 or not len(points[0]):
            raise InputError("at must hold the same number of points, one or more, for each asset.")
        fitted = bank.fitted()
        spreads = [
            resampling.spread(
                bank,
                fitted,
                batch,
                which,
                member,
                points[member],
                resamples=resamples,
                seed=seed,
                depth=depth,
                block=block,
                progress=progress,
            )
            for member in range(len(which))
        ]
        return Spread(*(np.stack(parts) for parts in zip(*spreads, strict=True)))  # type: ignore[arg-type]

    def learn_weights(
        self,
        conditions: Any,
        responses: Any,
        *,
        assets: Names = None,
        faulty: Any = None,
        rounds: int = 2,
        steps: int = 50,
        learning_rate: float = 0.1,
    ) -> Self:
        """A new fleet of these assets, each with weights of its own, which a `refit` keeps.

        The arguments are those of `Monitor.learn_weights`.
        """
        names, (y, x, marks) = inputs.by_asset(assets, responses, conditions, faulty)
        known = None if self._fitted is None else self._fitted.bank.columns
        batch, columns = inputs.batch(x, y, None, None, known, self._options.off_below)
        if names is None and known and len(self.assets) == len(batch.lengths):
            names = self.assets
        names = inputs.numbered(names, len(batch.lengths))
        tuned = type(self)(devices=self._placement.devices, **self.options)
        tuned.metadata.update(self.metadata)
        tuned._learned = tuning.learn(
            {name: self._options_of(name) for name in names},
            self._placement,
            columns,
            batch,
            inputs.per_row(marks, "faulty", batch.lengths, "bool"),
            rounds=rounds,
            steps=steps,
            learning_rate=learning_rate,
        )
        return tuned._fit([(x, y, marks)], names, known)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write models, options, streams and `metadata` atomically, from the first host."""
        self._save(path, "fleet")

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, devices: Sequence[Any] | None = None) -> Self:
        """Read a saved fleet onto any number of devices. A `Monitor` becomes a fleet of one."""
        return cls(devices=devices)._restore(store.load(path))

    def __repr__(self) -> str:
        if self._fitted is None:
            return "Fleet(not fitted)"
        standing = list(self.status.values())
        tally = ", ".join(f"{standing.count(kind)} {kind}" for kind in dict.fromkeys(standing))
        columns = f"L={len(self.conditions)}, N={len(self.channels)}"
        return f"Fleet({len(standing)} assets: {tally}; {columns})"
