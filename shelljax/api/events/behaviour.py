"""What the channels have been doing during an open event, so that the user can accept it."""

from typing import NamedTuple

import numpy as np

from shelljax.api.events.causes import FOR_EVER, Cause, involved
from shelljax.values.batch import Batch
from shelljax.values.stacks import join, take
from shelljax.values.state import Behaviour, Details, EventTable, Models, Stream

# Residuals are kept from an event's alarm of this number on. Fewer show a spike, not a behaviour.
FEWEST_ALARMS = 4
# About this many of the latest rows are remembered, which fix a shift to a twentieth of the noise;
# and no cluster remembers fewer than the second number, however seldom it is visited.
_REMEMBERED, _IN_A_CLUSTER = 400, 4


class Record(NamedTuple):
    """One event's behaviour, with the cluster means that its residuals were measured from.

    `channels` are those that it is about, and `suspect` those of the asset's other open events.
    """

    counts: np.ndarray
    sums: np.ndarray
    means: np.ndarray
    channels: np.ndarray
    suspect: np.ndarray


def none(channels: int) -> Behaviour:
    """No event's behaviour."""
    rows = np.zeros(0, np.int64)
    return Behaviour(
        rows, rows, np.zeros((0, 1), np.float32), np.zeros((0, 1, channels), np.float32)
    )


def follow(
    before: Behaviour,
    going: list[tuple[int, Cause, int]],
    batch: Batch,
    details: Details,
    models: Models,
) -> Behaviour:
    """The behaviour after a batch, in which these events stay open: (member, cause, start)."""
    _, clusters, channels = models.model.baseline.noise.shape
    kept = 1 - 1 / max(_REMEMBERED / clusters, _IN_A_CLUSTER)
    known = {key: line for line, key in enumerate(zip(before.asset, before.start, strict=True))}
    parts = [take(before, ~np.isin(before.asset, batch.assets))]
    for member, cause, start in going:
        if cause.alarms < FEWEST_ALARMS:
            continue
        asset = batch.assets[member]
        first, stop = np.searchsorted(details.member, [member, member + 1])
        if cause.earlier < FEWEST_ALARMS:
            first = cause.rows[FEWEST_ALARMS - cause.earlier - 1]
        cluster, scale = details.cluster[first:stop], take(models.responses, asset)
        with np.errstate(over="ignore", invalid="ignore"):
            readings = (details.responses[first:stop] - scale.centre) / scale.spread
        residuals = np.clip(readings - details.expected[first:stop], -1e12, 1e12)
        # A row that lacks one of the event's own readings says nothing about it.
        useful = np.isfinite(readings[:, cause.channels]).all(axis=1)
        cluster, residuals = cluster[useful], np.where(np.isfinite(readings), residuals, 0)[useful]

        visits, order = np.bincount(cluster, minlength=clusters), np.argsort(cluster, kind="stable")
        weights = kept ** (np.cumsum(visits)[cluster[order]] - 1 - np.arange(len(order)))
        counts, sums = np.zeros(clusters), np.zeros((clusters, channels))
        if (line := known.get((asset, start))) is not None:
            held = min(before.counts.shape[1], clusters)
            counts[:held], sums[:held] = before.counts[line, :held], before.sums[line, :held]
        counts = counts * kept**visits + np.bincount(cluster[order], weights, clusters)
        sums *= (kept**visits)[:, None]
        np.add.at(sums, cluster[order], weights[:, None] * np.nan_to_num(residuals[order]))
        parts.append(Behaviour(np.array([asset]), np.array([start]), counts[None], sums[None]))
    return join(parts)


def records(
    events: EventTable, behaviour: Behaviour, means: np.ndarray
) -> dict[tuple[int, int], Record]:
    """The record of each of these open events that has one, by asset and start."""
    spans, causes, found = events.spans, events.causes, {}
    lines = {
        key: line
        for line, key in enumerate(zip(spans.asset.tolist(), spans.start.tolist(), strict=True))
    }
    for index, key in enumerate(
        zip(behaviour.asset.tolist(), behaviour.start.tolist(), strict=True)
    ):
        if (line := lines.get(key)) is not None:
            suspect = causes.owned[spans.asset == key[0]].any(axis=0) & ~causes.owned[line]
            about = causes.owned[line] | (involved(causes.excess[line], spans.alarms[line]) != 0)
            found[key] = Record(
                behaviour.counts[index],
                behaviour.sums[index],
                means[key[0]],
                about & ~suspect,
                suspect,
            )
    return found


def released(stream: Stream, channels: np.ndarray, ended: np.ndarray) -> Stream:
    """The stream with each asset's `channels` taken from its events.

    The events that are left without any, and those that are `ended`, close at the next call.
    """
    spans, causes = stream.open.spans, stream.open.causes
    owned = causes.owned & ~channels[spans.asset]
    ended = ended | causes.owned.any(axis=1) & ~owned.any(axis=1)
    causes = causes._replace(
        owned=owned & ~ended[:, None],
        lasting=causes.lasting & ~ended,
        idle=np.where(ended, FOR_EVER, causes.idle),
    )
    gone = set(zip(spans.asset[ended], spans.start[ended], strict=True))
    keys = zip(stream.behaviour.asset, stream.behaviour.start, strict=True)
    recent = take(stream.behaviour, np.array([key not in gone for key in keys], bool))
    return stream._replace(open=stream.open._replace(causes=causes), behaviour=recent)


def standing(stream: Stream) -> np.ndarray:
    """Which of the stream's events are open, and not just waiting to be reported as closed."""
    return stream.open.causes.idle < FOR_EVER
