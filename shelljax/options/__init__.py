"""Every option, defined once. Signatures, flags and the scikit-learn adapter follow from here.

This module imports neither JAX nor NumPy, so that `shelljax --help` is quick.
"""

import copy
import inspect
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypedDict, Union, get_args

from shelljax.errors import InputError, suggestion
from shelljax.options import consequences

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from shelljax.core.chart import Chart
    from shelljax.core.kriging import Kernel

# The working memory where the user gives none, and the device does not tell of its own.
HOST_MEMORY = 1e9
MOST_CLUSTERS = 2000
_MOST_ROWS, _MOST_LAGS = 10**9, 16
PerColumn = Union["ArrayLike", Mapping[str, float]]


class About(NamedTuple):
    """An option's default and meaning, how its flag is written, and the range of its numbers.

    An option that is about the `stream` has no meaning for rows that are scored one by one.
    """

    default: object
    text: str
    form: str = "NAME"
    within: tuple[float, float] | None = None
    stream: bool = False


class Adjustable(TypedDict, total=False):
    """The options that are only read while scoring, so that they can change without a refit."""

    false_alarm_rate: Annotated[
        float | None,
        About(1e-3, "The share of healthy rows that may alarm.", "RATE", (1e-9, 0.5)),
    ]
    false_events_per_year: Annotated[
        float | None,
        About(None, "Healthy events a year, in place of the rate.", "X", (1e-3, 1e7), stream=True),
    ]
    mute: Annotated[
        Sequence[str],
        About(
            (),
            "Channels that are not scored, nor used to score others. ASSET:COL is one asset's.",
            "COL,...",
            stream=True,
        ),
    ]
    persistence: Annotated[
        int | Sequence[int],
        About((1, 1), "Alarm when K of the last N rows are over the limit.", "K/N", stream=True),
    ]
    clear_after: Annotated[
        int, About(1, "Rows under the limit that end an alarm.", "N", (1, _MOST_ROWS), stream=True)
    ]
    event_gap: Annotated[
        int, About(20, "Rows without alarm that close an event.", "N", (1, _MOST_ROWS), stream=True)
    ]
    warm_up: Annotated[
        int, About(0, "Rows that are not scored after a start.", "N", (0, _MOST_ROWS), stream=True)
    ]
    reach: Annotated[
        float,
        About(
            0.4, "How far past the history's conditions to score.", "X", (0, math.inf), stream=True
        ),
    ]
    off_below: Annotated[
        Mapping[str, float] | None,
        About(
            None,
            "The machine is off while a column is below X.",
            "COL=X,...",
            (-1e300, 1e300),
            stream=True,
        ),
    ]
    memory: Annotated[
        float | None,
        About(
            None,
            "The working memory: by default 1e9, or half of an accelerator's.",
            "BYTES",
            (1e6, 1e15),
        ),
    ]
    directions: Annotated[
        Mapping[str, Literal["high", "low", "both"]] | None,
        About(
            None,
            "Which way matters for a channel: high, low or both. The other way stays advisory.",
            "COL=WAY,...",
            stream=True,
        ),
    ]
    hard_limits: Annotated[
        Mapping[str, tuple[float | None, float | None]] | None,
        About(
            None,
            "A channel's trip values, low and high. Crossing one is critical.",
            "COL=LOW..HIGH,...",
            stream=True,
        ),
    ]


