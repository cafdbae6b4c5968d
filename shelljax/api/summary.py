"""What a fit found, and what about it deserves a warning."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from shelljax.api import advice
from shelljax.api.prepare import coding
from shelljax.api.prepare.trial import USUAL
from shelljax.engine.fitted import Fitted
from shelljax.errors import listing, quoted, warn
from shelljax.model._fit import FEWEST_ROWS
from shelljax.model.limits.tables import table_rates
from shelljax.values.stacks import take
from shelljax.values.state import Spells

# A shell is hollow when its centre lies this many half-thicknesses inside it.
_HOLLOW = 4
# A smaller share of wild rows, or a handful, is what any plant has and is only in the summary.
_WILD = 0.005
# Ten times the usual share of outlying rows is more than a healthy change of season brings.
_TOO_MANY = 10 * USUAL
# The channels that the summary names, of those whose errors have grown.
_WORST = 3


class Spell(NamedTuple):
    """Rows `start` to `end` of a history, in which a channel was "faulty" or "stuck"."""

    channel: str
    kind: str
    start: int
    end: int
    start_time: datetime | None
    end_time: datetime | None

    def __str__(self) -> str:
        when = f"rows {self.start:,} to {self.end:,}"
        if self.start_time and self.end_time:
            when = f"{self.start_time:%Y-%m-%d %H:%M} to {self.end_time:%Y-%m-%d %H:%M}"
        return f"{self.channel!r} {self.kind} ({when})"


@dataclass(frozen=True)
class Summary:
    """How the fit of one asset went. `str` gives it as text.

    Attributes:
        rows: Rows with all their conditions and a response. Of a long history, those sampled.
        set_aside: Those of them that were too wild to set limits by. Such rows may alarm.
        independent_rows: What the others are worth, given their autocorrelation.
        dropped: Channels left out for want of readings.
        constant: Channels that never moved. They alarm when they do.
        explained: The share of each channel's variance that the conditions explain, held out.
        false_alarm_rate: The rate asked for, or that the budget of events comes to.
        held_out_rate: The share of held-out rows over limits that were set without them.
        radius: The shell's radius, in the units of `distance`.
        half_thickness: Its half-thickness.
        centroids: The clusters' conditions, as (clusters, conditions).
        populations: The rows in each cluster.
        time_constants: The rows in which each lagging channel makes up 63 % of a step.
        false_events_per_year: The budget asked for, or None.
        rows_per_year: The rows scored in a year, at the history's pace; None without times.
        modes: The modes of each column of them. `centroids` gives a mode by its position here.
        angles: The columns taken as directions.
        counters: The columns taken as running totals, and watched by their gain in an interval.
        spells: The spells of the history that were left out as faulty or stuck.
        unseen_rows: The rows of the history's last 40 %, which were predicted from those before.
        unseen_outside: The share of them that lay further off than all but 1 % of those before.
        unseen_errors: Each channel's error on those before and on them, in its own units.
        likely_conditions: Responses that are probably conditions.
        doubtful_conditions: Conditions that a fault would probably move, each with the reason.
        own_rows: If the model started from its sisters', the rows that corrected it, or else 0.
    """

    rows: int
    set_aside: int
    independent_rows: int
    dropped: tuple[str, ...]
    constant: tuple[str, ...]
    explained: dict[str, float]
    false_alarm_rate: float
    held_out_rate: float
    radius: float
    half_thickness: float
    centroids: np.ndarray
    populations: np.ndarray
    time_constants: dict[str, float] = field(default_factory=dict)
    false_events_per_year: float | None = None
    rows_per_year: float | None = None
    modes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    angles: tuple[str, ...] = ()
    counters: tuple[str, ...] = ()
    spells: tuple[Spell, ...] = ()
    unseen_rows: int = 0
    unseen_outside: float = 0.0
    unseen_errors: dict[str, tuple[float, float]] = field(default_factory=dict)
    likely_conditions: tuple[str, ...] = ()
    doubtful_conditions: dict[str, str] = field(default_factory=dict)
    own_rows: int = 0

    @property
    def hardness(self) -> float:
        """The radius over the half-thickness. Above 4, the shell is hollow."""
        return self.radius / self.half_thickness if self.half_thickness else 0.0

    @property
    def effective_dimension(self) -> float:
        """The number of independent Gaussian channels whose shell would be as hard."""
        return (self.hardness**2 + 1) / 2

    def __str__(self) -> str:
        if self.rows < FEWEST_ROWS:
            return f"Not fitted: {self.rows} usable rows, and {FEWEST_ROWS} are needed."
        budget = self.false_events_per_year
        asked = f"{100 * self.false_alarm_rate:.3g} % asked"
        if budget is not None:
            asked = f"{budget:g} events in a year of {self.rows_per_year:,.0f} rows asked"
        borrowed = f"Started from theirs and {self.own_rows:,} rows. The rest describes a sister."
        lines = {
            "Sisters": borrowed if self.own_rows else "",
            "Rows": f"{self.rows - self.set_aside:,} used, {self.set_aside:,} set aside as wild; "
            f"worth {self.independent_rows:,} independent rows",
            "Set aside": listing(map(str, self.spells)),
            **kinds(self),
            "Clusters": f"{len(self.populations)}, of {self.populations.sum():,} rows",
            "Dropped": quoted(self.dropped),
            "Constant": quoted(self.constant),
            "Explained": _ranked(self.explained, ".0%") if self.centroids.shape[1] else "",
            "Lags (rows)": _ranked(self.time_constants, ".3g"),
            "False alarms": f"{asked}, {100 * self.held_out_rate:.2g} % on held-out rows",
            "Shell": f"radius {self.radius:.3g}, half-thickness {self.half_thickness:.3g}, "
            f"ratio {self.hardness:.1f}: "
            f"{'hollow' if self.hardness > _HOLLOW else 'not hollow'}, "
            f"effective dimension {self.effective_dimension:.1f}",
            **_set_up(self),
        }
        return "\n".join(f"{label:<13}{text}" for label, text in lines.items() if text)


def _set_up(summary: Summary) -> dict[str, str]:
    """The lines that tell a good choice of columns from a bad one. Some are blank."""
    errors, lines = summary.unseen_errors, {}
    if summary.unseen_rows and errors:
        growth = {name: after / before for name, (before, after) in errors.items()}
        worst = sorted(errors, key=lambda name: -growth[name])[:_WORST]
        lines["Last 40 %"] = (
            f"{summary.unseen_rows:,} rows, predicted from those before: "
            f"{100 * summary.unseen_outside:.1f} % lay further off than {100 * USUAL:g} % of those"
            + (". EXPECT MANY NEEDLESS ALARMS" if summary.unseen_outside > _TOO_MANY else "")
        )
        lines["Its errors"] = (
            f"typically ±{np.median([after for _, after in errors.values()]):.3g}, "
            f"{np.median([*growth.values()]):.2f} times as large as before; grown most: "
            + ", ".join(f"{name!r} ±{errors[name][1]:.3g} ({growth[name]:.2f})" for name in worst)
        )
    if summary.likely_conditions:
        names = quoted(summary.likely_conditions)
        lines["Suggestion"] = f"Probably conditions, since other channels move with them: {names}"
    if doubts := [f"{name!r} ({why})" for name, why in summary.doubtful_conditions.items()]:
        lines["Warning"] = f"A fault may move these conditions, and be excused: {listing(doubts)}"
    return lines


def kinds(summary: Summary) -> dict[str, str]:
    """How the columns were taken that are not plain numbers, as labelled lines. Some are blank."""
    return {
        "Modes": "; ".join(f"{name!r}: {quoted(own)}" for name, own in summary.modes.items()),
        "Angles": quoted(summary.angles),
        "Counters": (summary.counters and f"{quoted(summary.counters)}, watched as rates") or "",
    }


def _spells(spells: Spells, channels: tuple[str, ...]) -> tuple[Spell, ...]:
    lines = sorted(zip(*(part.tolist() for part in spells), strict=True), key=lambda s: s[0])
    return tuple(
        Spell(channels[channel], "stuck" if stuck else "faulty", start, start + rows - 1, *times)
        for start, rows, *times, channel, stuck in lines
        if rows
    )


def _ranked(values: dict[str, float], form: str) -> str:
    """Channels with their figures, largest first, and at most a dozen."""
    ranked = [
        f"{name!r} {values[name]:{form}}" for name in sorted(values, key=lambda n: -values[n])
    ]
    if len(ranked) > 12:
        ranked = [*ranked[:6], f"... {len(ranked) - 12} more ...", *ranked[-6:]]
    return ", ".join(ranked)


def summarize(fitted: Fitted, models: PyTree) -> Summary:
    """The summary of one asset, whose own `Models` these are, on the host."""
    (model, scale, _, clock, profile), (inputs, outputs) = models, fitted.columns
    channels = outputs.names
    lagging = model.baseline.lags.settling > 0
    facts, baseline, names = model.summary, model.baseline, np.array(channels, object)
    used, live = model.baseline.clusters.population > 0, baseline.span > 0
    trial = profile.trial
    tried = live & (trial.errors > 0).all(axis=1)
    rate, shares = fitted.options.false_alarm_rate, facts.held_out_rates
    if rate is None:
        rate, shares = max(model.config.false_event_rate, 1e-30), model.limits.budget_rates
    held_out = round(float(np.interp(-np.log(rate), -np.log(table_rates()), shares)), 9)
    return Summary(
        rows=int(facts.rows),
        set_aside=int(facts.set_aside),
        independent_rows=round(float((facts.rows - facts.set_aside) * facts.independent)),
        dropped=tuple(names[baseline.dropped]),
        constant=tuple(names[~live & ~baseline.dropped]),
        explained=dict(zip(names[live], facts.explained[live].tolist(), strict=True)),
        false_alarm_rate=fitted.options.false_alarm_rate or held_out,
        held_out_rate=held_out,
        radius=float(model.limits.upper["hotelling"].shell.radius),
        half_thickness=float(model.limits.upper["hotelling"].shell.half_thickness),
        centroids=coding.as_given(
            inputs, baseline.manifold.centroids[used] * scale.spread + scale.centre
        ),
        populations=model.baseline.clusters.population[used],
        time_constants=dict(
            zip(names[lagging], model.baseline.lags.settling[lagging].tolist(), strict=True)
        ),
        false_events_per_year=fitted.options.false_events_per_year,
        rows_per_year=None if np.isnan(clock.rows_per_year) else float(clock.rows_per_year),
        modes=dict(inputs.modes),
        angles=inputs.angles + outputs.angles,
        counters=inputs.counters + outputs.counters,
        spells=_spells(profile.spells, channels),
        unseen_rows=int(trial.rows),
        unseen_outside=float(trial.outside),
        unseen_errors=dict(
            zip(names[tried], map(tuple, trial.errors[tried].tolist()), strict=True)
        ),
        likely_conditions=advice.likely_conditions(channels, trial.drives, facts.explained),
        doubtful_conditions=advice.doubtful_conditions(inputs, baseline) if facts.ok else {},
        own_rows=int(profile.own_rows),
    )


def warn_of_trouble(fitted: Fitted, *, only_rate: bool = False) -> None:
    """One warning for each kind of trouble among the assets."""
    options, model, (inputs, channels) = fitted.options, fitted.model, fitted.columns
    facts, dropped, scales = fitted.fetch(
        (model.summary, model.baseline.dropped, model.baseline.scales)
    )
    ok, worth = facts.ok, (facts.rows - facts.set_aside) * facts.independent

    def say(flags: np.ndarray, message: str) -> None:
        if flags.any():
            whose = quoted(fitted.assets[asset] for asset in np.flatnonzero(flags))
            warn(f"Asset {whose}: {message}" if len(fitted.assets) > 1 else message)

    if (budget := options.false_events_per_year) is not None:
        years = facts.rows / fitted.models.clock.rows_per_year
        short = ok & (years * budget < 1)
        history = f"spans {365.25 * years[short].min(initial=np.inf):.3g} days, too"
        asked = f"short to show {budget:g} false events a year"
    else:
        short = ok & (worth * options.false_alarm_rate < 1) & (options.method == "calibrated")
        history = f"is worth {worth[short].min(initial=np.inf):,.0f} independent rows, too"
        asked = f"few to show a false-alarm rate of {options.false_alarm_rate:g}"
    say(
        short,
        f"The history {history} {asked}, so the limits are extrapolated. "
        f"Give more history, or ask for {'a higher rate' if budget is None else 'more'}.",
    )
    if only_rate:
        return
    if twice := [name for name in inputs.names if name in channels.names]:
        warn(f"Both a condition and a response, so never at fault: {quoted(twice)}.")
    say(~ok, f"Not fitted, for want of {FEWEST_ROWS} usable rows. Its rows will be 'missing'.")
    wild = ok & (facts.set_aside > np.maximum(_WILD * facts.rows, 5))
    say(
        wild,
        f"{facts.set_aside[wild].sum():,} of {facts.rows[wild].sum():,} rows were set aside as "
        "wild. Rows like them may alarm.",
    )
    spells = fitted.models.profile.spells
    if (affected := (spells.rows > 0).sum(axis=1) > 0).any():
        found = [
            s for a in np.flatnonzero(affected) for s in _spells(take(spells, a), channels.names)
        ]
        say(
            affected,
            f"Spells of the history were set aside: {listing(map(str, found), 3)}. "
            "If they were healthy, give spells='keep' (--spells keep).",
        )
    varied = np.zeros((len(ok), len(inputs.names)), int)
    np.add.at(varied.T, inputs.sources, scales.T != 0)
    varied[:, inputs.positions(dict(inputs.modes))] = 1
    for flags, columns, message in (
        (dropped, channels, "Left out, having almost no readings in the history"),
        (varied == 0, inputs, "Ignored as a condition, being constant in the history"),
    ):
        flags = flags & ok[:, None]
        names = quoted(columns.names[c] for c in np.flatnonzero(flags.any(axis=0)))
        say(flags.any(axis=1), f"{message}: {names}.")
