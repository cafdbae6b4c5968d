"""The user's answers to events: an accept, a verdict, or a mute. The stream goes on."""

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from shelljax.api.events import behaviour, ids, siblings
from shelljax.api.events.records import Event
from shelljax.engine import answers, fitting
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError, listing, suggestion, warn
from shelljax.options import Options
from shelljax.values.decisions import VERDICTS, Decision
from shelljax.values.stacks import join, take
from shelljax.values.state import EventTable, Stream

# The record names the channels that have at least this share of an event's squared distance.
_WORTH_NAMING = 0.1
# A channel that is still at its level is seldom this far from it on average.
_STANDARD_ERRORS = 3


def _channels(fitted: Fitted, events: EventTable) -> list[list[str]]:
    """Those at fault in each event, or if none is alone, those that stand out at its peak."""
    names, owned = np.array(fitted.columns.responses.names, object), events.causes.owned
    if not owned.any(axis=1).all():
        marks = np.abs(siblings.traces(events).marks)[..., None]
        standing_out = (marks == 1 + np.arange(len(names))).any(axis=1)
        owned = np.where(owned.any(axis=1, keepdims=True), owned, standing_out)
    return [names[own].tolist() for own in owned]


def awaited(fitted: Fitted, stream: Stream) -> list[tuple[ids.Id, datetime | None, list[str]]]:
    """The id, the start time and the channels of each open event."""
    events = take(stream.open, behaviour.standing(stream))
    names, assets = fitted.columns.responses.names, fitted.assets
    return [
        (ids.Id(assets[asset], start), time.item(), channels)
        for asset, start, time, channels in zip(
            *events.spans[:3], _channels(fitted, events), strict=True
        )
    ] + [
        (ids.Id(assets[asset], start, names[channel]), time.item(), [f"{names[channel]} (stuck)"])
        for asset, channel, start, time in zip(*stream.stuck[:4], strict=True)
    ]


def _locate(fitted: Fitted, event: Event | str | int, verb: str) -> tuple[int, ids.Id]:
    """An event's asset, and its id."""
    if isinstance(event, bool) or not isinstance(event, Event | str | int | np.integer):
        raise InputError(f"{verb} takes an event or its id, not a {type(event).__name__}.")
    text = event.id if isinstance(event, Event) else str(event)
    found, asset = ids.parse(text), None
    if found and (found.asset is not None or len(fitted.assets) == 1):
        asset = 0 if found.asset is None else fitted.positions.get(found.asset)
    if found is None or asset is None:
        example = str(ids.Id(None if len(fitted.assets) == 1 else fitted.assets[0], 1200))
        raise InputError(f"{text!r} is no id of this model's events, as {example!r} is.")
    return asset, found


def _about(fitted: Fitted, stream: Stream, event: Any, asset: int, name: ids.Id) -> dict[str, Any]:
    """What the record notes of an event, or nothing if the stream does not remember it."""
    names, known = fitted.columns.responses.names, []
    if isinstance(event, Event):
        own = [one.channel for one in event.channels if not abs(one.share) < _WORTH_NAMING]
        known = [(own or [event.channels[0].channel], event.start_time, event.end_time)]
    elif name.sensor is not None:
        stuck = take(
            stream.stuck, (stream.stuck.asset == asset) & (stream.stuck.start == name.start)
        )
        pairs = zip(stuck.channel, stuck.start_time.tolist(), stuck.end_time.tolist(), strict=True)
        known = [([names[at]], *times) for at, *times in pairs if names[at] == name.sensor]  # type: ignore[misc]
    else:
        traces = join([siblings.traces(stream.open), stream.closed])
        owned = _channels(fitted, stream.open)
        for at in np.flatnonzero((traces.asset == asset) & (traces.start == name.start)):
            marked = [names[abs(mark) - 1] for mark in traces.marks[at] if mark]
            times = traces.start_time[at].item(), traces.end_time[at].item()
            known.append((owned[at] if at < len(owned) else marked, *times))
    if not known:
        return {}
    channels, start, end = known[0]
    whose = {"assets": (fitted.assets[asset],), "event": str(name), "channels": tuple(channels)}
    return whose | {"start_time": start, "end_time": end}


