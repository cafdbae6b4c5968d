"""The name of every array in the file. A field can be renamed without changing its key here."""

from collections.abc import Callable
from typing import Any

from shelljax.core import _trend, alarm, kriging, metric, shell
from shelljax.core._moments import Moments
from shelljax.model import (
    _activity,
    _calibration,
    _channels,
    _distance,
    _faults,
    _focus,
    _lags,
    _reference,
    monitor,
)
from shelljax.model._config import STATIC
from shelljax.options import Options
from shelljax.values.clock import Clock
from shelljax.values.scale import Scale
from shelljax.values.state import (
    Behaviour,
    Causes,
    EventTable,
    Habits,
    Latest,
    Models,
    Peaks,
    Spans,
    Spells,
    Stream,
    Stuck,
    Traces,
)


def _keys(kind: Callable[..., Any], prefix: str, same: str, **others: Any) -> Any:
    """A value with keys in place of its arrays: `same` lists the fields whose key is their name.

    To rename such a field, move it to `others`, as `new_name="old_key"`.
    """
    parts = {name: name for name in same.split()} | others
    return kind(**{k: f"{prefix}.{v}" if isinstance(v, str) else v for k, v in parts.items()})


def layout(options: Options) -> tuple[Models, Stream]:
    """The models and the stream, with each array's key in its place."""
    config = _keys(
        lambda **traced: monitor.Config(**{n: getattr(options, n) for n in STATIC}, **traced),
        "fitted.model.config",
        "false_alarm_rate smoothing noise_floor reach warm_up channel_weights condition_weights "
        "false_event_rate muted",
        alarms=_keys(
            alarm.Config, "fitted.model.config.alarms", "needed window clear_after event_gap"
        ),
        focus=_keys(_focus.Focus, "fitted.model.config.focus", "weights smoothing lead"),
    )
    manifold = _keys(
        kriging.Manifold,
        "fitted.model.reference.manifold",
        "centroids length_scales signal share curvature typical centre slopes anchor basis "
        "recovery level level_variance coefficients uncertainty",
    )
    reference = _keys(
        _reference.Reference,
        "fitted.model.reference",
        "scales extent noise floor span dropped unseen cluster_boost channel_boost edge bend",
        manifold=manifold,
    )
    at = "fitted.model.calibration"
    calibration = _keys(
        _calibration.Calibration,
        at,
        "damping steadiness shares bound quiet row_table trend_table by_budget budget_rates",
        focus=_keys(_focus.Scales, f"{at}.focus", "centre spread offset gain"),
        views=_keys(_channels.Views, f"{at}.views", "spread tables"),
        metric=_keys(metric.Metric, f"{at}.metric", "factor gains rest precision"),
        blend=_keys(_distance.Blend, f"{at}.blend", "parity onset slope boost"),
        shell=_keys(shell.Shell, f"{at}.shell", "radius half_thickness"),
        trend_shell=_keys(shell.Shell, f"{at}.trend_shell", "radius half_thickness"),
    )
    summary = "ok rows set_aside independent explained held_out_rates"
    model = _keys(
        monitor.Model,
        "fitted.model",
        "longest_repeat",
        rounding="slack",
        config=config,
        summary=_keys(monitor.Summary, "fitted.model.summary", summary),
        clusters=_keys(Moments, "fitted.model.clusters", "population mean variance"),
        reference=reference,
        calibration=calibration,
        faults=_keys(
            _faults.Faults,
            "fitted.model.faults",
            "scale axes sizes mean noise healthy caution trend",
        ),
        lags=_keys(
            _lags.Lags,
            "fitted.model.lags",
            "time_constants centre scale coefficients doubt settling",
        ),
    )
    state = _keys(
        monitor.State,
        "state",
        "lags channels focus",
        activity=_keys(_activity.State, "state.gate", "running_for repeats fingerprint"),
        trend=_keys(_trend.State, "state.trend", "average recovery"),
        alarm=_keys(alarm.State, "state.alarm", "recent alarm calm since_alarm peak"),
    )
    events = EventTable(
        _keys(Spans, "ledger.open.runs", "asset start start_time sudden end end_time alarms"),
        _keys(
            Peaks,
            "ledger.open.peaks",
            "row time score trend severity conditions responses expected evidence excess view",
        ),
        _keys(
            Causes, "ledger.open.causes", "owned beside opener lasting age idle quiet excess shown"
        ),
        "ledger.open.likeness",  # type: ignore[arg-type]
    )
    x, y = (
        _keys(Scale, f"fitted.{part}", "centre spread resolution")
        for part in ("conditions", "responses")
    )
    habits = _keys(
        Habits,
        "fitted.habits",
        "modes heading follows usual_repeats most_repeats rests extent",
        spells=_keys(Spells, "fitted.spells", "start rows start_time end_time channel stuck"),
    )
    models = Models(model, x, y, _keys(Clock, "fitted.clock", "interval rows_per_year"), habits)
    latest = "row time verdict fell repeats evidence decimals odd_steps"
    return models, _keys(
        Stream,
        "ledger",
        "rows last_time",
        state=state,
        open=events,
        behaviour=_keys(Behaviour, "ledger.behaviour", "asset start counts sums"),
        latest=_keys(Latest, "ledger.latest", latest),
        stuck=_keys(Stuck, "ledger.stuck", "asset channel start start_time end end_time reading"),
        closed=_keys(Traces, "ledger.closed", "asset start end start_time end_time marks"),
    )
