"""The options of `Monitor` and `Fleet`, checked, and turned into the pure monitor's settings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from shelljax.core import alarm
from shelljax.errors import InputError, suggestion
from shelljax.model.monitor import Config

MOST_CLUSTERS = 2000
# These are only read while scoring, so they can change without a refit.
ADJUSTABLE = (
    "false_alarm_rate",
    "persistence",
    "clear_after",
    "event_gap",
    "warm_up",
    "reach",
    "off_below",
    "memory",
)

PerColumn = float | Sequence[float] | Mapping[str, float]


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `Monitor` and `Fleet`; docs/monitor.md explains each."""

    method: Literal["calibrated", "paper"] = Config.method
    false_alarm_rate: float = 1e-3
    clusters: int | None = None
    bins: int | None = None
    smoothing: float = 0.05
    persistence: tuple[int, int] = (1, 1)
    clear_after: int = 1
    event_gap: int = 20
    warm_up: int = 0
    reach: float = 0.4
    noise_floor: PerColumn | None = None
    off_below: Mapping[str, float] | None = None
    reference: Literal["history", "recent"] = Config.reference
    sigma_m: Literal["kriging", "bootstrap"] = Config.sigma_m
    channel_weights: PerColumn = 1.0
    condition_weights: PerColumn = 1.0
    memory: float = 1e9

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _plain(getattr(self, field.name)))
        if isinstance(self.persistence, int):
            object.__setattr__(self, "persistence", (self.persistence,) * 2)
        require("false_alarm_rate", self.false_alarm_rate, 1e-9, 0.5)
        require("smoothing", self.smoothing, 1e-4, 1)
        require("reach", self.reach, 0, math.inf)
        require("memory", self.memory, 1e6, 1e15)
        for name, least in (("clear_after", 1), ("event_gap", 1), ("warm_up", 0)):
            require(name, getattr(self, name), least, 10**9, whole=True)
        for name in ("clusters", "bins"):
            if getattr(self, name) is not None:
                require(name, getattr(self, name), 1, MOST_CLUSTERS, whole=True)
        if self.clusters is not None and self.bins is not None:
            raise InputError("clusters and bins are two ways to do one thing. Give only one.")
        if not isinstance(self.persistence, tuple) or len(self.persistence) != 2:
            raise InputError(
                f"persistence must be (k, n), k of the last n rows, not {self.persistence!r}."
            )
        require("persistence's n", self.persistence[1], 1, alarm.LONGEST_WINDOW, whole=True)
        require("persistence's k", self.persistence[0], 1, self.persistence[1], whole=True)
        if self.off_below is not None and not isinstance(self.off_below, dict):
            raise InputError("off_below must map a column's name to a threshold, as {'power': 5}.")
        for name, lowest in (
            ("noise_floor", 0),
            ("channel_weights", 1e-9),
            ("condition_weights", 1e-9),
            ("off_below", -1e300),
        ):
            for value in _numbers(getattr(self, name)):
                require(name, value, lowest, 1e300)
        self.config()

    def config(self) -> Config:
        """The pure monitor's settings, but for those given by column."""
        return Config(
            method=self.method,
            reference=self.reference,
            sigma_m=self.sigma_m,
            clusters=self.clusters,
            bins=self.bins,
            false_alarm_rate=self.false_alarm_rate,
            smoothing=self.smoothing,
            reach=self.reach,
            warm_up=self.warm_up,
            alarms=alarm.Config(*self.persistence, self.clear_after, self.event_gap),
        )

    def by_column(
        self, option: str, names: Sequence[str], default: float
    ) -> Float[np.ndarray, " columns"]:
        """An option that is given as one number, one for each column, or some by name."""
        given = getattr(self, option)
        if isinstance(given, dict):
            for name in given.keys() - set(names):
                raise InputError(
                    f"{option} names {name!r}, which is not among its columns."
                    f"{suggestion(name, names)}"
                )
            return np.array([given.get(name, default) for name in names], float)
        if isinstance(given, tuple) and len(given) != len(names):
            raise InputError(f"{option} has {len(given)} values for {len(names)} columns.")
        return np.full(len(names), default if given is None else given, float)


def checked(given: Mapping[str, Any], allowed: Sequence[str] | None = None) -> Mapping[str, Any]:
    """Keyword arguments, refused if one is no option, or not among those `allowed`."""
    names = [field.name for field in fields(Options)]
    for name in given:
        if name not in names:
            raise InputError(f"There is no option {name!r}.{suggestion(name, names)}")
        if allowed is not None and name not in allowed:
            raise InputError(f"{name} shapes the fit, so changing it takes a new monitor.")
    return given


def _plain(value: Any) -> Any:
    """Python's own types, so that options compare, and survive a round trip through JSON."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _numbers(value: Any) -> Sequence[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return () if value is None else value if isinstance(value, tuple) else (value,)


def require(name: str, value: Any, least: float, most: float, *, whole: bool = False) -> None:
    """Refuse a value that is not a number from `least` to `most`."""
    numeric = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not numeric or not least <= value <= most:
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {least:g} to {most:g}, not {value!r}.")
