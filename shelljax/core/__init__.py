"""The building blocks: pure functions for one asset, to use under `jit`, `vmap` and `grad`."""

from shelljax.core import alarm, binning, clusterer, comparator, kriging, metric, shell

__all__ = ["alarm", "binning", "clusterer", "comparator", "kriging", "metric", "shell"]
