"""The steps of giving assets new models: a fit, a refit, and a start from their sisters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from shelljax.api import handover, history, scoring, summary, teaching
from shelljax.api.events.behaviour import FEWEST_ALARMS
from shelljax.api.prepare.assets import Assets, named
from shelljax.api.prepare.sampling import Chunks, Sampled
from shelljax.api.scoring import Outcome
from shelljax.engine import borrowing, fitting, queries, signatures
from shelljax.engine.devices import Devices
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError, quoted, warn
from shelljax.options import Options
from shelljax.values.batch import NO_TIME, Batch, Columns, History
from shelljax.values.decisions import Decision, verdicts
from shelljax.values.stacks import take
from shelljax.values.state import Learning, Stream

# If events cover more than this share of the rows, the rest only show where the alarms paused.
_NEARLY_ALL = 0.9
# More than this share may be a whole season, which the user would want to hear of.
_MANY = 0.25
# Noise puts fewer than this share of a channel's rows at a level that it has left.
_SOME = 0.05


def read(options: Options, chunks: Chunks, assets: Assets, known: Columns | None) -> Sampled:
    """The chunks' histories, thinned if they are too long to hold."""
    return Sampled(chunks, assets, known, options, partial(fitting.most_rows, options))


def fit(
    devices: Devices,
    options: Options,
    rows: Sampled,
    known: Columns | None,
    learned: Mapping[str, Learning],
    old: Fitted | None,
    accepted: Mapping[str, np.ndarray] | None = None,
) -> Fitted:
    """A fleet of these histories, with the `old` one's faults and its `accepted` channels' past."""
    columns, doubts = history.settle(options, rows.columns, known, [*rows.samples.values()])
    fitted = history.fit(devices, options, columns, rows.samples, learned)
    if old and accepted:
        fitted = _with_former_levels(fitted, old, accepted)
    for batch in rows.rest():
        fitted = fitting.extend(fitted, scoring.apart(fitted, batch, columns[0], quiet=True))
    fitted = teaching.inherit(fitted, old)
    for warning in (*sorted(rows.warnings), *doubts):
        warn(warning)
    summary.warn_of_trouble(fitted)
    return fitted


def _batch(assets: np.ndarray, samples: Sequence[History]) -> Batch:
    x, y, kept, time, _ = map(list, zip(*samples, strict=True))
    return Batch(assets, x, y, kept, None if all(np.isnat(t).all() for t in time) else time)


def replayed(fitted: Fitted, samples: Mapping[str, History], columns: Columns) -> Outcome:
    """What the models make of these histories, as streams of their own."""
    batch = _batch(named(fitted.positions, [*samples]), [*samples.values()])
    stream = handover.started(fitted)
    return scoring.score(fitted, stream, batch, columns.conditions, sort=False, quiet=True)


def _in_events(fitted: Fitted, name: str, sample: History, outcome: Outcome) -> np.ndarray:
    """The rows of an asset's events, but for those that were judged false.

    An event of a few alarms stays in. Most are the healthy rows' own tail, and without that each
    refit would set tighter limits than the last.
    """
    events = outcome.followed.events
    spans, owned = events.spans, events.causes.owned
    channels, found = np.array(fitted.columns.responses.names), np.zeros(len(sample.kept), bool)
    false = [one for one in _judged(fitted, name) if one.verdict == "false"]
    own = (spans.asset == fitted.positions[name]) & (spans.alarms >= FEWEST_ALARMS)
    for at in np.flatnonzero(own):
        excused = any(
            _during(one, sample.time[spans.start[at] : spans.end[at] + 1]).any()
            and (not owned[at].any() or np.isin(channels[owned[at]], one.channels).any())
            for one in false
        )
        found[spans.start[at] : spans.end[at] + 1] |= not excused
    return found


def _judged(fitted: Fitted, name: str) -> list[Decision]:
    return [one for one in verdicts(fitted.decisions) if name in one.assets and one.start_time]