class Keywords(Adjustable, total=False):
    """All the options. Those defined here shape the fit."""

    method: Annotated[
        Literal["calibrated", "paper"],
        About("calibrated", "How to measure and limit: calibrated or paper."),
    ]
    clusters: Annotated[
        int | None, About(None, "The number of clusters of conditions.", "N", (1, MOST_CLUSTERS))
    ]
    bins: Annotated[
        int | None,
        About(None, "Bins of each condition, in place of clusters.", "N", (1, MOST_CLUSTERS)),
    ]
    smoothing: Annotated[
        float, About(0.05, "The newest row's weight in the trend.", "X", (1e-4, 1), stream=True)
    ]
    lags: Annotated[
        Literal["auto"] | Sequence[float] | None,
        About(
            "auto",
            "Time constants, in rows, at which responses may follow the conditions.",
            "auto|none|X,...",
            stream=True,
        ),
    ]
    modes: Annotated[
        Sequence[str] | None,
        About(None, "Conditions whose numbers are codes for modes.", "COL,...", stream=True),
    ]
    angles: Annotated[
        Sequence[str] | None,
        About(None, "Columns that are directions, in degrees.", "COL,...", stream=True),
    ]
    counters: Annotated[
        Sequence[str] | None,
        About(None, "Running totals, to be watched as rates.", "COL,...", stream=True),
    ]
    spells: Annotated[
        Literal["set-aside", "keep"],
        About("set-aside", "Faulty spells in the history: set-aside or keep.", stream=True),
    ]
    noise_floor: Annotated[
        PerColumn | None,
        About(
            None, "The least noise to assume, in the channels' units.", "X|COL=X,...", (0, 1e300)
        ),
    ]
    reference: Annotated[
        Literal["history", "recent"],
        About("history", "What a row is compared with: history or recent."),
    ]
    sigma_m: Annotated[
        Literal["kriging", "bootstrap"],
        About("kriging", "The manifold's error: by kriging or bootstrap."),
    ]
    channel_weights: Annotated[
        PerColumn,
        About(1.0, "The channels' weights in the distance.", "X|COL=X,...", (1e-9, 1e300)),
    ]
    condition_weights: Annotated[
        PerColumn,
        About(1.0, "The conditions' weights in the clustering.", "X|COL=X,...", (1e-9, 1e300)),
    ]
    kernel: Annotated[
        Union[str, "Kernel"],
        About("matern52", "Kriging's kernel: matern32, matern52 or squared_exponential.", "KERNEL"),
    ]
    charts: Annotated[
        Sequence[Union[str, "Chart"]],
        About((), "Control charts to add, such as cusum.", "CHART,...", stream=True),
    ]


_TYPES: dict[str, Any] = Keywords.__annotations__
ABOUT: dict[str, About] = {name: kind.__metadata__[0] for name, kind in _TYPES.items()}
ADJUSTABLE = tuple(Adjustable.__annotations__)


