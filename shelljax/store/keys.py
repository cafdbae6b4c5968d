"""The name of every array in the file. A field can be renamed without changing its key here."""

from collections.abc import Callable
from typing import Any

import jax

from shelljax.core import alarm, kriging, metric, shell
from shelljax.core._kernels import as_kernel
from shelljax.core._moments import Moments
from shelljax.model import charts, limits, monitor, preprocess, priorities
from shelljax.model._config import STATIC, Focus
from shelljax.model.baseline import Baseline
from shelljax.model.baseline.lags import Lags
from shelljax.model.charts import added, channelwise, ewma, focus, hotelling, mewma
from shelljax.model.diagnosis.faults import Faults
from shelljax.model.preprocess import activity, counters, rounding, sensors
from shelljax.model.residuals import Whitening
from shelljax.options import Options
from shelljax.values.batch import Columns
from shelljax.values.clock import Clock
from shelljax.values.scale import Scale
from shelljax.values.state import (
    Announcements,
    Behaviour,
    Causes,
    Courses,
    EventTable,
    Latest,
    Models,
    Peaks,
    Profile,
    Spans,
    Spells,
    Stream,
    Stuck,
    Traces,
    Trial,
)

# This is in the key of each array of a user's chart.
ADDED = ".added."
# A model may lack these.
OPTIONAL = "fitted.model.reference.former", "fitted.model.reference.bias"


def _keys(kind: Callable[..., Any], prefix: str, same: str, **others: Any) -> Any:
    """A value with keys in place of its arrays: `same` lists the fields whose key is their name.

    To rename such a field, move it to `others`, as `new_name="old_key"`.
    """
    parts = {name: name for name in same.split()} | others
    return kind(**{k: f"{prefix}.{v}" if isinstance(v, str) else v for k, v in parts.items()})


def _by_path(prefix: str, tree: Any) -> Any:
    """A user's tree with keys in place of its arrays. The brackets keep their names from ours."""
    return jax.tree.map_with_path(lambda path, _: f"{prefix}({jax.tree_util.keystr(path)})", tree)


