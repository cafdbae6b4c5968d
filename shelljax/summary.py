"""What a fit found, and what about it deserves a warning."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PyTree

from shelljax.engine.fitted import Fitted
from shelljax.errors import quoted, warn
from shelljax.model._calibration import table_rates
from shelljax.model._fit import FEWEST_ROWS

# A shell is hollow when its centre lies this many half-thicknesses inside it.
_HOLLOW = 4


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
        false_alarm_rate: The rate asked for.
        held_out_rate: The share of held-out rows over limits that were set without them.
        radius: The shell's radius, in the units of `distance`.
        half_thickness: Its half-thickness.
        centroids: The clusters' conditions, as (clusters, conditions).
        populations: The rows in each cluster.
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
        ranked = [
            f"{name!r} {share:.0%}"
            for name, share in sorted(self.explained.items(), key=lambda item: -item[1])
        ]
        ranked = (
            ranked
            if len(ranked) <= 12
            else [*ranked[:6], f"... {len(ranked) - 12} more ...", *ranked[-6:]]
        )
        lines = {
            "Rows": f"{self.rows - self.set_aside:,} used, {self.set_aside:,} set aside as wild; "
            f"worth {self.independent_rows:,} independent rows",
            "Clusters": f"{len(self.populations)}, of {self.populations.sum():,} rows",
            "Dropped": quoted(self.dropped),
            "Constant": quoted(self.constant),
            "Explained": ", ".join(ranked) if self.centroids.shape[1] else "",
            "False alarms": f"{100 * self.false_alarm_rate:.3g} % asked, "
            f"{100 * self.held_out_rate:.2g} % on held-out rows",
            "Shell": f"radius {self.radius:.3g}, half-thickness {self.half_thickness:.3g}, "
            f"ratio {self.hardness:.1f}: "
            f"{'hollow' if self.hardness > _HOLLOW else 'not hollow'}, "
            f"effective dimension {self.effective_dimension:.1f}",
        }
        return "\n".join(f"{label:<13}{text}" for label, text in lines.items() if text)


def summarize(models: PyTree, channels: tuple[str, ...]) -> Summary:
    """The summary of one asset's `Models`, on the host."""
    model, scale, _ = models
    facts, reference, names = model.summary, model.reference, np.array(channels, object)
    used, live = model.clusters.population > 0, reference.span > 0
    # Undo float32's rounding, which would leave a held-out rate of 0 as 6e-11.
    rate = float(f"{float(model.config.false_alarm_rate):.6g}")
    held_out = np.interp(-np.log(rate), -np.log(table_rates()), facts.held_out_rates)
    return Summary(
        rows=int(facts.rows),
        set_aside=int(facts.set_aside),
        independent_rows=round(float((facts.rows - facts.set_aside) * facts.independent)),
        dropped=tuple(names[reference.dropped]),
        constant=tuple(names[~live & ~reference.dropped]),
        explained=dict(zip(names[live], facts.explained[live].tolist(), strict=True)),
        false_alarm_rate=rate,
        held_out_rate=round(float(held_out), 9),
        radius=float(model.calibration.shell.radius),
        half_thickness=float(model.calibration.shell.half_thickness),
        centroids=reference.manifold.centroids[used] * scale.spread + scale.centre,
        populations=model.clusters.population[used],
    )


def warn_of_trouble(fitted: Fitted, *, only_rate: bool = False) -> None:
    """One warning for each kind of trouble among the assets."""
    options, model, (inputs, channels) = fitted.options, fitted.model, fitted.columns
    facts, dropped, scales = fitted.fetch(
        (model.summary, model.reference.dropped, model.reference.scales)
    )
    ok, worth = facts.ok, (facts.rows - facts.set_aside) * facts.independent

    def say(flags: np.ndarray, message: str) -> None:
        if flags.any():
            whose = quoted(fitted.assets[asset] for asset in np.flatnonzero(flags))
            warn(f"Asset {whose}: {message}" if len(fitted.assets) > 1 else message)

    short = ok & (worth * options.false_alarm_rate < 1) & (options.method == "calibrated")
    say(
        short,
        f"The history is worth {worth[short].min(initial=np.inf):,.0f} independent rows, too "
        f"few to show a false-alarm rate of {options.false_alarm_rate:g}, so the limits are "
        "extrapolated. Give more history, or ask for a higher rate.",
    )
    if only_rate:
        return
    if twice := [name for name in inputs.names if name in channels.names]:
        warn(f"Both a condition and a response, so never at fault: {quoted(twice)}.")
    say(~ok, f"Not fitted, for want of {FEWEST_ROWS} usable rows. Its rows will be 'missing'.")
    wild = ok & (facts.set_aside > 0.002 * facts.rows)
    say(
        wild,
        f"{facts.set_aside[wild].sum():,} of {facts.rows[wild].sum():,} rows were set aside as "
        "wild. Rows like them may alarm.",
    )
    for flags, columns, message in (
        (dropped, channels, "Left out, having almost no readings in the history"),
        (scales == 0, inputs, "Ignored as a condition, being constant in the history"),
    ):
        flags = flags & ok[:, None]
        names = quoted(columns.names[c] for c in np.flatnonzero(flags.any(axis=0)))
        say(flags.any(axis=1), f"{message}: {names}.")