class Options(SimpleNamespace):
    """Every option's value as an attribute, checked. It is never changed; `but` makes a copy."""

    @property
    def _steps(self) -> tuple[str, ...]:
        """The steps of the method that a fit takes: all of them, but for a benchmark's subclass."""
        from shelljax.model._config import STEPS

        return STEPS

    def __init__(self, /, **given: Any) -> None:
        from shelljax.core.alarm import LONGEST_WINDOW

        for name in given.keys() - ABOUT.keys():
            raise InputError(f"There is no option {name!r}.{suggestion(name, ABOUT)}")
        budgeted = given.get("false_events_per_year") is not None
        if budgeted and given.pop("false_alarm_rate", None) is not None:
            raise InputError(
                "false_alarm_rate and false_events_per_year are two ways to set one limit. "
                "Give only one."
            )
        for name, about in ABOUT.items():
            setattr(self, name, _checked(name, _plain(given.get(name, about.default))))
        if budgeted:
            self.false_alarm_rate: Any = None
        if budgeted and self.method == "paper":
            raise InputError(
                "The paper's method alarms at 4σ, so it takes no false_events_per_year."
            )
        if self.clusters is not None and self.bins is not None:
            raise InputError("clusters and bins are two ways to do one thing. Give only one.")
        pair = (self.persistence,) * 2 if isinstance(self.persistence, int) else self.persistence
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError(f"persistence must be (k, n), k of the last n rows, not {pair!r}.")
        require("persistence's n", pair[1], 1, LONGEST_WINDOW, whole=True)
        require("persistence's k", pair[0], 1, pair[1], whole=True)
        vars(self)["persistence"] = pair
        if (self.kernel, self.charts) != (ABOUT["kernel"].default, ()):
            vars(self).update(_checked_code(self.method, self.kernel, self.charts))

    def but(self, **changes: Any) -> "Options":
        """A copy with some options changed."""
        return Options(**vars(self) | changes)

    def adjusted(self, changes: Mapping[str, Any]) -> "Options":
        """The same, unless a change needs a new fit."""
        for name in changes.keys() & ABOUT.keys() - set(ADJUSTABLE):
            raise InputError(f"{name} shapes the fit, so changing it takes a new monitor.")
        # Setting one kind of limit lets go of the other.
        limits = {"false_alarm_rate", "false_events_per_year"}
        stale = limits if limits & changes.keys() else set()
        if changes.get("false_events_per_year", 0) is None and self.false_alarm_rate is not None:
            stale = set()
        return Options(**{k: v for k, v in vars(self).items() if k not in stale} | dict(changes))

    def as_dict(self) -> dict[str, Any]:
        """A copy that users may change."""
        return copy.deepcopy(vars(self))

    def by_column(self, option: str, names: Sequence[str], default: float) -> list[float]:
        """An option that is given as one number, one for each column, or some by name."""
        given = getattr(self, option)
        if ABOUT[option].form == "COL,...":
            given = dict.fromkeys(given or (), 1)
        if isinstance(given, dict):
            for name in given.keys() - set(names):
                raise InputError(
                    f"{option} names {name!r}, which is not among its columns."
                    f"{suggestion(name, names)}"
                )
            return [given.get(name, default) for name in names]
        if not isinstance(given, tuple):
            return [default if given is None else given] * len(names)
        if len(given) != len(names):
            raise InputError(f"{option} has {len(given)} values for {len(names)} columns.")
        return list(given)

    def _mutes(self, channels: Sequence[str]) -> Iterator[tuple[str | None, str]]:
        """Each muted channel after its asset, or after None if it is muted on all."""
        known = set(channels)
        for entry in self.mute:
            # The names of assets and of channels may hold colons themselves.
            cuts = ((entry[:at], entry[at + 1 :]) for at, sign in enumerate(entry) if sign == ":")
            if not (found := [one for one in ((None, entry), *cuts) if one[1] in known]):
                raise InputError(
                    f"mute names {entry!r}, which is not among its columns."
                    f"{suggestion(entry, channels)}"
                )
            yield found[0]

    def muted(self, channels: Sequence[str], asset: str | None = None) -> list[bool]:
        """Whether each channel is muted on this asset, or without one on all of them."""
        names = {channel for whose, channel in self._mutes(channels) if whose in (None, asset)}
        if len(names) == len(channels):
            raise InputError("mute names every channel. Leave at least one to score.")
        return [name in names for name in channels]

    def muted_assets(self, channels: Sequence[str]) -> set[str]:
        """The assets that have mutes of their own."""
        return {asset for asset, _ in self._mutes(channels) if asset is not None}

    def among(self, assets: Collection[str], channels: Sequence[str]) -> "Options":
        """The options without the mutes of any other assets."""
        pairs = zip(self.mute, self._mutes(channels), strict=True)
        kept = tuple(entry for entry, (asset, _) in pairs if asset is None or asset in assets)
        return self if kept == self.mute else self.but(mute=kept)

    def ways(self, channels: Sequence[str]) -> list[int]:
        """Each channel's direction: 1 for high, -1 for low, and 0 for both."""
        given = consequences.matched("directions", self.directions, channels)
        return [consequences.WAYS[given.get(name, "both")] for name in channels]

    def ends(self, channels: Sequence[str], angles: Sequence[str] = ()) -> list[list[float]]:
        """Each channel's hard limits, infinite where it has none. `angles` can have none."""
        given = consequences.matched("hard_limits", self.hard_limits, channels)
        pairs = {name: given.get(name, (None, None)) for name in channels}
        for name in (name for name in angles if pairs[name] != (None, None)):
            raise InputError(f"hard_limits covers {name!r}, but an angle has no high or low.")
        return [
            [-math.inf if low is None else low, math.inf if high is None else high]
            for low, high in pairs.values()
        ]


