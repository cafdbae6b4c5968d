"""Start new assets from their sisters' models, each of which has units of its own."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from shelljax.engine import tiles, widths
from shelljax.engine.fitted import Fitted
from shelljax.engine.programs import at_home
from shelljax.model import _step, monitor
from shelljax.model.upkeep import borrowing
from shelljax.values.batch import Batch
from shelljax.values.scale import Scale
from shelljax.values.stacks import join, take
from shelljax.values.state import Models, Trial


def _converted(values: np.ndarray, old: Scale, new: Scale) -> np.ndarray:
    return ((values * old.spread + old.centre - new.centre) / new.spread).astype(np.float32)


def _cover(model: monitor.Model, theirs: jax.Array, *given: jax.Array) -> monitor.Model:
    rows, _ = _step.expect(model, *given)
    own = jax.numpy.where((rows.present & rows.running)[:, None], rows.conditions, np.nan)
    return borrowing.cover(model, jax.numpy.concatenate([theirs, own]))


def _opinion(sister: Models, eldest: Models, centroids: np.ndarray) -> borrowing.Opinion:
    """A sister's opinion at the eldest's centroids, in the eldest's units."""
    points = _converted(centroids, eldest.conditions, sister.conditions)
    mean, *variances = map(np.asarray, at_home(borrowing.opinion)(sister.model, points))
    factor = (sister.responses.spread / eldest.responses.spread).astype(np.float32) ** 2
    variance, noise = (factor * part for part in variances)
    # An angle that is unwrapped otherwise cannot be compared.
    turned = np.abs(sister.profile.heading - eldest.profile.heading) > 90
    variance[:, turned | (sister.profile.follows != eldest.profile.follows)] = np.inf
    level: Any = _converted(mean, sister.responses, eldest.responses)
    return borrowing.Opinion(level, variance, noise)


def eldest(fitted: Fitted, sisters: np.ndarray) -> int:
    """The sister that lends her units, lags and limits: the one that has learned the most."""
    rows, dropped = (
        fitted.history_rows[sisters],
        fitted.fetch(fitted.model.baseline.dropped)[sisters],
    )
    borrowed = fitted.models.profile.own_rows[sisters] > 0
    return int(sisters[np.lexsort((-rows, borrowed, dropped.sum(axis=1)))[0]])


def borrow(fitted: Fitted, sisters: np.ndarray, name: str, batch: Batch) -> Fitted:
    """A fleet of one new asset. The batch is read as the eldest's."""
    models = fitted.on_host()
    first, family = take(models, batch.assets[0]), [take(models, sister) for sister in sisters]
    length = widths.padded_length(int(batch.lengths[0]))
    given = take(tiles.cut(fitted, batch, np.zeros(1, int), 0, length), 0)
    theirs = [
        _converted(
            np.where(normal.manifold.share[:, None] > 0, normal.manifold.centroids, np.nan),
            sister.conditions,
            first.conditions,
        )
        for sister, normal in ((one, one.model.baseline) for one in family)
    ]
    model = at_home(_cover)(first.model, np.concatenate(theirs), *given)
    centroids = np.asarray(model.baseline.manifold.centroids)
    opinions = join([take(_opinion(sister, first, centroids), None) for sister in family])
    model, rows = jax.device_get(at_home(borrowing.borrow)(model, opinions, *given))
    spells, trial = take(first.profile.spells, slice(0)), Trial.none(fitted.width)
    profile = first.profile._replace(spells=spells, own_rows=np.int64(rows), trial=trial)
    own = jax.tree.map(
        lambda leaf: np.asarray(leaf)[None], first._replace(model=model, profile=profile)
    )
    return replace(fitted, assets=(name,), learned={}).holding(own)
