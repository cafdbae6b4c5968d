"""Kernels: how alike the manifold is at two conditions, by the distance between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from shelljax.core._numerics import sqrt
from shelljax.errors import InputError, suggestion

Distances = Float[Array, "..."]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matern(smoothness: int, square: Distances) -> Distances:
    """One less the Matérn correlation of order `smoothness`/2, which is 3/2 or 5/2."""
    s = sqrt(smoothness * square)
    # At short range the closed form cancels, and its Taylor series is exact after ten terms,
    # or in float64 after fifteen.
    t, series = jnp.minimum(s, 0.5), jnp.zeros_like(s)
    for n in range(15 if s.dtype == jnp.float64 else 10, 1, -1):
        factor = 1 if smoothness == 3 else (3 - n) / 3
        series = series * t + (-1) ** n * (n - 1) * factor / math.factorial(n)
    polynomial = 1 + s if smoothness == 3 else 1 + s + s * s / 3
    return jnp.where(s < 0.5, series * (t * t), 1 - polynomial * jnp.exp(-s))


@_matern.defjvp
def _matern_jvp(
    smoothness: int, primals: tuple[Distances], tangents: tuple[Distances]
) -> tuple[Distances, Distances]:
    # This closed form does not cancel at short range, so it needs no series.
    s = sqrt(smoothness * primals[0])
    slope = (3 / 2 if smoothness == 3 else 5 / 6 * (1 + s)) * jnp.exp(-s)
    return _matern(smoothness, *primals), slope * tangents[0]


_BUILT_IN: dict[str, Callable[[Distances], Distances]] = {
    "matern32": lambda square: _matern(3, square),
    "matern52": lambda square: _matern(5, square),
    "squared_exponential": lambda square: -jnp.expm1(-square / 2),
}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Kernel:
    """A stationary kernel k(r) of the distance r, with each condition in its length scale.

    Three are built in, and their names alone will do wherever a kernel is taken:

    - "matern32": (1 + s) exp(-s), with s = √3 r.
    - "matern52": (1 + s + s²/3) exp(-s), with s = √5 r.
    - "squared_exponential": exp(-r²/2).

    See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), section 4.2.

    Attributes:
        name: What a model file calls it.
        correlation: Your own k(r), in `jax.numpy`, for each element of an array of distances.
            It must be positive definite and finite at 0. It is divided by k(0).
    """

    name: str
    correlation: Callable[[Float[Array, "..."]], Float[Array, "..."]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A kernel's name comes first, and must be text, not {self.name!r}.")
        if self.correlation is None and self.name not in _BUILT_IN:
            raise InputError(
                f"kernel must be one of {tuple(_BUILT_IN)} or a Kernel with a correlation, "
                f"not {self.name!r}.{suggestion(self.name, _BUILT_IN)}"
            )
        if self.correlation is not None and not callable(self.correlation):
            raise InputError(f"The correlation of the kernel {self.name!r} must be a function.")


DEFAULT = Kernel("matern52")


def as_kernel(given: "str | Kernel") -> Kernel:
    """The kernel, or the built-in one of this name."""
    if not isinstance(given, str | Kernel):
        raise InputError(f"kernel must be a name or Kernel(name, correlation), not {given!r}.")
    return given if isinstance(given, Kernel) else Kernel(given)


def variogram(kernel: Kernel, square: Distances) -> Distances:
    """One less the correlation, at these squared distances."""
    if kernel.correlation is None:
        return _BUILT_IN[kernel.name](square)
    at, origin = (kernel.correlation(r) for r in (sqrt(square), jnp.zeros(1, square.dtype)))
    return (1 - at / origin[0]).astype(square.dtype)


def check(kernel: Kernel) -> None:
    """Refuse a function that cannot be a correlation. This runs it, so it is not for a trace."""
    line = jnp.linspace(0, 8, 33)
    try:
        values = 1 - jax.jit(partial(variogram, kernel))((line[:, None] - line[None]) ** 2)
    except jax.errors.JAXTypeError as error:
        raise InputError(f"Write the kernel {kernel.name!r} in jax.numpy, with no if.") from error
    # A matrix of 33 correlations has eigenvalues that round by far less than this.
    if (
        values.shape != (33, 33)
        or (values == 1).all()
        or not jnp.linalg.eigvalsh(values)[0] > -1e-3
    ):
        raise InputError(
            f"The kernel {kernel.name!r} is no correlation. It must give a finite value for each "
            "distance, be largest at 0, and be positive definite."
        )
