"""From each older format to the next. A migration knows keys only, and is never changed."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def as_array(value: Any) -> np.ndarray:
    """JSON as an array of bytes, which unlike the header has no limit on its size."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _split_variogram(arrays: Arrays) -> None:
    """Format 1 kept the whole variogram in `anchor`. Its quadratic part is now apart."""
    at = "fitted.model.reference.manifold."
    share, anchor, basis, centroids, scales = (
        arrays[at + key].astype(float)
        for key in ("share", "anchor", "basis", "centroids", "length_scales")
    )
    centre = np.einsum("ak,akl->al", share, centroids)
    offsets = (centroids - centre[:, None]) / scales[:, None]
    squares = np.sum(offsets**2, axis=2)
    squares += np.sum(share * squares, axis=1, keepdims=True)
    typical, spread = np.sum(share * anchor, axis=1), np.sum(share * squares, axis=1)
    curvature = np.divide(typical, spread, out=np.zeros_like(typical), where=spread > 0)
    parts = {
        "curvature": curvature,
        "typical": typical,
        "centre": centre,
        "slopes": 2 * curvature[:, None, None] * (offsets.swapaxes(1, 2) @ basis),
        "anchor": anchor - curvature[:, None] * squares,
    }
    arrays |= {at + key: part.astype(np.float32) for key, part in parts.items()}


def _neutral_model(arrays: Arrays) -> None:
    """Format 1 had no lags, no doubt beyond the edge and no limits on single channels."""
    assets, channels = arrays["fitted.responses.centre"].shape
    conditions, rates = arrays["fitted.conditions.centre"].shape[1], 55
    neutral = {
        "config.false_event_rate": (0, ()),
        "reference.edge": (np.inf, ()),
        "reference.bend": (0, (channels,)),
        "calibration.budget_rates": (0, (rates,)),
        "calibration.by_budget": (1e20, (5, rates)),
        "calibration.blend.boost": (4, ()),
        "calibration.views.spread": (1, (3, channels)),
        "calibration.views.tables": (1e20, (3, rates)),
        "lags.time_constants": (0, (0,)),
        "lags.centre": (0, (conditions,)),
        "lags.scale": (0, (conditions,)),
        "lags.coefficients": (0, (0, channels)),
        "lags.doubt": (0, (0, channels)),
        "lags.settling": (0, (channels,)),
    }
    for key, (value, shape) in neutral.items():
        arrays[f"fitted.model.{key}"] = np.full((assets, *shape), value, np.float32)
    arrays["fitted.model.config.muted"] = np.zeros((assets, channels), bool)
    arrays["fitted.clock.interval"] = arrays["fitted.clock.rows_per_year"] = np.full(assets, np.nan)
    arrays["state.lags"] = np.zeros((assets, 0, 2 * conditions + 1), np.float32)
    arrays["state.channels"] = np.zeros((assets, 2, channels + 1), np.float32)


def _events_by_cause(arrays: Arrays) -> None:
    """An event of format 1 was a spell of alarms, whose peak and pause the alarm's state held."""
    asset, start = arrays["ledger.open.runs.asset"], arrays["ledger.open.runs.start"]
    cells, none = arrays["ledger.open.peaks.evidence"], np.zeros(len(asset), np.int64)
    parts = {
        "open.peaks.severity": arrays["state.alarm.peak"][asset],
        "open.peaks.expected": np.full_like(cells, np.nan),
        "open.peaks.excess": np.zeros_like(cells),
        "open.peaks.view": np.zeros(cells.shape, np.int8),
        "open.causes.owned": np.zeros(cells.shape, bool),
        "open.causes.beside": np.zeros(cells.shape, bool),
        "open.causes.opener": none - 1,
        "open.causes.lasting": none > 0,
        "open.causes.age": arrays["ledger.rows"][asset] - start,
        "open.causes.idle": none + arrays["state.alarm.since_alarm"][asset],
        "open.causes.quiet": none,
        "open.causes.excess": np.zeros(cells.shape),
        "open.causes.shown": np.zeros((len(asset), 3, arrays["fitted.conditions.centre"].shape[1])),
        "behaviour.asset": none[:0],
        "behaviour.start": none[:0],
        "behaviour.counts": np.zeros((0, 1), np.float32),
        "behaviour.sums": np.zeros((0, 1, cells.shape[1]), np.float32),
    }
    arrays |= {f"ledger.{key}": part for key, part in parts.items()}


