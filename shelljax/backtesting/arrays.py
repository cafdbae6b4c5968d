"""A backtest of arrays or frames that are all in memory."""

from datetime import date, timedelta
from typing import Any

import numpy as np

from shelljax.api.fleet import Fleet
from shelljax.api.monitor import Monitor
from shelljax.api.prepare import frames, rows
from shelljax.api.prepare.assets import Assets, by_asset, numbered
from shelljax.api.prepare.frames import Tables
from shelljax.api.prepare.rows import FleetTimes, Masks
from shelljax.api.result import alone
from shelljax.backtesting import log
from shelljax.backtesting.outcome import Backtest
from shelljax.backtesting.plan import Plan
from shelljax.backtesting.tally import Tally
from shelljax.errors import InputError


def backtest(
    model: Monitor | Fleet,
    conditions: Tables | None,
    responses: Tables,
    failures: Any = None,
    *,
    fit_until: str | date | np.datetime64,
    lead: str | timedelta | np.timedelta64,
    time: FleetTimes = None,
    assets: Assets = None,
    exclude: Masks = None,
    running: Masks = None,
    priority: str = "advisory",
) -> Backtest:
    """Fit up to a date, score the later rows in order, and compare the events with a failure log.

    The fit leaves out the lead time before each failure and the week after it.
    It sees no later row.

    Args:
        model: A `Monitor` or a `Fleet` with the options to try. It is left as it is.
        conditions: All the rows' conditions, as its `fit` takes them.
        responses: Their responses.
        failures: A frame or a file with the column `time`, and perhaps `asset`, `channels` and
            `note`. Or a monitor's `decisions`, in which events judged "real" count as failures.
        fit_until: The end of the history. A date includes its whole day.
        lead: How long before a failure an announcement counts as finding it, as "60d".
        time: The rows' times, unless the frames have a `DatetimeIndex`.
        assets: A fleet's names, unless the tables come in dicts.
        exclude: More rows to leave out of the fit.
        running: Whether the machine is on.
        priority: The least priority that finds a failure.
    """
    if not isinstance(model, Monitor | Fleet):
        raise InputError(f"backtest takes a Monitor or a Fleet, not a {type(model).__name__}.")
    given: list[Any] = [responses, conditions, exclude, running, time]
    entries = log.read(failures)
    if isinstance(model, Monitor):
        entries, given = log.of_one(entries), [None if one is None else [one] for one in given]
        made: Any = Monitor(**model._fleet._options.as_dict())
        fleet = made._fleet
    else:
        made = fleet = Fleet(devices=model._devices.all, **model.options)
    plan = Plan.of(entries, fit_until, lead, priority)
    names, (y, x, exclude, running, time) = by_asset(assets, *given)
    batch, _ = rows.read(x, y, None, None, running, time, model.options["modes"])
    if batch.time is None:
        raise InputError("A backtest needs the rows' times. Give time=, or a DatetimeIndex.")
    names, times = numbered(names, len(batch.assets)), list(batch.time)
    earlier, later = [t <= plan.until for t in times], [t > plan.until for t in times]
    plan.require_rows(*(sum(mask.sum() for mask in side) for side in (earlier, later)))
    out = [plan.near_failure(name, t) for name, t in zip(names, times, strict=True)]
    if (excluded := rows.per_row(exclude, "exclude", batch.lengths, "bool")) is not None:
        out = [near | own for near, own in zip(out, excluded, strict=True)]

    def cut(tables: Any, masks: list[np.ndarray]) -> Any:
        return None if tables is None else list(map(frames.filtered, tables, masks))

    def side(masks: list[np.ndarray]) -> dict[str, Any]:
        parts = {"conditions": x, "responses": y, "time": times, "running": batch.running}
        return {key: cut(part, masks) for key, part in parts.items()}

    fleet.fit(**side(earlier), exclude=cut(out, earlier), assets=names)
    result, tally = fleet.update(**side(later)), Tally(plan, made)
    tally.add(result if made is fleet else alone(result))
    return tally.finish()
