"""A fitted fleet: its models on the devices, with their names, units and options."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PyTree

from shelljax.core._numerics import ratio
from shelljax.engine import preprocessing, resident, widths
from shelljax.engine.devices import Devices
from shelljax.engine.programs import SMALL_JOB, Program, over_assets
from shelljax.model import monitor
from shelljax.model.diagnosis.faults import Faults
from shelljax.options import Options
from shelljax.values.batch import Columns
from shelljax.values.decisions import CHANGES, Decision, settled
from shelljax.values.scale import Scale
from shelljax.values.stacks import join, take
from shelljax.values.state import Bounds, Fault, Learning, Models


def _bounds(model: monitor.Model) -> tuple[jax.Array, ...]:
    ranges = ratio(model.config.condition_weights, model.baseline.scales)
    return model.summary.ok, *monitor.limits(model), ranges


@dataclass(frozen=True, eq=False)
class Fitted:
    """Never changed in place, so that a result can keep the one that it came from."""

    devices: Devices
    options: Options
    assets: tuple[str, ...]
    columns: Columns
    learned: Mapping[str, Learning]
    models: Models
    faults: Mapping[str, Fault] = field(default_factory=dict)
    decisions: tuple[Decision, ...] = ()

    def recording(self, decision: Decision) -> Self:
        """This fleet, with one more decision in its record."""
        changed = decision.assets if decision.action in CHANGES else ()
        return replace(self, decisions=(*settled(self.decisions, changed), decision))

    @property
    def model(self) -> monitor.Model:
        """The pure models, where they lie."""
        return self.models.model

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each asset's place in the stacks."""
        return {name: position for position, name in enumerate(self.assets)}

    @cached_property
    def kept(self) -> dict[object, Program]:
        """Programs whose shapes never change, and which run too briefly to look up each time."""
        return {}

    @cached_property
    def bounds(self) -> Bounds:
        """Whether each model is fitted, its limits, and its conditions' ranges."""
        ok, row, trend, ranges = self.fetch(
            Program(self.devices, over_assets(_bounds), "least")(self.model)
        )
        return Bounds(ok, row, trend, ranges * self.models.conditions.spread)

    @cached_property
    def given_scales(self) -> tuple[Scale, Scale]:
        """The units in which the users' conditions and responses go to the devices."""
        return preprocessing.given_scales(self.columns, *self.models[1:3])

    @cached_property
    def device_scales(self) -> dict[str, resident.Units]:
        """`given_scales` on the device, for the "conditions" and the "responses"."""
        units = map(resident.Units.of, self.given_scales)
        return self.devices.put(dict(zip(Columns._fields, units, strict=True)))

    def takes_in_place(self, rows: object) -> bool:
        """Whether these rows can be scored where they lie. Modes and counters need the host."""
        recoded = (part.modes or part.counters for part in self.columns)
        return resident.holds(self.devices, rows) and not any(recoded)

    @cached_property
    def of_rates(self) -> Self:
        """This fleet, for points at which each counter is given by its gain."""
        return replace(
            self, columns=Columns(*(part._replace(counters=()) for part in self.columns))
        )

    @cached_property
    def widened(self) -> Self:
        """This fleet with its pure models at a common width, unless that copy would be large."""
        _, clusters, channels = self.model.baseline.noise.shape
        added = widths.added(self.model.config, channels)
        if not added or len(self.assets) * clusters * channels > SMALL_JOB:
            return self
        models = self.on_host()
        model = self.devices.put(widths.widened(models.model, added))
        return replace(self, models=models._replace(model=model))

    @property
    def width(self) -> int:
        """The pure models' channels, with any padding."""
        return self.model.rounding.shape[1]

    @cached_property
    def lagged(self) -> bool:
        """Whether any channel of any asset follows the conditions late."""
        return bool(self.fetch(self.model.baseline.lags.settling).any())  # type: ignore[union-attr]

    @cached_property
    def history_rows(self) -> np.ndarray:
        """How many rows each model was fitted on."""
        return self.fetch(self.model.summary.rows)

    @cached_property
    def cluster_means(self) -> np.ndarray:
        """The clusters' conditions and responses, as (assets, clusters, columns), on the host."""
        return self.fetch(self.model.baseline.clusters.mean)

    @cached_property
    def constant(self) -> np.ndarray:
        """Which channels of each asset never moved in its history."""
        return self.fetch(self.model.baseline.span) == 0

    @cached_property
    def hard_limits(self) -> np.ndarray:
        """Each channel's least and greatest allowed reading, in its own units."""
        return np.array(self.options.ends(self.columns.responses.names))

    @cached_property
    def signatures(self) -> Faults:
        """Each asset's view of the known faults on the host, without what runs over channels."""
        light = self.model.faults._replace(scale=None, axes=None, mewma=None)  # type: ignore[arg-type]
        return self.fetch(light)

    def fetch(self, tree: PyTree) -> PyTree:
        """A per-asset tree on the host, without the devices' padding."""
        return take(self.devices.fetch(tree), slice(len(self.assets)))

    def on_host(self) -> Models:
        """The models, as NumPy arrays."""
        return self.models._replace(model=self.fetch(self.model))

    def holding(self, models: Models, **changes: Any) -> Self:
        """This fleet with other models, which get their preprocessing and go to the devices."""
        new = replace(self, **changes)
        model = preprocessing.completed(new.options, new.assets, new.columns, models)
        return replace(new, models=models._replace(model=self.devices.put(model)))

    def changing(self, **parts: PyTree) -> Self:
        """This fleet with some parts of its pure models replaced."""
        model = self.model._replace(**self.devices.put(parts))
        return replace(self, models=self.models._replace(model=model))

    def only(self, positions: np.ndarray, *more: "Fitted") -> Self:
        """Some of the assets, counted through this fleet and then through `more`."""
        fleets: list[Fitted] = [self, *more]
        names = [name for one in fleets for name in one.assets]
        kept = tuple(names[position] for position in positions)
        # The weights of an asset that has left are dropped, so that no namesake inherits them.
        learned = {name: self.learned[name] for name in kept if name in self.learned}
        models = take(join([one.on_host() for one in fleets]), positions)
        return self.holding(models, assets=kept, learned=learned)