def _during(decision: Decision, time: np.ndarray) -> np.ndarray:
    start, end = np.array([decision.start_time, decision.end_time], time.dtype)
    return np.asarray((time >= start) & (time <= end))


def _healthy(fitted: Fitted, rows: Sampled, keep_events: bool | None) -> dict[str, History]:
    """The histories without the rows that were in an event, as far as `keep_events` asks."""
    outcome = None if keep_events else replayed(fitted, rows.samples, rows.columns)
    healthy = {}
    for name, sample in rows.samples.items():
        usable = sample.kept & np.isfinite(sample.conditions).all(axis=1)
        out = _in_events(fitted, name, sample, outcome) if outcome else np.zeros_like(usable)
        share = (out & usable).sum() / max(usable.sum(), 1)
        whose = f" of asset {name!r}" * (len(fitted.assets) > 1)
        if share > _NEARLY_ALL:
            found = f"Nearly all of these rows{whose} are in an event"
            if keep_events is not None:
                raise InputError(
                    f"{found}. Give rows from before it too, or if they are the new normal, "
                    "keep_events=True (--keep-events)."
                )
            warn(f"{found}, so they are taken for the new normal.")
            out[:] = False
        elif keep_events is None and share > _MANY:
            warn(
                f"{100 * share:.0f} % of these rows{whose} are in an event, and are left out. "
                "If they are healthy, give keep_events=True."
            )
        for decision in _judged(fitted, name):
            out |= (decision.verdict == "real") & _during(decision, sample.time)
        time = np.where(out, NO_TIME, sample.time)
        healthy[name] = sample._replace(kept=sample.kept & ~out, time=time)
    return healthy


def _at_accepted_levels(old: Fitted, rows: Sampled) -> dict[str, np.ndarray]:
    """Move readings from before an accepted change to its level, and tell which channels had any.

    A history of two levels would otherwise be fitted between them, or lose the accepted one.
    """
    if old.model.baseline.former is None:
        return {}
    batch = _batch(named(old.positions, [*rows.samples]), [*rows.samples.values()])
    found = queries.former_levels(old, scoring.apart(old, batch, old.columns[0], quiet=True))
    channels, accepted = old.columns.responses, {}
    for (name, sample), former in zip([*rows.samples.items()], found, strict=True):
        former = former[: len(sample.kept)]
        before = (np.nan_to_num(former[sample.kept]) != 0).sum(axis=0)
        # A counter's totals cannot be moved row by row.
        moved = (before > _SOME * sample.kept.sum()) & ~np.isin(channels.names, channels.counters)
        if moved.any():
            readings = sample.responses - np.where(moved, former, 0)
            rows.samples[name], accepted[name] = sample._replace(responses=readings), moved
    return accepted


def _with_former_levels(new: Fitted, old: Fitted, accepted: Mapping[str, np.ndarray]) -> Fitted:
    """The new models, each cluster with the former level of the nearest old one."""
    before, models = old.on_host(), new.on_host()
    former: Any = np.zeros_like(models.model.baseline.noise)
    shared = handover.same_conditions(new, old)
    for name, channels in accepted.items():
        (was, x, y, *_), at = take(before, old.positions[name]), new.positions[name]
        now, new_x, new_y, *_ = take(models, at)
        points = (now.baseline.manifold.centroids * new_x.spread + new_x.centre)[:, shared]
        used = np.flatnonzero(was.baseline.manifold.share[: len(was.baseline.former)] > 0)
        apart = ((points - x.centre) / x.spread)[:, None] - was.baseline.manifold.centroids[used]
        nearest = used[np.linalg.norm(apart * was.baseline.scales, axis=2).argmin(axis=1)]
        former[at] = was.baseline.former[nearest] * channels * y.spread / new_y.spread
    model = models.model._replace(baseline=models.model.baseline._replace(former=former))
    return new.holding(models._replace(model=model))


