"""The GPU benchmark's runner reports each failure, and a peer's moving average is right."""

import os
import sys

import numpy as np
import pytest
from scipy.signal import lfilter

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


@pytest.mark.parametrize("weight", [1 / 8, 1 / 200])
def test_the_peers_moving_average_is_the_recursion(weight):
    torch = pytest.importorskip("torch")
    from bench.gpu.torch_peers import moving_average

    rows = np.random.default_rng(0).standard_normal((2, 256, 3), np.float32)
    expected = lfilter([weight], [1, weight - 1], rows, axis=1)
    np.testing.assert_allclose(moving_average(torch.from_numpy(rows), weight), expected, atol=1e-5)
