"""The normal behaviour model: what a healthy machine reads at given conditions, and how surely.

`clusters` condenses a history, `crossfit` kriges through the clusters, and `lags` adds responses
that follow the conditions late. `prediction` uses the result, and `extrapolation` widens it
beyond the history's conditions. `accepted` allows for changes that the user has called normal.
"""

from shelljax.model.baseline.crossfit import fit
from shelljax.model.baseline.prediction import Baseline, Expected, init, scan

__all__ = ["Baseline", "Expected", "fit", "init", "scan"]
