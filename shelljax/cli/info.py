"""`shelljax info`."""

from typing import Annotated

import typer

import shelljax as sj
from shelljax.cli import flags, reading, settings, terminal
from shelljax.errors import listing

_MOST_NAMES, _MOST_DECISIONS = 30, 10


def info(
    model: flags.ModelPath,
    config: Annotated[
        bool, typer.Option("--config", help="Print only its settings, as a file for --config.")
    ] = False,
    decisions: Annotated[
        bool, typer.Option("--decisions", help="List only the record of decisions, all of it.")
    ] = False,
) -> None:
    """Show a model's fit, its options and where its stream stands."""
    loaded = sj.load(model)
    if config:
        terminal.say(*settings.as_toml(settings.recall(loaded)))
    elif decisions:
        _show_decisions(loaded, None)
    else:
        _show_all(loaded)


def _show_decisions(model: "sj.Monitor | sj.Fleet", most: int | None) -> None:
    record, fleet = model.decisions, isinstance(model, sj.Fleet)
    terminal.table(
        ("Time (UTC)", "Author", "Decision", "About", "Note"),
        (
            (
                one.time,
                one.author,
                " ".join(filter(None, (one.action, one.event, one.verdict))),
                listing(one.channels or one.assets * fleet, _MOST_NAMES),
                one.note,
            )
            for one in record[-(most or 0) :]
        ),
    )
    if most and len(record) > most:
        terminal.say(f"and {len(record) - most:,} earlier ones, which --decisions lists")


def staleness(model: "sj.Monitor | sj.Fleet") -> list[str]:
    """A line for each of the first few assets that have gone stale."""
    stale, fleet = as_fleet(model).stale, isinstance(model, sj.Fleet)
    lines = [stale_line(name if fleet else None, reason) for name, reason in stale.items()]
    more = [f"{len(lines) - _MOST_NAMES:,} more assets are stale."] * (len(lines) > _MOST_NAMES)
    return lines[:_MOST_NAMES] + more


def stale_line(asset: str | None, reason: str) -> str:
    """What to tell of an asset that has gone stale."""
    whose = "The model" if asset is None else f"The model of {asset!r}"
    return f"{whose} is stale: {reason}. Answer its events, and refit."


def _show_all(loaded: "sj.Monitor | sj.Fleet") -> None:
    describe(loaded, most_assets=None)
    options = loaded.options | loaded.metadata.get(reading.KEY, {})
    terminal.say("")
    terminal.table(
        ("Option", "Value"),
        (
            (name.replace("_", "-"), _as_typed(name, value))
            for name, value in options.items()
            if value not in (None, ()) or name == "lags"
        ),
    )

    if loaded.faults:
        terminal.say("", f"Known faults: {listing(loaded.faults, len(loaded.faults))}")
    if events := open_events(loaded):
        terminal.say("")
        terminal.table(("Open event", "Since", "Channels"), events)
    if loaded.decisions:
        terminal.say("")
        _show_decisions(loaded, _MOST_DECISIONS)
    if stale := staleness(loaded):
        terminal.say("", *stale)

    header = ("Rows seen", "Last time", "Status")
    terminal.say("")
    if isinstance(loaded, sj.Monitor):
        status = "alarm" if loaded.in_alarm else "ok"
        terminal.table(header, [(f"{loaded.rows_seen:,}", loaded.last_time or "-", status)])
        return
    seen, times, statuses = loaded.rows_seen, loaded.last_time, loaded.status
    terminal.table(
        ("Asset", *header), ((a, f"{seen[a]:,}", times[a] or "-", statuses[a]) for a in seen)
    )
    if loaded.learning:
        terminal.say("", f"With learned weights: {listing(loaded.learning, _MOST_NAMES)}")


def open_events(model: "sj.Monitor | sj.Fleet") -> list[tuple[str, object, str]]:
    """The id, the start and the channels of each event that a stream holds open."""
    from shelljax.api import answers

    fleet = isinstance(model, sj.Fleet)
    return [
        (str(name if fleet else name._replace(asset=None)), time or "-", listing(channels))
        for name, time, channels in answers.awaited(*as_fleet(model)._live)
    ]


def as_fleet(model: "sj.Monitor | sj.Fleet") -> "sj.Fleet":
    """The fleet itself, or the fleet of one inside a monitor."""
    return model if isinstance(model, sj.Fleet) else model._fleet


def _as_typed(name: str, value: object) -> str:
    if value is None:
        return "none"
    if isinstance(value, dict):
        return ",".join(f"{column}={_as_typed(name, one)}" for column, one in value.items())
    if name == "hard_limits" and isinstance(value, tuple):
        return "..".join("" if end is None else f"{end:.12g}" for end in value)
    if isinstance(value, tuple | list):
        return ("/" if name == "persistence" else ",").join(map(str, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def describe(model: "sj.Monitor | sj.Fleet", most_assets: int | None = 20) -> None:
    """Print a model's columns and how its fit went."""
    for label, names in (("Conditions", model.conditions), ("Responses", model.channels)):
        terminal.say(f"{label:<13}{listing(names, _MOST_NAMES) or 'none'}")
    if isinstance(model, sj.Monitor):
        terminal.say(*str(model.summary()).split("\n"))
        return
    from shelljax.api.summary import kinds

    shown, standing = model.assets[:most_assets], model.status
    fits = model.summary(shown)
    for label, text in kinds(fits[shown[0]]).items():
        if text:
            terminal.say(f"{label:<13}{text}")
    terminal.table(
        ("Asset", "Rows", "Set aside", "Clusters", "Held-out alarms", "Radius", "Half-thickness"),
        (
            (
                name,
                f"{fit.rows:,}",
                *(["not fitted"] if standing[name] == "unfitted" else _facts(fit)),
            )
            for name, fit in fits.items()
        ),
    )
    for name, fit in fits.items():
        if fit.spells:
            terminal.say(f"Set aside in {name}: {listing(map(str, fit.spells))}")
    if more := len(model.assets) - len(shown):
        terminal.say(f"and {more:,} more assets, which `shelljax info` lists")
    for name, fit in fits.items():
        terminal.say("", f"Asset {name}", *str(fit).split("\n"))


def _facts(fit: "sj.Summary") -> list[str]:
    return [
        f"{fit.set_aside:,}",
        str(len(fit.populations)),
        f"{100 * fit.held_out_rate:.2g} %",
        f"{fit.radius:.3g}",
        f"{fit.half_thickness:.3g}",
    ]
