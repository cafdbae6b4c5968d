"""Argument checks shared by the simulators."""

import math
from numbers import Integral, Real

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from shelljax.errors import InputError


def require_whole(minimum: int, **values: object) -> None:
    """Refuse any of the named values that is not an integer of at least `minimum`."""
    for name, value in values.items():
        if not isinstance(value, Integral) or int(value) < minimum:
            raise InputError(f"{name} is {value!r}: give a whole number of at least {minimum}.")


def require_between(low: float, high: float, **values: object) -> None:
    """Refuse any of the named values that is not a number from `low` to `high`."""
    for name, value in values.items():
        if not (isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high):
            raise InputError(f"{name} is {value!r}: give a finite number from {low} to {high}.")


def finite_array(name: str, values: ArrayLike) -> Float[np.ndarray, "..."]:
    """Convert to float64, refusing text, NaN and infinities."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not numeric ({error}): give numbers.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or an infinity: give finite numbers.")
    return array


def per_channel(name: str, values: ArrayLike, channels: int) -> Float[np.ndarray, " channels"]:
    """Spread one number, or accept one per channel."""
    array = finite_array(name, values)
    if array.shape not in ((), (channels,)):
        raise InputError(
            f"{name} has shape {array.shape}: give one number, or {channels} (one per channel)."
        )
    return np.full(channels, array)
