"""A stream that goes on under other models: its events, its row counts and its sensors' past."""

from collections.abc import Collection
from typing import Any

import numpy as np

from shelljax.api.events import tracking
from shelljax.engine import queries
from shelljax.engine.fitted import Fitted
from shelljax.values.scale import Scale, scaled
from shelljax.values.stacks import join, take
from shelljax.values.state import EventTable, Peaks, Stream


def started(fitted: Fitted) -> Stream:
    """A stream that has seen no row."""
    sizes = len(fitted.assets), fitted.columns, len(fitted.faults)
    return tracking.start(queries.start(fitted), *sizes)


def _where(chosen: np.ndarray, these: Any, others: Any) -> Any:
    """Of two stacks, the first for the chosen assets or events, and the second for the rest."""
    return take(join([others, these]), np.arange(len(chosen)) + len(chosen) * chosen)


def _lags(state: np.ndarray, old: Any, new: Any) -> np.ndarray:
    """The averages of the conditions and of their squares, as the new model maps those to ±1."""
    (x, lags), (new_x, new_lags) = ((one.conditions, one.model.baseline.lags) for one in (old, new))
    unit = np.divide(1, lags.scale, out=np.zeros_like(lags.scale), where=lags.scale != 0)
    gain = (unit * x.spread / new_x.spread * new_lags.scale)[:, None]
    middle = (lags.centre * x.spread + x.centre - new_x.centre) / new_x.spread
    shift = ((middle - new_lags.centre) * new_lags.scale)[:, None]
    (first, second), weight = np.split(state[..., :-1], 2, axis=-1), state[..., -1:]
    mean = np.clip(gain * first + shift * weight, -weight, weight)
    square = np.clip(gain**2 * second + 2 * gain * shift * first + shift**2 * weight, 0, weight)
    return np.concatenate([mean, square, weight], axis=-1).astype(state.dtype)


def _state(before: Any, fresh: Any, stream: Stream, old: Any, new: Fitted) -> Any:
    """The pure state for new models. `old` are the old ones, in the order of the new."""
    last = stream.latest.row[:, len(new.columns.conditions.names) :]
    sensors = before.preprocess.sensors._replace(
        readings=scaled(last, new.given_scales[1]), rounding=fresh.preprocess.sensors.rounding
    )
    # The averages are of the old model's residuals, so they start again. Only where an event is
    # open does the MEWMA go on, which keeps the rows in alarm until the others have grown.
    followed = np.isin(np.arange(len(last)), stream.open.spans.asset)
    mewma = _where(followed, before.charts["mewma"], fresh.charts["mewma"])
    alike = before.lags.shape == fresh.lags.shape
    return before._replace(
        preprocess=before.preprocess._replace(sensors=sensors),
        lags=_lags(before.lags, old, new.on_host()) if alike else fresh.lags,
        charts=fresh.charts | {"mewma": mewma},
    )


def same_conditions(old: Fitted, new: Fitted) -> np.ndarray:
    """Where each of the new model's own conditions was in the old one, or -1 for a new mode."""
    before, now = (one.columns.conditions.sources for one in (old, new))
    places = np.searchsorted(before, now) + np.arange(len(now)) - np.searchsorted(now, now)
    return np.where(places < np.searchsorted(before, now, "right"), places, -1)


def _events(events: EventTable, places: np.ndarray, scales: tuple[Scale, ...]) -> EventTable:
    """The events in the new models' units. `scales` are each event's: old x and y, then new."""
    x, y, new_x, new_y = scales

    def moved(values: np.ndarray) -> np.ndarray:
        return np.where(places < 0, 0, values[..., places])

    def converted(peaks: Peaks) -> Peaks:
        expected = scaled(peaks.expected * y.spread + y.centre, new_y)
        return peaks._replace(conditions=moved(peaks.conditions), expected=expected)

    (count, total, squares), shift = moved(events.causes.shown).swapaxes(0, 1), moved(x.centre)
    shift -= new_x.centre
    sums = count, total + count * shift, squares + 2 * shift * total + count * shift**2
    causes = events.causes._replace(shown=np.stack(sums, axis=1))
    peaks, quoted = converted(events.peaks), converted(events.quoted)
    return events._replace(peaks=peaks, quoted=quoted, causes=causes)


def continued(
    old: Fitted,
    stream: Stream,
    new: Fitted,
    *,
    refitted: Collection[str] = (),
    restarted: Collection[str] = (),
) -> Stream:
    """The stream of the `new` fleet. Assets that are new to it start, as the `restarted` do."""
    sources = np.array([-1 if n in restarted else old.positions.get(n, -1) for n in new.assets])
    before, fresh = take(old.fetch(stream.state), sources), new.fetch(queries.start(new))
    stream = tracking.carry_over(stream, before, sources, new.columns)
    state = before
    if (changed := np.array([n in refitted for n in new.assets]) & (sources >= 0)).any():
        models, owners = take(old.on_host(), sources), stream.open.spans.asset
        scales = take((*models[1:3], *new.models[1:3]), owners)
        events = _events(stream.open, same_conditions(old, new), scales)
        state = _state(before, fresh, stream, models, new)
        if not changed.all():
            state, events = (
                _where(changed, state, before),
                _where(changed[owners], events, stream.open),
            )
        # These two were measured from the old models' clusters, and against their limits.
        recent, courses = (
            take(part, ~changed[part.asset]) for part in (stream.behaviour, stream.courses)
        )
        misfit = stream.misfit * ~changed[:, None]
        stream = stream._replace(open=events, behaviour=recent, courses=courses, misfit=misfit)
    return stream._replace(state=new.devices.put(_where(sources < 0, fresh, state)))
