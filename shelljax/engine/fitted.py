"""A fitted fleet: its models on the devices, with their names, units and options."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from shelljax.core._numerics import ratio
from shelljax.engine import widths
from shelljax.engine.devices import Devices
from shelljax.engine.programs import SMALL_JOB, Program, over_assets
from shelljax.model import monitor
from shelljax.model.diagnosis.faults import Faults
from shelljax.options import Options
from shelljax.values.batch import Columns
from shelljax.values.stacks import join, take
from shelljax.values.state import Bounds, Fault, Learning, Models


def _bounds(model: monitor.Model) -> tuple[jax.Array, ...]:
    baseline = model.baseline
    noise = jnp.where(baseline.manifold.share[:, None] > 0, baseline.noise, jnp.inf).min(axis=0)
    precision = jnp.maximum(model.whitening.metric.precision, 1)
    finest = jnp.maximum(jnp.sqrt((noise + baseline.floor**2) / precision), 2 * baseline.floor)
    ranges = ratio(model.config.condition_weights, baseline.scales)
    return model.summary.ok, *monitor.limits(model), ranges, baseline.span, finest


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

    @property
    def model(self) -> monitor.Model:
        """The pure models, where they lie."""
        return self.models.model

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each asset's place in the stacks."""
        return {name: position for position, name in enumerate(self.assets)}

    @cached_property
    def bounds(self) -> Bounds:
        """The limits, and what it takes to notice rounding."""
        parts = self.fetch(Program(self.devices, over_assets(_bounds), "least")(self.model))
        scale = self.models.responses
        span, noise = (part * scale.spread for part in parts[4:])
        grid = 10.0 ** np.ceil(np.log10(np.maximum(np.maximum(noise, 4 * scale.resolution), 1e-12)))
        ranges = parts[3] * self.models.conditions.spread
        return Bounds(parts[0], parts[1], parts[2], ranges, scale.centre, span, grid)

    @cached_property
    def widened(self) -> Self:
        """This fleet with its pure models at a common width, unless that copy would be large."""
        _, clusters, channels = self.model.baseline.noise.shape
        added = widths.padded(channels) - channels
        if not added or len(self.assets) * clusters * channels > SMALL_JOB:
            return self
        models = self.on_host()
        return self.holding(models._replace(model=widths.widened(models.model, added)))

    @property
    def width(self) -> int:
        """The pure models' channels, with any padding."""
        return self.model.rounding.shape[1]

    @cached_property
    def lagged(self) -> bool:
        """Whether any channel of any asset follows the conditions late."""
        return bool(self.fetch(self.model.baseline.lags.settling).any())  # type: ignore[union-attr]

    @cached_property
    def cluster_means(self) -> np.ndarray:
        """The clusters' conditions and responses, as (assets, clusters, columns), on the host."""
        return self.fetch(self.model.baseline.clusters.mean)

    @cached_property
    def signatures(self) -> Faults:
        """Each asset's view of the known faults on the host, without what runs over channels."""
        light = self.model.faults._replace(scale=None, axes=None, trend=None)  # type: ignore[arg-type]
        return self.fetch(light)

    def fetch(self, tree: PyTree) -> PyTree:
        """A per-asset tree on the host, without the devices' padding."""
        return take(self.devices.fetch(tree), slice(len(self.assets)))

    def on_host(self) -> Models:
        """The models, as NumPy arrays."""
        return self.models._replace(model=self.fetch(self.model))

    def holding(self, models: Models, **changes: Any) -> Self:
        """This fleet with other models, which are moved to the devices."""
        return replace(
            self, models=models._replace(model=self.devices.put(models.model)), **changes
        )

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
