"""The GPU benchmark's runner and its comparisons must be able to fail."""

import os
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from bench.gpu import checks
from bench.gpu.__main__ import attempt


def python(code):
    return [sys.executable, "-c", code]


def test_a_case_that_fails_or_has_no_time_is_reported():
    assert attempt(python("pass"), 60) is None
    assert attempt(python("exit(3)"), 60) == "failed with status 3"
    assert "not started" in attempt(python("pass"), 0)


def test_a_case_that_hangs_is_stopped_with_its_children():
    reading, writing = os.pipe()
    sleeper = python("import time; time.sleep(6000)")
    failure = attempt(python(f"import subprocess; subprocess.run({sleeper})"), 1, stdout=writing)
    os.close(writing)
    assert failure == "was stopped after 1 s"
    # The pipe ends only once the grandchild, which holds it too, has ended.
    with open(reading) as pipe:
        assert pipe.read() == ""


@pytest.fixture
def answer(monitor, draw):
    x, y = draw(200)
    y[100:140, 2] += 2
    result = monitor.score(x, y)
    return checks.Answer(result.score, [max(result.events(), key=lambda event: event.severity)])


def test_answers_that_differ_by_rounding_agree(answer):
    (event,) = answer.events
    marginal = replace(event, start=190, end=190, severity=1.001)
    other = checks.Answer(answer.score * 1.001, [replace(event, end=event.end + 1), marginal])
    assert "The device has 2 events and the CPU 1" in checks.compare("Here", other, answer, 0.01)


@pytest.mark.parametrize("change", ["score", "blank", "lost", "channel", "priority", "moved"])
def test_any_other_difference_fails(answer, change):
    (event,), score = answer.events, answer.score.copy()
    score[7] += {"score": 0.1, "blank": np.nan}.get(change, 0)
    events = {
        "lost": [],
        "channel": [replace(event, channels=(replace(event.channels[0], channel="y5"),))],
        "priority": [replace(event, priority="none")],
        "moved": [replace(event, start=0, end=50)],
    }.get(change, [event])
    with pytest.raises(AssertionError, match=r"scores differ|only one side"):
        checks.compare("Here", checks.Answer(score, events), answer, 0.01)


@pytest.mark.parametrize("weight", [1 / 8, 1 / 200])
def test_the_peers_moving_average_is_the_recursion(weight):
    torch = pytest.importorskip("torch")
    from bench.gpu.torch_peers import moving_average

    rows = np.random.default_rng(0).standard_normal((2, 256, 3), np.float32)
    expected = lfilter([weight], [1, weight - 1], rows, axis=1)
    np.testing.assert_allclose(moving_average(torch.from_numpy(rows), weight), expected, atol=1e-5)