def judge(
    fitted: Fitted, stream: Stream, event: Event | str | int, verdict: str, decision: Decision
) -> Fitted:
    """The fleet with a verdict on an event, open or closed, in its record."""
    if verdict not in VERDICTS:
        raise InputError(f"A verdict is real, false or expected, not {verdict!r}.")
    if not (about := _about(fitted, stream, event, *_locate(fitted, event, "verdict"))):
        raise InputError(
            f"The stream remembers no event {event}. Check its id. If `score` found it, or it is "
            "long past, give the event itself, or on the command line the files that hold it."
        )
    return fitted.recording(replace(decision, verdict=verdict, **about))


def accept(
    fitted: Fitted, stream: Stream, event: Event | str | int, decision: Decision
) -> tuple[Fitted, Stream]:
    """The models and the stream once an event's present behaviour is normal."""
    asset, name = _locate(fitted, event, "accept")
    if name.sensor is not None:
        raise InputError("A stuck sensor cannot be accepted. Mend it, or mute its channel.")
    spans, standing, start = stream.open.spans, behaviour.standing(stream), name.start
    this = (spans.asset == asset) & (spans.start == start) & standing
    about = _about(fitted, stream, str(name) if this.any() else event, asset, name)
    closed = f"Event {name} is closed. It is over, so there is nothing to accept."
    if this.any():
        records = behaviour.records(stream.open, stream.behaviour, fitted.cluster_means)
        record = records.get((asset, start))
    elif not isinstance(event, Event):
        others = [
            str(name._replace(start=row)) for row in spans.start[standing & (spans.asset == asset)]
        ]
        cause = closed if about else f"No event {event} is open."
        raise InputError(f"{cause} Open now: {listing(others) or 'none'}.")
    elif not event.open or event.start < stream.rows[asset]:
        warn(closed)
        return fitted, stream
    else:
        record = getattr(event, "_record", None)
    if record is None or not record.counts.any():
        raise InputError(
            f"Too little is known of event {start} to accept it: that takes "
            f"{behaviour.FEWEST_ALARMS} rows in alarm, since the last extend or refit. "
            "Give it more rows."
        )

    before, width = fitted.cluster_means[asset], len(fitted.columns.conditions.sources)
    if (
        not np.array_equal(record.means[:, :width], before[:, :width])
        or record.means.shape != before.shape
    ):
        raise InputError("This event was scored by another fit of the model. Score its rows again.")
    counts, residuals = np.zeros(len(before), np.float32), (record.means - before)[:, width:]
    held = min(len(record.counts), len(before))
    counts[:held] = record.counts[:held]
    residuals[:held] += record.sums[:held] / np.maximum(counts[:held, None], 1e-9)
    channels = record.channels
    if not channels.any():
        # No channel stands out alone, so all that are not another event's have moved together.
        channels = ~record.suspect
    channels = channels & ~fitted.fetch(fitted.model.config.muted)[asset]
    if (former := fitted.fetch(fitted.model.baseline.former)) is not None:
        # A reading beyond a level that was normal before an earlier accept is measured from that.
        former, own, rows = former[asset], residuals[: former.shape[1]], counts[: former.shape[1]]
        scatter = fitted.fetch(fitted.model.baseline.noise)[asset, : len(former)]
        beyond = rows @ (own * np.sign(former)) > _STANDARD_ERRORS * np.sqrt(rows @ scatter)
        own += np.where(beyond & (own * former > 0), former, 0)
    moved = answers.shift(fitted, asset, counts, residuals, channels, record.suspect)

    noise = [one.fetch(one.model.baseline.noise)[asset] for one in (fitted, moved)]
    change = np.stack([(moved.cluster_means[asset] - before)[:, width:], noise[1] - noise[0]])
    names = fitted.columns.responses.names
    kept = {names[at]: change[..., at].tolist() for at in np.flatnonzero(channels)}
    moved = moved.recording(replace(decision, **about, _change=kept))
    return moved, _moved(moved, stream, asset, change[0], channels, this)


