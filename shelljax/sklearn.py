"""`Monitor` as a scikit-learn outlier detector."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from shelljax.api.fleet import Fleet
from shelljax.api.monitor import Monitor
from shelljax.api.prepare.frames import Table
from shelljax.core._runs import NEVER
from shelljax.errors import InputError, suggestion
from shelljax.model._fit import FEWEST_ROWS
from shelljax.options import ABOUT, spell_out

__all__ = ["ShellDetector"]

try:
    from sklearn.base import BaseEstimator, OutlierMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "shelljax.sklearn needs scikit-learn 1.6 or later: pip install 'shelljax[sklearn]'."
    ) from error

_OPTIONS = {name: about for name, about in ABOUT.items() if not about.stream}


def _never_stuck(fleet: Fleet) -> None:
    """An estimator's rows have no order, so equal readings in a row say nothing of a sensor."""
    fitted = fleet._live.fitted
    models = fitted.on_host()
    profile = models.profile._replace(most_repeats=np.full_like(models.profile.most_repeats, NEVER))
    fleet._start(fitted.holding(models._replace(profile=profile)))


class ShellDetector(OutlierMixin, BaseEstimator):
    """Calls a row an outlier when its score is over the limit. Rows are scored independently.

    `conditions` gives the columns of X, by index or name, that are conditions. The others are
    responses. The other parameters are `Monitor`'s options. NaN marks a missing cell.

    Attributes:
        monitor_: The fitted `Monitor`.
        offset_: Minus its limit, so `decision_function` is `score_samples` minus `offset_`.
        conditions_: The indices of the conditions in X.
        responses_: The indices of the responses.

    >>> from shelljax import simulate
    >>> run = simulate.machine(2002).with_fault(simulate.Fault(start=2001, size=10, channels=[2]))
    >>> X = np.hstack([run.conditions, run.responses])
    >>> ShellDetector(conditions=[0]).fit(X[:2000]).predict(X[2000:]).tolist()
    [1, -1]
    """

    def __init__(
        self, conditions: Sequence[int | str] | int | str | None = None, **options: Any
    ) -> None:
        for name in options.keys() - _OPTIONS.keys():
            raise TypeError(f"ShellDetector has no option {name!r}.{suggestion(name, _OPTIONS)}")
        self.conditions = conditions
        for name, option in _OPTIONS.items():
            setattr(self, name, options.get(name, option.default))

    spell_out(__init__, _OPTIONS)  # scikit-learn finds an estimator's parameters there.

    def _locate(self, column: Any) -> int:
        names, count = list(getattr(self, "feature_names_in_", ())), self.n_features_in_
        if isinstance(column, str):
            if column in names:
                return names.index(column)
            hint = suggestion(column, names) if names else " X has no names, so give indices."
            raise InputError(f"conditions names {column!r}, which is no column of X.{hint}")
        if isinstance(column, Integral) and not isinstance(column, bool):
            index = int(column)
            if -count <= index < count:
                return index % count
        raise InputError(f"conditions takes names or indices below {count}, not {column!r}.")

    def _split(self, X: np.ndarray) -> list[Any]:
        """The conditions and the responses, as frames if there are names for options to use."""
        parts = (self.conditions_, self.responses_)
        if not hasattr(self, "feature_names_in_"):
            return [X[:, part] for part in parts]
        import polars as pl

        names = self.feature_names_in_
        return [pl.DataFrame({names[c]: X[:, c] for c in part}) if part else None for part in parts]

    def _checked(self, X: Any, **how: Any) -> np.ndarray:
        return validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", **how)

    def fit(self, X: Table, y: object = None) -> Self:
        """Learn healthy rows, in time order if they have one. `y` is ignored."""
        self.__dict__.pop("monitor_", None)
        options = self.get_params()
        given = options.pop("conditions")
        monitor = Monitor(**options, lags=None, modes=(), angles=(), counters=(), spells="keep")
        rows = self._checked(X, ensure_min_samples=FEWEST_ROWS)
        given = [] if given is None else given if np.ndim(given) else [given]
        self.conditions_ = [self._locate(column) for column in given]
        if len(set(self.conditions_)) < len(self.conditions_):
            raise InputError(f"conditions={self.conditions!r} has a column twice. Give each once.")
        self.responses_ = [c for c in range(rows.shape[1]) if c not in self.conditions_]
        if not self.responses_:
            raise InputError("Every column of X is a condition. Leave at least one as a response.")
        self.monitor_ = monitor.fit(*self._split(rows))
        _never_stuck(monitor._fleet)
        self.offset_ = -float(monitor.score(*self._split(rows[:1])).limit)
        return self

    def score_samples(self, X: Table) -> Float[np.ndarray, " rows"]:
        """Minus each row's score: higher is more normal. NaN if the row cannot be scored."""
        check_is_fitted(self, "monitor_")
        return -self.monitor_.score(*self._split(self._checked(X, reset=False))).score.astype(float)

    def decision_function(self, X: Table) -> Float[np.ndarray, " rows"]:
        """How far each row's score is under the limit: negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Table) -> Int[np.ndarray, " rows"]:
        """-1 for outliers, and +1 for the other rows, those that cannot be scored included."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "monitor_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
