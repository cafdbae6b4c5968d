"""The options `directions` and `hard_limits`: their values, and the wildcards in their names."""

import math
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

from shelljax.errors import InputError, suggestion

WAYS = {"high": 1, "low": -1, "both": 0}


def _way(pattern: str, way: Any) -> str:
    if not isinstance(way, str) or way not in WAYS:
        raise InputError(f"directions takes 'high', 'low' or 'both' for {pattern!r}, not {way!r}.")
    return way


def _ends(pattern: str, pair: Any) -> tuple[float | None, float | None]:
    def number(end: Any) -> bool:
        return isinstance(end, Real) and not isinstance(end, bool) and end == end

    if not (isinstance(pair, tuple) and len(pair) == 2) or not all(
        end is None or number(end) for end in pair
    ):
        raise InputError(
            f"hard_limits takes (low, high) for {pattern!r}, each a number or None, not {pair!r}."
        )
    low, high = (
        default if end is None else float(max(min(end, 1e308), -1e308))
        for end, default in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low >= high or low == 1e308 or high == -1e308:
        raise InputError(f"hard_limits for {pattern!r} must have low below high, not {pair!r}.")
    return None if low <= -1e308 else low, None if high >= 1e308 else high


CHECKS = {
    "directions": (_way, "{'*_temp': 'high'}"),
    "hard_limits": (_ends, "{'oil_temp': (None, 85)}"),
}


def checked(option: str, value: Any) -> dict[str, Any]:
    """One of the two options, or an error that says what is wrong with it."""
    check, example = CHECKS[option]
    if not isinstance(value, dict):
        raise InputError(f"{option} must map channels' names, as {example} does, not {value!r}.")
    return {pattern: check(pattern, given) for pattern, given in value.items()}


def matching(pattern: str, names: Sequence[str]) -> list[str]:
    """The name itself if it is among these, or else those that it matches as a pattern."""
    # Only * and ? are wildcards, since names often have units in brackets.
    wild = pattern.replace("[", "[[]")
    return [pattern] if pattern in names else [name for name in names if fnmatchcase(name, wild)]


def matched(option: str, given: Mapping[str, Any] | None, channels: Sequence[str]) -> dict:
    """The values by channel. A channel's own name wins over patterns, and else the last pattern."""
    found: dict[str, Any] = {}
    for pattern, value in sorted((given or {}).items(), key=lambda item: item[0] in channels):
        if not (names := matching(pattern, channels)):
            raise InputError(
                f"{option} names {pattern!r}, which matches no channel."
                f"{suggestion(pattern, channels)}"
            )
        found |= dict.fromkeys(names, value)
    return found