def _charts(
    config: monitor.Config, channels: int
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The parameters, tables of limits and states of the charts that these settings take."""
    at, wanted = "fitted.model.charts", charts.names(config)
    scales = _keys(focus.Scales, f"{at}.hotelling.focus", "centre spread offset gain")
    parts = {
        "mewma": _keys(mewma.Mewma, f"{at}.mewma", "steadiness boost"),
        "hotelling": _keys(
            hotelling.Hotelling, f"{at}.hotelling", "parity threshold slope", focus=scales
        ),
    }
    states = {
        "mewma": _keys(mewma.State, "state.trend", "average recovery"),
        "hotelling": "state.focus",
        "shewhart": None,
    }
    for given, name in zip(config.charts, added.kinds(config), strict=True):
        fitted, state = added.shapes(given, channels)
        parts[name] = _by_path(f"fitted.model{ADDED}{name}", fitted)
        states[name] = _by_path(f"state{ADDED}{name}", state)
    tables = {}
    for name in wanted:
        parts.setdefault(name, _keys(channelwise.Spread, f"{at}.{name}", "deviation"))
        states.setdefault(name, _keys(ewma.Average, f"state.{name}", "value weight"))
        own = f"fitted.model.limits.{name}"
        centre = _keys(shell.Shell, own, "radius half_thickness")
        tables[name] = _keys(limits.Table, own, "by_rate by_budget", shell=centre)
    return parts, tables, {name: states[name] for name in wanted}


def _pure(options: Options, columns: Columns) -> tuple[monitor.Model, monitor.State]:
    config = _keys(
        lambda **traced: monitor.Config(**{n: getattr(options, n) for n in STATIC}, **traced),
        "fitted.model.config",
        "false_alarm_rate smoothing noise_floor reach warm_up channel_weights condition_weights "
        "false_event_rate muted",
        alarms=_keys(
            alarm.Config, "fitted.model.config.alarms", "needed window clear_after event_gap"
        ),
        focus=_keys(Focus, "fitted.model.config.focus", "weights smoothing lead"),
    )
    manifold = _keys(
        kriging.Manifold,
        "fitted.model.reference.manifold",
        "centroids length_scales signal share curvature typical centre slopes anchor basis "
        "recovery level level_variance coefficients uncertainty",
        kernel=as_kernel(options.kernel),
    )
    lags = "time_constants centre scale coefficients settling"
    baseline = _keys(
        Baseline,
        "fitted.model.reference",
        "scales extent noise floor span dropped unseen cluster_boost channel_boost edge bend",
        clusters=_keys(Moments, "fitted.model.clusters", "population mean variance"),
        manifold=manifold,
        former="former",
        bias="bias",
        lags=_keys(Lags, "fitted.model.lags", lags, variances="doubt"),
    )
    at = "fitted.model.whitening"
    learned = _keys(metric.Metric, f"{at}.metric", "factor gains rest precision")
    summary = "ok rows set_aside independent explained held_out_rates"
    signatures = "scale axes sizes mean noise healthy caution"
    parts, tables, states = _charts(config, len(columns.responses.names))
    model = monitor.Model(
        config,
        _keys(monitor.Summary, "fitted.model.summary", summary),
        _keys(preprocess.Preprocess, "fitted.model", "longest_repeat"),
        baseline,
        _keys(Whitening, at, "damping shares bound", metric=learned),
        parts,
        _keys(limits.Limits, "fitted.model.limits", "lower budget_rates", upper=tables),
        "fitted.model.slack",  # type: ignore[arg-type]
        _keys(Faults, "fitted.model.faults", signatures, mewma="trend"),
    )
    gate = _keys(activity.State, "state.gate", "running_for repeats fingerprint")
    raised, lasting = (
        _keys(alarm.State, at, "recent alarm calm since_alarm peak")
        for at in ("state.alarm", "state.priorities.lasting")
    )
    grades = _keys(priorities.State, "state.priorities", "size passed held", lasting=lasting)
    totals = _keys(counters.State, "state.counters", "totals reset")
    rounded = _keys(rounding.State, "state.rounding", "evidence decimals")
    past = preprocess.State(
        gate,
        totals if any(part.counters for part in columns) else None,
        _keys(sensors.State, "state", "readings repeats", rounding=rounded),
    )
    return model, monitor.State(past, "state.lags", states, raised, grades, "state.accepted")  # type: ignore[arg-type]


def layout(options: Options, columns: Columns) -> tuple[Models, Stream]:
    """The models and the stream, with each array's key in its place."""
    model, state = _pure(options, columns)
    cells = "row time score trend severity conditions responses expected evidence excess priority"
    events = EventTable(
        _keys(
            Spans,
            "ledger.open.runs",
            "asset start start_time sudden end end_time alarms impossible",
        ),
        _keys(Peaks, "ledger.open.peaks", cells, chart="view"),
        _keys(
            Causes, "ledger.open.causes", "owned beside opener lasting age idle quiet excess shown"
        ),
        "ledger.open.likeness",  # type: ignore[arg-type]
        _keys(Announcements, "ledger.open.announcements", "row time priority channel"),
        _keys(Peaks, "ledger.open.quoted", cells, chart="view"),
    )
    x, y = (
        _keys(Scale, f"fitted.{part}", "centre spread resolution")
        for part in ("conditions", "responses")
    )
    profile = _keys(
        Profile,
        "fitted.habits",
        "modes heading follows usual_repeats most_repeats rests extent own_rows",
        spells=_keys(Spells, "fitted.spells", "start rows start_time end_time channel stuck"),
        trial=_keys(Trial, "fitted.trial", "rows outside errors drives"),
    )
    models = Models(model, x, y, _keys(Clock, "fitted.clock", "interval rows_per_year"), profile)
    latest = "row time verdict odd_steps"
    return models, _keys(
        Stream,
        "ledger",
        "rows last_time misfit",
        state=state,
        open=events,
        behaviour=_keys(Behaviour, "ledger.behaviour", "asset start counts sums"),
        latest=_keys(Latest, "ledger.latest", latest),
        stuck=_keys(Stuck, "ledger.stuck", "asset channel start start_time end end_time reading"),
        closed=_keys(Traces, "ledger.closed", "asset start end start_time end_time marks"),
        courses=_keys(Courses, "ledger.courses", "asset start channel averages periods"),
    )
