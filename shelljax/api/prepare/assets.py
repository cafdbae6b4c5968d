"""Whose rows they are."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from shelljax.errors import InputError, suggestion

# Some assets, or None for all. Names become strings.
Assets: TypeAlias = Sequence[object] | np.ndarray | None


def by_asset(assets: Assets, *parts: Any) -> tuple[tuple[str, ...] | None, list[Any]]:
    """Asset names, from `assets` or the keys of dicts, and each dict as a list in their order."""
    keyed = [part for part in parts if isinstance(part, Mapping)]
    if isinstance(assets, str):
        assets = [assets]
    if assets is None and not keyed:
        return None, list(parts)
    keys = list(keyed[0] if assets is None else assets)
    names = tuple(map(str, keys))
    if len(set(names)) != len(names):
        raise InputError(f"Asset {next(n for n in names if names.count(n) > 1)!r} is named twice.")
    for part in keyed:
        for key in set(keys) ^ set(part) if assets is None else set(keys) - set(part):
            raise InputError(f"Asset {key!r} is missing from one of the dicts.")
    return names, [
        [part[key] for key in keys] if isinstance(part, Mapping) else part for part in parts
    ]


def numbered(names: tuple[str, ...] | None, count: int) -> tuple[str, ...]:
    """Names for `count` new assets: those given, or else their numbers."""
    if names and len(names) != count:
        raise InputError(f"There are {len(names)} names for {count} histories.")
    return names or tuple(map(str, range(count)))


def locate(positions: Mapping[str, int], names: Sequence[str] | None, count: int) -> np.ndarray:
    """Where in a fleet `count` assets are: those named, or else all."""
    if count != len(positions if names is None else names):
        remedy = (
            f"the fleet has {len(positions)}. Say whose with assets="
            if names is None
            else f"assets= names {len(names)}. Give one asset's table as [table]"
        )
        raise InputError(f"There are rows for {count} assets, but {remedy}.")
    for name in (name for name in names or () if name not in positions):
        raise InputError(f"There is no asset {name!r}.{suggestion(name, positions)}")
    return np.arange(count) if names is None else np.array([positions[n] for n in names], int)


def named(positions: Mapping[str, int], assets: Assets) -> np.ndarray:
    """Where in a fleet these assets are."""
    names, _ = by_asset(assets)
    return locate(positions, names, len(positions if names is None else names))
