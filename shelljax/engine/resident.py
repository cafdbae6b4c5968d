"""Cut tiles from rows that are already on an accelerator, so that they are not sent back to it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from shelljax.engine.devices import Devices
from shelljax.engine.programs import Program
from shelljax.values.scale import Scale


def holds(devices: Devices, rows: object) -> bool:
    """Whether these are float32 rows on the fleet's one accelerator."""
    if devices.on_cpu or len(devices.all) > 1 or not isinstance(rows, jax.Array):
        return False
    return rows.dtype == np.float32 and rows.size > 0 and rows.devices() == set(devices.all)


def _cut(
    whole: Float[Array, "members given columns"],
    members: Int[Array, " slots"],
    start: Int[Array, ""],
    units: Float[Array, "3 slots 1 columns"],
    rows: int,
    width: int,
) -> Float[Array, "slots rows width"]:
    whole = whole.reshape(-1, *whole.shape[-2:])
    places = members[:, None], start + jnp.arange(rows)[None]
    values = whole.at[places].get(mode="fill", fill_value=jnp.nan, wrap_negative_indices=False)
    scaled, most = (
        (jax.lax.optimization_barrier(values - units[0]) - units[1]) * units[2],
        jnp.finfo(whole.dtype).max,
    )
    # A finite reading too large for float32 is garbage to alarm on, not a missing cell.
    scaled = jnp.where(jnp.isfinite(values), jnp.clip(scaled, -most, most), values)
    return jnp.pad(scaled, ((0, 0), (0, 0), (0, width - whole.shape[2])), constant_values=jnp.nan)


def cut(
    devices: Devices, whole: jax.Array, members: np.ndarray, window: slice, scale: Scale, width: int
) -> jax.Array:
    """The members' rows in the window, NaN for member -1, on a `scale` that is given by slot."""
    coarse = scale.centre.astype(np.float32)
    units = np.stack([coarse, scale.centre - coarse, 1 / scale.spread]).astype(np.float32)
    program = Program(devices, partial(_cut, rows=window.stop - window.start, width=width))
    return program(whole, members.astype(np.int32), np.int32(window.start), units[:, :, None])
