"""The standard machine: one condition, and eight channels `sin(3x + j)` with noise of 0.1."""

import numpy as np
import pytest

import shelljax as sj


@pytest.fixture(scope="session")
def healthy():
    """The noiseless responses at some conditions."""
    return lambda x: np.sin(3 * x[:, :1] + np.arange(8))


@pytest.fixture(scope="session")
def draw(healthy):
    """Makes healthy rows. Seed 0 is the history's."""

    def rows(count, seed=1, low=0.0, high=1.0):
        rng = np.random.default_rng(seed)
        x = rng.uniform(low, high, (count, 1))
        return x, healthy(x) + 0.1 * rng.standard_normal((count, 8))

    return rows


@pytest.fixture
def history(draw):
    return draw(2000, seed=0)


@pytest.fixture(scope="session")
def standard_file(draw, tmp_path_factory):
    path = tmp_path_factory.mktemp("standard") / "standard.shell"
    sj.Monitor().fit(*draw(2000, seed=0)).save(path)
    return path


@pytest.fixture
def monitor(standard_file):
    """The fit of `history`, read afresh so that each test has its own to change."""
    return sj.Monitor.load(standard_file)
