"""Two sides' answers agree if they differ by rounding, and by nothing else."""

import numpy as np
import pytest

from bench.agreement import Answer, Event, compare

EVENT = Event(stream=0, asset="P1", channel="y2", priority="warning", start=9, end=40, severity=5)
ANSWER = Answer(np.linspace(-3, 30, 200), np.zeros(200), np.full(200, "ok"), [EVENT])


def test_answers_that_differ_by_rounding_agree():
    marginal = EVENT._replace(start=190, end=190, severity=1.001)
    other = ANSWER._replace(score=ANSWER.score * 1.001, events=[EVENT._replace(end=41), marginal])
    found = compare(other, ANSWER, 0.01)
    assert found.agrees
    assert (found.events, found.same_rows) == (1, 0)


@pytest.mark.parametrize(
    "change",
    [
        {"score": np.where(np.arange(200) == 7, 0, ANSWER.score)},
        {"trend": np.where(np.arange(200) == 7, np.nan, 0)},
        {"status": np.where(np.arange(200) < 5, "no", "ok")},
        {"events": []},
        {"events": [EVENT._replace(channel="y5")]},
        {"events": [EVENT._replace(priority="advisory")]},
        {"events": [EVENT._replace(start=41, end=50)]},
        {"events": [EVENT, EVENT._replace(asset="P2")]},
    ],
)
def test_any_other_difference_is_found(change):
    assert not compare(ANSWER._replace(**change), ANSWER, 0.01).agrees
