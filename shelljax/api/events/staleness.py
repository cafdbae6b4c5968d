"""Whether a baseline still describes its machine."""

import numpy as np

from shelljax.model.monitor import Status
from shelljax.values.state import ADVISORY, Verdicts

# Recent rows are a quarter as many as the history's, a season if that was a year, and at least
# enough to outlast a passing fault.
_OF_THE_HISTORY, _FEWEST_ROWS = 0.25, 500
# Once it cannot vouch for a third of the rows, a monitor has stopped telling its users much.
_STALE = 1 / 3


def follow(
    misfit: np.ndarray, assets: np.ndarray, verdicts: Verdicts, history_rows: np.ndarray
) -> np.ndarray:
    """`Stream.misfit` after a batch. Warnings and critical alarms are a fault, and do not count."""
    status = verdicts.status
    flags = status == Status.UNFAMILIAR, (status == Status.ALARM) & (verdicts.priority <= ADVISORY)
    counted = flags[0] | ~np.isnan(verdicts.severity)
    span = np.maximum(_OF_THE_HISTORY * history_rows[assets], _FEWEST_ROWS)
    counts, misfit = counted.sum(axis=1), misfit.copy()
    misfit[assets] *= ((1 - 1 / span) ** counts)[:, None]
    for kind, flagged in enumerate(flags):
        if flagged.any():
            member, row = np.nonzero(flagged)
            age = counts[member] - np.cumsum(counted, axis=1, dtype=np.int32)[member, row]
            weights = (1 - 1 / span[member]) ** age / span[member]
            misfit[assets, kind] += np.bincount(member, weights, len(assets))
    return misfit


def stale(misfit: np.ndarray) -> np.ndarray:
    """Which assets have gone stale."""
    return np.asarray(misfit.sum(axis=1) > _STALE)


def reason(unfamiliar: float, advisory: float) -> str:
    """One asset's misfit in words."""
    return (
        f"{100 * unfamiliar:.0f} % of recent rows were unfamiliar, "
        f"and {100 * advisory:.0f} % in advisory alarm"
    )
