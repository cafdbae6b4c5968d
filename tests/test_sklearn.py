import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from shelljax import InputError, Monitor, simulate
from shelljax.engine import widths
from shelljax.sklearn import ShellDetector
from tests.rounding import ROUNDING

RUN = simulate.machine(2200).with_fault(simulate.Fault(start=2150, size=10, channels=[2]))
X = np.insert(RUN.responses, 3, RUN.conditions[:, 0], axis=1)
HISTORY, STREAM = X[:2000], X[2000:]
NAMES = ["a", "b", "c", "load", "d", "e", "f", "g", "h"]

ROWS_IN_CHECK = {
    "check_classifier_data_not_an_array": 12,
    "check_dict_unchanged": 20,
    "check_dont_overwrite_parameters": 20,
    "check_estimators_dtypes": 20,
    "check_estimators_empty_data_messages": 12,
    "check_estimators_fit_returns_self": 21,
    "check_estimators_overwrite_params": 21,
    "check_f_contiguous_array_estimator": 20,
    "check_fit2d_1feature": 10,
    "check_fit2d_predict1d": 20,
    "check_methods_sample_order_invariance": 20,
    "check_methods_subset_invariance": 20,
    "check_n_features_in_after_fitting": 15,
    "check_readonly_memmap_input": 21,
}
EXPECTED_FAILURES = {
    check: f"It fits {rows} rows, and a fit needs 30." for check, rows in ROWS_IN_CHECK.items()
}


@pytest.fixture(scope="module")
def detector():
    return ShellDetector(conditions=[3]).fit(HISTORY)


def test_scores_are_the_monitors_with_the_sign_turned(detector):
    monitor = Monitor().fit(RUN.conditions[:2000], RUN.responses[:2000])
    result = monitor.score(RUN.conditions[2000:], RUN.responses[2000:])
    margin = detector.decision_function(STREAM)
    np.testing.assert_allclose(margin, result.limit - result.score, atol=ROUNDING)
    labels = detector.predict(STREAM)
    assert (labels[150:] == -1).all() and (labels[:150] == -1).sum() <= 2


def test_rows_are_judged_independently(detector):
    scores, order = detector.score_samples(STREAM), np.random.default_rng(0).permutation(200)
    for rows in (order, order[:1], np.full(200, 7)):
        np.testing.assert_allclose(
            detector.score_samples(STREAM[rows]), scores[rows], atol=ROUNDING
        )


def test_missing_cells(detector):
    rows = STREAM.copy()
    rows[-2, 0] = rows[-1, 3] = np.nan
    assert np.isnan(detector.score_samples(rows)[-2:]).tolist() == [False, True]
    assert detector.predict(rows)[-2:].tolist() == [-1, 1]


def test_pickle_and_clone(detector):
    copy = pickle.loads(pickle.dumps(detector))
    np.testing.assert_array_equal(
        copy.decision_function(STREAM), detector.decision_function(STREAM)
    )
    assert clone(detector).get_params() == detector.get_params()
    with pytest.raises(NotFittedError):
        clone(detector).predict(STREAM)


def test_names_in_a_pipeline(detector):
    frame = pd.DataFrame(X, columns=NAMES)
    scaler = StandardScaler().set_output(transform="pandas")
    pipeline = make_pipeline(scaler, ShellDetector(conditions="load")).fit(frame[:2000])
    assert pipeline[-1].monitor_.conditions == ("load",)
    np.testing.assert_array_equal(pipeline.predict(frame[2000:]), detector.predict(STREAM))


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        (["laod"], "Did you mean 'load'"),
        ([9], "below 9"),
        (["load", -6], "twice"),
        (NAMES, "Every"),
    ],
)
def test_bad_conditions(conditions, message):
    with pytest.raises(InputError, match=message):
        ShellDetector(conditions).fit(pd.DataFrame(HISTORY, columns=NAMES))


@pytest.mark.filterwarnings("ignore::shelljax.errors.DataWarning")
def test_check_estimator(monkeypatch):
    # The checks' data comes in five shapes. Blank rows and channels, which a fit leaves out,
    # make them one, and save four compilations.
    split = ShellDetector._split

    def widened(self, X):
        conditions, responses = split(self, X)
        blank = ((0, 0), (0, 10 - responses.shape[1]))
        return conditions, np.pad(responses, blank, constant_values=np.nan)

    monkeypatch.setattr(ShellDetector, "_split", widened)
    monkeypatch.setattr(widths, "padded_length", lambda rows: 512)
    # One check wants outliers among its 300 training rows, which the default rate would not give.
    results = check_estimator(
        ShellDetector(false_alarm_rate=0.1), expected_failed_checks=EXPECTED_FAILURES, on_skip=None
    )
    assert sum(result["status"] == "passed" for result in results) > len(EXPECTED_FAILURES)
    for result in results:
        if result["status"] == "xfail":
            error = result["exception"]
            assert "a minimum of 30 is required" in f"{error} {error.__cause__}"