def refit(old: Fitted, rows: Sampled, keep_events: bool | None) -> Fitted:
    """New models for the assets that have enough of these rows. `rows` then has those fitted."""
    if not isinstance(keep_events, bool | None):
        raise InputError(f"keep_events must be True, False or None, not {keep_events!r}.")
    named(old.positions, [*rows.samples])
    # All assets share their modes, so only a refit of all can learn a new one.
    known = rows.columns if len(rows.samples) == len(old.assets) else old.columns
    rows.samples = _healthy(old, rows, keep_events)
    accepted = _at_accepted_levels(old, rows)
    new = fit(old.devices, old.options, rows, known, old.learned, old, accepted)
    if new.bounds.fitted.all():
        return new
    lacking = quoted(np.array(new.assets)[~new.bounds.fitted].tolist())
    if new.columns != old.columns:
        raise InputError(f"These rows have a new mode, so {lacking} must have enough rows too.")
    warn(f"Asset {lacking} keeps the model that it had.")
    return new.only(np.flatnonzero(new.bounds.fitted))


def rebaseline(old: Fitted, rows: Sampled) -> Fitted:
    """The models of the assets that have these rows, shifted to them."""
    batch = _batch(named(old.positions, [*rows.samples]), [*rows.samples.values()])
    shifted = fitting.rebaseline(old, scoring.apart(old, batch, rows.columns.conditions))
    return shifted.only(batch.assets)


def add(old: Fitted, rows: Sampled, like: Assets) -> Fitted:
    """Models for new assets: of their own rows alone, or borrowed from the sisters in `like`."""
    if taken := rows.samples.keys() & set(old.assets):
        raise InputError(f"Asset {min(taken)!r} is in the fleet already. Use refit to replace it.")
    if like is None:
        return fit(old.devices, old.options, rows, old.columns, old.learned, old)
    if not len(sisters := named(old.positions, like)) or not old.bounds.fitted[sisters].all():
        raise InputError("like must name one or more of the fleet's assets, all of them fitted.")
    history.settle(old.options, rows.columns, old.columns, [])
    eldest, models = np.array([borrowing.eldest(old, sisters)]), []
    for name, sample in rows.samples.items():
        batch = scoring.apart(old, _batch(eldest, [sample]), rows.columns.conditions)
        models.append(borrowing.borrow(old, sisters, name, batch))
        if not models[-1].models.profile.own_rows.any():
            raise InputError(
                f"Asset {name!r} has no row that its sisters' model can score, so nothing tells "
                "how it differs from them. Give it rows from when it was running."
            )
    for warning in sorted(rows.warnings):
        warn(warning)
    return teaching.inherit(models[0].only(np.arange(len(models)), *models[1:]), old)


def taken_over(
    old: Fitted, stream: Stream, source: Fitted | None, decision: Decision
) -> tuple[Fitted, Stream]:
    """The fleet and its stream once the decision's assets have the models of `source`.

    Those that it lacks are removed. The options, the known faults and the record stay the fleet's.
    """
    theirs = [name for name in decision.assets if source and name in source.positions]
    names = [
        n for n in dict.fromkeys((*old.assets, *theirs)) if n in theirs or n not in decision.assets
    ]
    if not names:
        raise InputError("A fleet needs at least one asset, so they cannot all be removed.")
    parts: list[Any] = [old] if len(theirs) < len(names) else []
    if source and theirs:
        if parts and source.columns != old.columns:
            raise InputError("These models have other modes than the rest of the fleet. Refit all.")
        source = fitting.adjust(source, old.options)
        same = [*map(id, source.faults.values())] == [*map(id, old.faults.values())]
        parts.append(source if same else signatures.knowing(source, old.faults))
    # A name that comes twice takes the later model.
    places = {name: at for at, name in enumerate(n for part in parts for n in part.assets)}
    places |= {n: old.positions[n] for n in names if n not in theirs}
    learned = {n: part.learned[n] for part in parts for n in part.learned}
    options = old.options.among(set(names), old.columns.responses.names)
    first = replace(parts[0], options=options, learned=learned, decisions=old.decisions)
    new = first.only(np.array([places[name] for name in names]), *parts[1:]).recording(decision)
    return new, handover.continued(old, stream, new, refitted=set(theirs))
