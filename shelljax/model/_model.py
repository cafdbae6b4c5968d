"""What a fitted monitor holds, what its stream remembers, and what it says of each row."""

from enum import IntEnum
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int, Int8, PyTree

from shelljax._signatures import opaque
from shelljax.core import alarm
from shelljax.model import preprocess, priorities
from shelljax.model._config import Config
from shelljax.model.baseline import Baseline, lags
from shelljax.model.diagnosis.faults import Faults
from shelljax.model.limits import Limits
from shelljax.model.preprocess import Preprocess
from shelljax.model.residuals import Whitening


class Summary(NamedTuple):
    """How the fit went. With fewer than 30 usable rows `ok` is false, and the model scores nothing.

    Attributes:
        rows: Rows with all their conditions and at least one response.
        set_aside: Those of them left out as gross outliers.
        independent: The share of rows that count as independent.
        explained: The share of each channel's variance that the conditions explain, held out.
        held_out_rates: The share of rows over limits set without their fold, by the rate asked.
    """

    ok: Bool[Array, ""]
    rows: Int[Array, ""]
    set_aside: Int[Array, ""]
    independent: Float[Array, ""]
    explained: Float[Array, " channels"]
    held_out_rates: Float[Array, " rates"]


@opaque
class Model(NamedTuple):
    """A fitted monitor: a pytree of arrays, whose parts are not yet a stable interface.

    Only `config` and `summary` are. `rounding` is extra noise on each channel, as a standard
    deviation, for data that arrives more coarsely rounded than the history. With nothing taught,
    `faults` and the parts named `focus` are either empty or None.
    """

    config: Config
    summary: Summary
    preprocess: Preprocess
    baseline: Baseline
    whitening: Whitening
    charts: dict[str, PyTree]
    limits: Limits
    rounding: Float[Array, " channels"]
    faults: Faults


@opaque
class State(NamedTuple):
    """A stream's memory: a pytree of fixed shape, whose parts are not a stable interface."""

    preprocess: preprocess.State
    lags: lags.State | None
    charts: dict[str, PyTree]
    alarm: alarm.State
    priorities: priorities.State
    accepted: Float[Array, " channels"]


class Status(IntEnum):
    """What the monitor makes of a row."""

    OK = 0
    ALARM = 1
    TOO_QUIET = 2
    UNFAMILIAR = 3
    MISSING = 4
    OFF = 5
    WARMING_UP = 6


class Info(NamedTuple):
    """The verdict on each row. Numbers are NaN on rows that are missing or off.

    Attributes:
        distance: The row's Mahalanobis distance from its expected value.
        score: How far that lies outside the shell, in standard deviations of a healthy distance.
        trend: The same for the moving average of the rows, against its own shell.
        status: A `Status` code.
        alarm: Whether the status is `ALARM`.
        opens: The row opens a run of alarms. Users' events tell its causes apart by `excess`.
        peaks: The row is its run's worst so far.
        closes: The row ends the quiet gap after a run.
        sudden: The row is over its own limit, whatever the trend says.
        evidence: The whitened residual behind the score or the trend, whichever is stronger.
        priority: A `Priority` code.
    """

    distance: Float[Array, "*rows"]
    score: Float[Array, "*rows"]
    trend: Float[Array, "*rows"]
    status: Int8[Array, "*rows"]
    alarm: Bool[Array, "*rows"]
    opens: Bool[Array, "*rows"]
    peaks: Bool[Array, "*rows"]
    closes: Bool[Array, "*rows"]
    sudden: Bool[Array, "*rows"]
    evidence: Float[Array, "*rows channels"]
    priority: Int8[Array, "*rows"]
