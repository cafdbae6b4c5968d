"""The part of a fleet that makes and changes its models: fitting and membership."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from shelljax.errors import InputError
from shelljax.runtime import fitting, inputs, ledger, summary, tuning
from shelljax.runtime.bank import Bank, join, take
from shelljax.runtime.inputs import Batch, Columns
from shelljax.runtime.options import ADJUSTABLE, Options, checked
from shelljax.runtime.placement import Placement
from shelljax.runtime.streaming import Stream

Chunks = Iterable[tuple[Any, ...]] | Callable[[], Iterable[tuple[Any, ...]]]
Names = Sequence[Any] | None


class Roster:
    """See `Fleet`. Methods keep their new state as a last step, so an error loses nothing."""

    def __init__(self, *, devices: Sequence[Any] | None = None, **options: Any) -> None:
        self._options = Options(**checked(options))
        if devices is not None and not len(devices):
            raise InputError("devices is empty. Leave it out to use all of them.")
        self._placement = Placement(tuple(jax.devices() if devices is None else devices))
        self._fitted: Stream | None = None
        self._learned: dict[str, tuning.Learning] = {}
        self.metadata: dict[str, Any] = {}

    @property
    def _stream(self) -> Stream:
        if self._fitted is None:
            raise InputError(
                "Nothing is fitted yet. Call fit on healthy history first, or load a file."
            )
        return self._fitted

    def _options_of(self, asset: str) -> Options:
        return tuning.applied(self._options, self._learned.get(asset))

    def _read(
        self, assets: Names, conditions: Any, responses: Any, running: Any = None, time: Any = None
    ) -> tuple[Batch, np.ndarray]:
        """A batch for the fitted columns, and its assets' positions."""
        bank = self._stream.bank
        names, parts = inputs.by_asset(assets, responses, conditions, running, time)
        batch, _ = inputs.batch(
            parts[1], parts[0], parts[2], parts[3], bank.columns, self._options.off_below
        )
        return batch, bank.locate(names, len(batch.lengths))

    def _learn(
        self, chunks: Chunks, assets: Names, columns: tuple[Columns, Columns] | None
    ) -> Bank:
        """A bank of the assets in the chunks. Unnamed ones are numbered."""
        positions: dict[str, int] = {}

        def batches() -> Iterator[tuple[np.ndarray, Batch]]:
            nonlocal columns
            for chunk in chunks() if callable(chunks) else chunks:
                if not isinstance(chunk, tuple | list) or len(chunk) not in (2, 3):
                    raise InputError(
                        "A chunk is (conditions, responses), or (conditions, responses, exclude)."
                    )
                names, (y, x, exclude) = inputs.by_asset(
                    assets, chunk[1], chunk[0], (*chunk, None)[2]
                )
                batch, columns = inputs.batch(x, y, None, None, columns, self._options.off_below)
                if (masks := inputs.per_row(exclude, "exclude", batch.lengths, "bool")) is not None:
                    pairs = zip(fitting.histories(batch), masks, strict=True)
                    batch = replace(batch, running=[rows.kept & ~mask for rows, mask in pairs])
                names = inputs.numbered(names, len(batch.lengths))
                yield (
                    np.array([positions.setdefault(name, len(positions)) for name in names]),
                    batch,
                )

        samplers: list[fitting.Sampler] = []
        for which, batch in batches():
            most = fitting.most_rows(self._options, batch.responses[0].shape[1])
            samplers += [fitting.Sampler(most) for _ in range(len(positions) - len(samplers))]
            for asset, rows in zip(which, fitting.histories(batch), strict=True):
                # A reader may reuse its buffers, so only a list's rows are safe to keep as views.
                samplers[asset].add(
                    rows if isinstance(chunks, list) else jax.tree.map(np.copy, rows)
                )
        if columns is None or not samplers:
            raise InputError("The history has no chunk.")
        tuning.check_columns([self._learned.get(name) for name in positions], columns)
        fitted = fitting.fit(
            [self._options_of(name) for name in positions],
            self._placement,
            columns,
            [one.sample() for one in samplers],
        )
        if not fitted.model.summary.ok.any():
            raise InputError(
                f"A fit needs at least {summary.FEWEST_ROWS} rows that have all their "
                f"conditions and a response, and there are {fitted.model.summary.rows.max()}. "
                "Give more history, or leave out a condition with gaps."
            )
        model = self._placement.put(fitted.model)
        bank = Bank(
            self._placement, self._options.memory, tuple(positions), columns, *fitted[1:], model
        )
        if any(sampler.stride > 1 for sampler in samplers):
            bank = fitting.absorb_rest(bank, self._options, batches(), samplers)
        summary.warn(bank, self._options, np.arange(len(samplers)))
        return bank

    def _restarted(self, bank: Bank, sources: np.ndarray) -> Stream:
        """Each asset continues the old stream that `sources` names, or starts anew at -1."""
        blank = ledger.blank(len(bank.assets), *(len(part.names) for part in bank.columns))
        if (sources < 0).all():
            return Stream(bank, bank.start(), blank)
        old = self._stream
        both = join([old.bank.fetch(old.state), bank.fetch(bank.start())])
        state = take(
            both, np.where(sources >= 0, sources, len(old.bank.assets) + np.arange(len(sources)))
        )
        return Stream(bank, self._placement.put(state), ledger.select(old.ledger, sources))

    def _restart(self, bank: Bank, which: np.ndarray) -> Self:
        sources = np.arange(len(bank.assets))
        sources[which] = -1
        self._fitted = self._restarted(bank, sources)
        return self

    def fit(
        self, conditions: Any, responses: Any, *, assets: Names = None, exclude: Any = None
    ) -> Self:
        """Learn each asset's healthy history, leaving out the rows where `exclude` is true."""
        return self.fit_chunks([(conditions, responses, exclude)], assets=assets)

    def fit_chunks(self, chunks: Chunks, *, assets: Names = None) -> Self:
        """Fit from `(conditions, responses[, exclude])` chunks, as `Monitor.fit_chunks` does."""
        return self._fit(chunks, assets, None)

    def _fit(self, chunks: Chunks, assets: Names, columns: tuple[Columns, Columns] | None) -> Self:
        bank = self._learn(chunks, assets, columns)
        return self._restart(bank, np.arange(len(bank.assets)))._forget_others()

    def _forget_others(self) -> Self:
        """Drop the learned weights of assets that have left, so that no namesake inherits them."""
        present = set(self._stream.bank.assets)
        self._learned = {name: one for name, one in self._learned.items() if name in present}
        return self

    def _admit(
        self, conditions: Any, responses: Any, assets: Names, exclude: Any, *, known: bool
    ) -> Self:
        old = self._stream.bank
        names, _ = inputs.by_asset(assets, responses)
        if names is None:
            raise InputError("Name the assets, with assets= or as the keys of dicts.")
        if known:
            old.locate(names, len(names))
        elif taken := set(names) & set(old.assets):
            raise InputError(
                f"Asset {min(taken)!r} is in the fleet already. Use refit to replace it."
            )
        new = self._learn([(conditions, responses, exclude)], assets, old.columns)
        order = {name: position for position, name in enumerate(old.assets + new.assets)}
        index = np.array(list(order.values()))
        bank = old.holding(take(join([old.fitted(), new.fitted()]), index), assets=tuple(order))
        self._fitted = self._restarted(bank, np.where(index < len(old.assets), index, -1))
        return self

    def add(
        self, conditions: Any, responses: Any, *, assets: Names = None, exclude: Any = None
    ) -> Self:
        """Fit new assets and append them. The others' models and streams are untouched."""
        return self._admit(conditions, responses, assets, exclude, known=False)

    def refit(
        self, conditions: Any, responses: Any, *, assets: Names = None, exclude: Any = None
    ) -> Self:
        """Replace some assets' models by new fits, and restart their streams."""
        return self._admit(conditions, responses, assets, exclude, known=True)

    def _named(self, assets: Names) -> np.ndarray:
        bank = self._stream.bank
        names, _ = inputs.by_asset(assets)
        return bank.locate(names, len(bank.assets if names is None else names))

    def remove(self, assets: Sequence[Any]) -> Self:
        """Drop some assets."""
        old = self._stream.bank
        index = np.delete(np.arange(len(old.assets)), self._named(assets))
        if not len(index):
            raise InputError("A fleet needs at least one asset, so they cannot all be removed.")
        bank = old.holding(take(old.fitted(), index), assets=tuple(old.assets[i] for i in index))
        self._fitted = self._restarted(bank, index)
        return self._forget_others()

    def reset(self, assets: Names = None) -> Self:
        """Restart the streams of some assets, or of all: no trend, no alarm, row 0."""
        return self._restart(self._stream.bank, self._named(assets))

    def extend(
        self, conditions: Any, responses: Any, *, assets: Names = None, running: Any = None
    ) -> Self:
        """Learn new conditions from rows that do not alarm, as `Monitor.extend` does."""
        batch, which = self._read(assets, conditions, responses, running)
        self._fitted = self._stream._replace(
            bank=fitting.extend(self._stream.bank, self._options, batch, which)
        )
        return self

    def rebaseline(
        self, conditions: Any, responses: Any, *, assets: Names = None, running: Any = None
    ) -> Self:
        """Take these healthy rows as the new normal, as `Monitor.rebaseline` does."""
        batch, which = self._read(assets, conditions, responses, running)
        return self._restart(fitting.rebaseline(self._stream.bank, batch, which), which)

    def adjust(self, **options: Any) -> Self:
        """Change options that need no refit, as `Monitor.adjust` does."""
        changed = replace(self._options, **checked(options, ADJUSTABLE))
        if self._fitted is not None:
            bank, fresh = self._fitted.bank, fitting.as_stored(changed.config())
            changed.by_column("off_below", [n for part in bank.columns for n in part.names], 0)
            settings = {
                name: getattr(fresh, name)
                for name in ("false_alarm_rate", "reach", "warm_up", "alarms")
            }
            stacked = self._placement.put(
                jax.tree.map(lambda leaf: np.full(len(bank.assets), leaf), settings)
            )
            model = bank.model._replace(config=replace(bank.model.config, **stacked))
            bank = replace(bank, model=model, memory=changed.memory)
            if "false_alarm_rate" in options:
                summary.warn(bank, changed, np.arange(len(bank.assets)), only_rate=True)
            self._fitted = self._fitted._replace(bank=bank)
        self._options = changed
        return self