def _plain_columns(header: Header, arrays: Arrays) -> None:
    """Format 1 took every column as it came, and kept the rounding it had noticed in the model."""
    for part in header["columns"]:
        part |= {"modes": [], "angles": [], "counters": []}
    cells, inputs = arrays["fitted.responses.spread"], arrays["fitted.conditions.centre"]
    assets, never = len(cells), np.full(cells.shape, 2**30, np.int32)
    row, grid = np.hstack([inputs, cells]) * np.nan, 2 * arrays["fitted.model.slack"] * cells
    parts = {
        "fitted.model.slack": np.zeros(cells.shape, np.float32),
        "fitted.model.reference.unseen": np.zeros_like(
            arrays["fitted.model.reference.noise"], bool
        ),
        "fitted.habits.modes": np.zeros(inputs.shape, bool),
        "fitted.habits.heading": np.zeros(cells.shape),
        "fitted.habits.follows": np.full(cells.shape, -1),
        "fitted.habits.usual_repeats": never,
        "fitted.habits.most_repeats": never,
        "fitted.habits.rests": np.stack([cells, cells], axis=2) * np.nan,
        "fitted.habits.extent": np.zeros((*cells.shape, 2)),
        "fitted.spells.stuck": np.zeros((assets, 0), bool),
        "ledger.latest.row": row,
        "ledger.latest.time": np.full(assets, np.iinfo(np.int64).min),
        "ledger.latest.verdict": np.full((assets, 4), np.nan, np.float32),
        "ledger.latest.fell": row > 0,
        "ledger.latest.repeats": 0 * never,
        "ledger.latest.evidence": np.where(grid > 0, 1e3, 0).astype(np.float32),
        "ledger.latest.decimals": np.round(-np.log10(np.where(grid > 0, grid, 1))).astype(np.int8),
        "ledger.latest.odd_steps": np.zeros(assets, np.int64),
        "ledger.stuck.reading": np.zeros(0),
    }
    for key in ("start", "start_time", "end_time", "channel"):
        parts[f"fitted.spells.{key}"] = np.zeros((assets, 0), np.int64)
        parts[f"ledger.stuck.{key}"] = np.zeros(0, np.int64)
    parts["fitted.spells.rows"] = parts["fitted.spells.start"]
    parts["ledger.stuck.asset"] = parts["ledger.stuck.end"] = parts["ledger.stuck.start"]
    arrays |= parts


def _untaught(header: Header, arrays: Arrays) -> None:
    """Format 1 knew no faults or siblings, and its learned weights were the general detector's."""
    assets, channels = arrays["fitted.responses.centre"].shape
    shapes = {
        "config.focus.": {"weights": (channels,), "smoothing": (), "lead": ()},
        "calibration.focus.": dict.fromkeys(("centre", "spread", "offset", "gain"), ()),
        "faults.": {"scale": (channels,), "axes": (8, channels), "trend": (channels,)}
        | dict.fromkeys(("sizes", "mean", "noise"), (8,))
        | dict.fromkeys(("healthy", "caution"), ()),
    }
    for prefix, parts in shapes.items():
        for key, shape in parts.items():
            arrays[f"fitted.model.{prefix}{key}"] = np.zeros((assets, 0, *shape), np.float32)
    arrays["state.focus"], arrays["faults"] = np.zeros((assets, 0), np.float32), as_array([])
    arrays["ledger.open.likeness"] = np.zeros((len(arrays["ledger.open.runs.asset"]), 0, 18))
    for key in ("asset", "start", "end", "start_time", "end_time"):
        arrays[f"ledger.closed.{key}"] = np.zeros(0, np.int64)
    arrays["ledger.closed.marks"] = np.zeros((0, 5), np.int32)
    for found in header["learned"].values():
        general = [found["channels"], found["conditions"]]
        found |= {"status": "learned", "general": general, "views": []}