def undo_accept(
    fitted: Fitted, stream: Stream, event: Event | str | int, decision: Decision
) -> tuple[Fitted, Stream]:
    """The models and the stream without this event's accept. If it lasts, it opens anew."""
    asset, name = _locate(fitted, event, "accept")
    spelled = {str(name._replace(asset=whose)) for whose in (None, fitted.assets[asset])}
    own = [one for one in fitted.decisions if one.event in spelled and "accept" in one.action]
    if not own or own[-1].action != "accept":
        raise InputError(f"Event {name} is not among those accepted, so there is nothing to undo.")
    if (kept := own[-1]._change) is None:
        raise InputError(
            f"The model has been refitted, extended or rebaselined since event {name} was "
            "accepted, so that cannot be undone. Refit on rows that were healthy."
        )
    names = fitted.columns.responses.names
    change = np.zeros((2, *fitted.model.baseline.noise.shape[1:]), np.float32)
    for channel, both in kept.items():
        change[:, : len(both[0]), names.index(channel)] = both
    record = tuple(
        replace(one, _change=None) if one is own[-1] else one for one in fitted.decisions
    )
    moved = replace(answers.move(fitted, asset, -change), decisions=record)
    said = {key: getattr(decision, key) for key in ("time", "author", "action", "note")}
    moved = moved.recording(replace(own[-1], **said, _change=None))
    none = np.zeros(len(stream.open.spans.asset), bool)
    return moved, _moved(moved, stream, asset, -change[0], np.isin(names, [*kept]), none)


def _moved(
    fitted: Fitted, stream: Stream, asset: int, by: np.ndarray, channels: Any, ended: np.ndarray
) -> Stream:
    """The stream once these channels of an asset have been moved `by` so much at each cluster."""
    recent = stream.behaviour
    held, own, sums = (
        min(recent.counts.shape[1], len(by)),
        recent.asset == asset,
        recent.sums.copy(),
    )
    sums[own, :held] -= recent.counts[own, :held, None] * by[:held]
    chosen = (np.arange(len(fitted.assets)) == asset)[:, None] & channels
    return _without(fitted, stream._replace(behaviour=recent._replace(sums=sums)), chosen, ended)


def check_mutes(fitted: Fitted) -> None:
    """Refuse a mute for an asset that the fleet does not have."""
    for asset in fitted.options.muted_assets(fitted.columns.responses.names) - {*fitted.assets}:
        raise InputError(
            f"mute names the asset {asset!r}, which this model lacks."
            f"{suggestion(asset, fitted.assets)}"
        )


def adjust(
    before: Fitted, stream: Stream, options: Options, decision: Decision
) -> tuple[Fitted, Stream]:
    """The models under other options, and the stream without the channels that those mute."""
    check_mutes(fitted := fitting.adjust(before, options))
    now, then = options.mute, before.options.mute
    for action, more, fewer in (("mute", now, then), ("unmute", then, now)):
        if channels := tuple(name for name in more if name not in fewer):
            fitted = fitted.recording(replace(decision, action=action, channels=channels))
    now, then = (one.fetch(one.model.config.muted) for one in (fitted, before))
    if not (now & ~then).any():
        return fitted, stream
    none = np.zeros(len(stream.open.spans.asset), bool)
    return fitted, _without(fitted, stream, now & ~then, none)


def _without(fitted: Fitted, stream: Stream, channels: np.ndarray, ended: np.ndarray) -> Stream:
    after = behaviour.released(stream, channels, ended)
    calm = np.asarray(channels.any(axis=1))
    calm[after.open.spans.asset[behaviour.standing(after)]] = False
    return after._replace(state=answers.forget(fitted, stream.state, channels, calm))
