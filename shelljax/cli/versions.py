"""Change some assets' models in a file, and keep the version before beside it.

The old version is written first and the file last, each all at once. So a crash at any moment
leaves the file as it was, or as it was meant to be.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import shelljax as sj
from shelljax.cli import info
from shelljax.errors import InputError, listing


def changes(model: "sj.Monitor | sj.Fleet") -> list[int]:
    """Where in its record each change of model is. The first ended version 1."""
    from shelljax.values.decisions import CHANGES

    return [at for at, one in enumerate(model.decisions) if one.action in CHANGES]


def path_of(path: Path | str, version: int) -> Path:
    """Where an earlier version is kept."""
    return Path(f"{path}.v{version}")


def request(model: Any, action: str, assets: Sequence[str], source: Path | None) -> dict[str, Any]:
    """What `carry_out` takes: the assets get their models in `source`, or go if it has none."""
    where = source and os.path.abspath(source)
    return {"change": action, "assets": [*assets], "source": where, "seen": len(model.decisions)}


def keeps_assets(model: "sj.Monitor | sj.Fleet", request: dict[str, Any]) -> bool:
    """Whether the model will have the same assets afterwards."""
    theirs = info.as_fleet(sj.load(request["source"])).assets if request["source"] else ()
    return set(request["assets"]) <= set(theirs) & set(info.as_fleet(model).assets)


def carry_out(model: "sj.Monitor | sj.Fleet", name: str, request: dict[str, Any]) -> str:
    """Keep the model as it is under its version's name, and then change it. The caller saves it."""
    from shelljax.cli.sources import note_assets
    from shelljax.values.decisions import signed

    fleet, assets = info.as_fleet(model), tuple(request["assets"])
    since = model.decisions[request["seen"] :]
    if any(set(assets) & set(one.assets) and not one.verdict for one in since):
        raise InputError(f"{name} has had an accept or a new model meanwhile. Do this again.")
    source = request["source"] and info.as_fleet(sj.load(request["source"]))._live.fitted
    decision = signed(
        request["change"], request.get("author"), request.get("note", ""), assets=assets
    )
    version = len(changes(model)) + 1
    note_assets(fleet)
    after = fleet._taken_over(source, decision)
    model.save(path_of(name, version))
    fleet._held = after
    whose = f" of {listing(assets)}" if model is fleet else ""
    return (
        f"{name} is now at version {version + 1}, after the {decision.action}{whose}. "
        f"Version {version} is kept as {path_of(name, version)}, for `shelljax rollback`."
    )