def _from_1(header: Header, arrays: Arrays) -> None:
    _split_variogram(arrays)
    _neutral_model(arrays)
    _events_by_cause(arrays)
    _plain_columns(header, arrays)
    _untaught(header, arrays)
    header["options"]["lags"] = None
    arrays["assets"], arrays["learned"] = (
        as_array(header.pop("assets")),
        as_array(header.pop("learned")),
    )
    watch = header["metadata"].get("watch")
    if isinstance(watch, dict) and watch.keys() >= {"model", "seen"}:
        seen = watch.pop("seen")
        recent = [row for trail in seen.values() for row in trail["recent"]]
        arrays["attached.seen.assets"] = as_array(list(seen))
        arrays["attached.seen.floors"] = np.array([t["floor"] for t in seen.values()], np.int64)
        arrays["attached.seen.counts"] = np.array(
            [len(t["recent"]) for t in seen.values()], np.int64
        )
        arrays["attached.seen.recent"] = np.array(recent, np.int64).reshape(-1, 2)


def _charts_by_name(header: Header, arrays: Arrays) -> None:
    """Format 2 kept all that came after the baseline as one calibration, with stacked limits."""
    at = "fitted.model.calibration."
    old = {key.removeprefix(at): arrays.pop(key) for key in list(arrays) if key.startswith(at)}
    bound, averages = old["bound"], arrays.pop("state.channels")
    new = {"limits.lower": old["quiet"], "limits.budget_rates": old["budget_rates"]}
    for key, array in old.items():
        if key in ("damping", "shares", "bound") or key.startswith("metric."):
            new[f"whitening.{key}"] = array
        elif key.startswith("focus."):
            new[f"charts.hotelling.{key}"] = array

    def limits(name: str, place: int, by_rate: np.ndarray, least: np.ndarray, *shell: Any) -> None:
        # The least limit and the least thickness used to be applied as rows were scored.
        new[f"limits.{name}.by_rate"] = np.maximum(by_rate, least[:, None])
        new[f"limits.{name}.by_budget"] = np.maximum(old["by_budget"][:, place], least[:, None])
        new[f"limits.{name}.radius"] = shell[0]
        new[f"limits.{name}.half_thickness"] = np.maximum(shell[1], least / 10)

    row, trend = (
        (old[f"{s}.radius"], old[f"{s}.half_thickness"]) for s in ("shell", "trend_shell")
    )
    limits("hotelling", 0, old["row_table"], 1e-3 * bound, *row)
    limits("mewma", 1, old["trend_table"], 1e-4 * bound, *trend)
    new |= {
        "charts.hotelling.parity": old["blend.parity"],
        "charts.hotelling.threshold": old["blend.onset"],
        "charts.hotelling.slope": old["blend.slope"],
        "charts.mewma.steadiness": old["steadiness"],
        "charts.mewma.boost": old["blend.boost"],
    }
    if header["options"]["method"] != "paper":
        ones = np.ones_like(bound)
        for place, name in enumerate(("shewhart", "ewma", "ewma_difference")):
            limits(name, 2 + place, old["views.tables"][:, place], ones, 0 * ones, ones)
            new[f"charts.{name}.deviation"] = old["views.spread"][:, place]
        for place, name in enumerate(("ewma", "ewma_difference")):
            value, weight = np.split(averages[:, place], [-1], axis=1)
            arrays |= {f"state.{name}.value": value, f"state.{name}.weight": weight}
    arrays |= {f"fitted.model.{key}": array for key, array in new.items()}


