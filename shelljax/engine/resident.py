"""Cut tiles from rows that are already on an accelerator, so that they never leave it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from shelljax.engine.devices import Devices
from shelljax.values.scale import Scale


def holds(devices: Devices, rows: object) -> bool:
    """Whether these are float32 rows on the fleet's one accelerator."""
    if devices.on_cpu or len(devices.all) > 1 or not isinstance(rows, jax.Array):
        return False
    return rows.dtype == np.float32 and rows.size > 0 and rows.devices() == set(devices.all)


class Units(NamedTuple):
    """A `Scale` in float32. Its centre is in two parts, which together keep float64's digits."""

    centre: Float[np.ndarray, "assets columns"]
    centre_rest: Float[np.ndarray, "assets columns"]
    factor: Float[np.ndarray, "assets columns"]

    @classmethod
    def of(cls, scale: Scale) -> "Units":
        """The units that stand for this scale."""
        centre = scale.centre.astype(np.float32)
        return cls(centre, (scale.centre - centre).astype("f4"), (1 / scale.spread).astype("f4"))


class Places(NamedTuple):
    """Each slot's member of the batch, or -1, and its asset in the fleet; and the first row."""

    members: Int[np.ndarray, " slots"]
    assets: Int[np.ndarray, " slots"]
    start: np.int32


def cut(
    whole: Float[Array, "members given columns"],
    places: Places,
    units: Units,
    rows: int,
    width: int,
) -> Float[Array, "slots rows width"]:
    """A tile of scaled rows. It is NaN in empty slots, past the last row and in added columns."""
    index = places.members[:, None], places.start + jnp.arange(rows)[None]
    values = whole.at[index].get(mode="fill", fill_value=jnp.nan, wrap_negative_indices=False)
    own = jax.tree.map(lambda part: part[places.assets, None], units)
    # The barrier keeps the compiler from adding the centre's two parts together first.
    scaled = (jax.lax.optimization_barrier(values - own.centre) - own.centre_rest) * own.factor
    # A finite reading too large for float32 is garbage to alarm on, not a missing cell.
    largest = jnp.finfo(whole.dtype).max
    scaled = jnp.where(jnp.isfinite(values), jnp.clip(scaled, -largest, largest), values)
    return jnp.pad(scaled, ((0, 0), (0, 0), (0, width - whole.shape[2])), constant_values=jnp.nan)