def spell_out(method: Any, names: Iterable[str], *, defaults: bool = True) -> None:
    """Show these options in place of a method's `**options`, to `help` and in notebooks."""
    own, keyword = inspect.signature(method), inspect.Parameter.KEYWORD_ONLY
    parameters, lines = list(own.parameters.values())[:-1], []
    for name in names:
        default, kind = ABOUT[name].default if defaults else ..., _TYPES[name].__origin__
        parameters.append(inspect.Parameter(name, keyword, default=default, annotation=kind))
        lines.append(f"    {name}: {ABOUT[name].text}")
    method.__signature__ = own.replace(parameters=parameters)
    method.__doc__ = "\n".join([inspect.cleandoc(method.__doc__ or ""), "", "Args:", *lines])


class _NotAnAttribute(InputError, AttributeError):
    """Bad input, and also what Python raises for an attribute that cannot be set."""


def guarded_setattr(holder: object, name: str, value: object) -> None:
    """A `__setattr__` that refuses options, since assigning one would change nothing."""
    if name in ADJUSTABLE:
        raise _NotAnAttribute(f"Options are not attributes. Call adjust({name}=...).")
    if name in ABOUT:
        raise _NotAnAttribute(f"{name} shapes the fit, so not even adjust can change it. Fit anew.")
    object.__setattr__(holder, name, value)


def require(name: str, value: Any, least: float, most: float, *, whole: bool = False) -> None:
    """Refuse a value that is not a number from `least` to `most`."""
    numeric = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not numeric or not least <= value <= most:
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {least:g} to {most:g}, not {value!r}.")


def _plain(value: Any) -> Any:
    """Python's own types, so that options compare, and survive a round trip through JSON."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _names(name: str, value: Any) -> tuple[str, ...]:
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(names, tuple | set | frozenset) or not all(isinstance(n, str) for n in names):
        raise InputError(f"{name} must list columns by name, as ['oil_temp'], not {value!r}.")
    return tuple(dict.fromkeys(names if isinstance(names, tuple) else sorted(names)))


def _lags(value: Any) -> Any:
    if value is None or value == "auto":
        return value
    constants = value if isinstance(value, tuple) else (value,)
    if isinstance(value, str) or len(constants) > _MOST_LAGS:
        raise InputError(
            f"lags must be 'auto', None, or up to {_MOST_LAGS} time constants in rows, "
            f"not {value!r}."
        )
    for constant in constants:
        require("A time constant of lags", constant, 0.1, 1e5)
    return tuple(sorted(set(map(float, constants)))) or None


def _checked_code(method: Any, kernel: Any, charts: Any) -> dict[str, Any]:
    """The kernel and the charts, with what is built in by its name."""
    from shelljax.core import _kernels
    from shelljax.model._config import Config

    config = Config(method, kernel=kernel, charts=() if charts is None else charts)
    if (kernel := _kernels.as_kernel(kernel)).correlation is None:
        return {"kernel": kernel.name, "charts": config.charts}
    _kernels.check(kernel)
    return {"kernel": kernel, "charts": config.charts}


def _checked(name: str, value: Any) -> Any:
    about = ABOUT[name]
    if name == "lags":
        return _lags(value)
    if value is None and about.default is None:
        return value
    if name in consequences.CHECKS:
        return consequences.checked(name, value)
    if about.form == "COL,...":
        return _names(name, value)
    if about.form == "NAME" and value not in (choices := get_args(_TYPES[name].__origin__)):
        raise InputError(f"{name} must be one of {choices}, not {value!r}.")
    if about.form == "COL=X,..." and not isinstance(value, dict):
        raise InputError(f"{name} must map a column's name to a number, as {{'power': 5}}.")
    if about.within:
        several = "COL" in about.form and isinstance(value, dict | tuple)
        for number in (
            (value.values() if isinstance(value, dict) else value) if several else [value]
        ):
            require(name, number, *about.within, whole=about.form == "N")
    return value