def _preprocessing_in_the_state(header: Header, arrays: Arrays) -> None:
    """Format 2 followed counters, rounding and stuck sensors on the host, from the last row."""
    row, fell = arrays["ledger.latest.row"], arrays.pop("ledger.latest.fell")
    inputs, channels = header["columns"]
    width, scale = len(inputs["names"]), "fitted.responses."
    counters = [inputs["names"].index(name) for name in inputs["counters"]]
    own = [channels["names"].index(name) for name in channels["counters"]]
    with np.errstate(all="ignore"):
        readings = (row[:, width:] - arrays[scale + "centre"]).astype(np.float32)
        readings *= (1 / arrays[scale + "spread"]).astype(np.float32)
        readings[:, own] = row[:, width:][:, own]
        if counters := counters + [width + at for at in own]:
            coarse = row[:, counters].astype(np.float32)
            parts = coarse, (row[:, counters] - coarse).astype(np.float32)
            arrays["state.counters.totals"] = np.stack(parts, axis=1)
            arrays["state.counters.reset"] = fell[:, counters]
    arrays["state.readings"], arrays["state.repeats"] = (
        readings,
        arrays.pop("ledger.latest.repeats"),
    )
    for key in ("evidence", "decimals"):
        arrays[f"state.rounding.{key}"] = arrays.pop(f"ledger.latest.{key}")


def _advisory(arrays: Arrays) -> None:
    """Format 2 had no priorities. Its open events are advisory, until later rows raise them."""
    cells, verdict = arrays["fitted.responses.centre"].shape, arrays["ledger.latest.verdict"]
    for key in ("recent", "alarm", "calm", "since_alarm", "peak"):
        arrays[f"state.priorities.lasting.{key}"] = np.zeros_like(arrays[f"state.alarm.{key}"])
    start, none = arrays["ledger.open.runs.start"], np.zeros(0, np.int64)
    arrays |= {
        "state.priorities.size": np.zeros(cells, np.float32),
        "state.priorities.passed": np.zeros(cells, np.int8),
        "state.priorities.held": np.zeros(cells[0], np.int32),
        "ledger.latest.verdict": np.hstack([verdict, verdict[:, 3:] == 1]),
        "ledger.open.peaks.priority": np.ones((len(start), cells[1]), np.int8),
        "ledger.open.runs.impossible": np.zeros(len(start), bool),
        "ledger.open.announcements.row": start[:, None],
        "ledger.open.announcements.time": arrays["ledger.open.runs.start_time"][:, None],
        "ledger.open.announcements.priority": np.ones((len(start), 1), np.int8),
        "ledger.open.announcements.channel": arrays["ledger.open.causes.opener"][:, None],
        "ledger.courses.averages": np.zeros((0, 10)),
        "ledger.courses.periods": np.zeros((0, 0, 5)),
    }
    arrays |= {f"ledger.courses.{key}": none for key in ("asset", "start", "channel")}
    for key in [key for key in arrays if key.startswith("ledger.open.peaks.")]:
        arrays[key.replace(".peaks.", ".quoted.")] = arrays[key]


def _without_a_past(arrays: Arrays) -> None:
    """Format 2 kept no decisions, no trial of the fit, and no measure of staleness."""
    assets, channels = cells = arrays["fitted.responses.centre"].shape
    arrays |= {
        "decisions": as_array([]),
        "state.accepted": np.zeros(cells, np.float32),
        "ledger.misfit": np.zeros((assets, 2)),
        "fitted.habits.own_rows": np.zeros(assets, np.int64),
        "fitted.trial.rows": np.zeros(assets, np.int64),
        "fitted.trial.outside": np.zeros(assets),
        "fitted.trial.errors": np.zeros((assets, channels, 2)),
        "fitted.trial.drives": np.zeros(cells),
    }


def _from_2(header: Header, arrays: Arrays) -> None:
    _charts_by_name(header, arrays)
    _preprocessing_in_the_state(header, arrays)
    _advisory(arrays)
    _without_a_past(arrays)


# The first takes format 1 to format 2, and so on. Each changes its arguments in place.
MIGRATIONS: list[Callable[[Header, Arrays], None]] = [_from_1, _from_2]
FORMAT = len(MIGRATIONS) + 1
