"""An interrupted call leaves the stream as it was before the call, or as after it."""

import itertools
import pickle
import signal
import sys
import threading
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import shelljax as sj

PACKAGE = str(Path(sj.__file__).parent)


def content(monitor):
    stream = monitor._fleet._live.stream
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(stream)]


def interrupted(call, at):
    """Raise KeyboardInterrupt before the `at`-th line of the package. False if there are fewer."""
    lines = itertools.count()

    def trace(frame, event, _):
        if event == "line" and next(lines) == at:
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename.startswith(PACKAGE) else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        # A line of its own may be the one that restores NumPy's error handling.
        with np.errstate():
            call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("rows", [1, 20], ids=["tick", "batch"])
def test_an_interrupt_at_each_line_of_update(monitor, draw, rows):
    x, y = draw(10 + rows)
    y[5:, 2] += 2
    monitor.update(x[:10], y[:10])
    held, before = monitor._fleet._live, content(monitor)
    monitor.update(x[10:], y[10:])
    after, outcomes = content(monitor), set()
    for at in itertools.count():
        # A tick starts from a copy that has cached nothing, so those lines are interrupted too.
        monitor._fleet._held = held._replace(fitted=replace(held.fitted)) if rows == 1 else held
        if not interrupted(lambda m=monitor: m.update(x[10:], y[10:]), at):
            break
        outcomes.add(monitor.rows_seen)
        if monitor.rows_seen == 10:
            assert content(monitor) == before
            monitor.update(x[10:], y[10:])
        assert content(monitor) == after
    assert at > 200
    assert outcomes == {10, 10 + rows}


def test_a_real_signal_in_a_loop_of_updates(monitor, draw, tmp_path):
    x, y = draw(3000)
    y[100:, 2] += 0.5
    unbroken, rng = pickle.loads(pickle.dumps(monitor)), np.random.default_rng(0)
    unbroken.update(x[0], y[0])
    armed, caught = False, 0

    def handle(*_):
        if armed:
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGINT, handle)
    try:
        for delay in rng.uniform(0.002, 0.01, 40):
            timer = threading.Timer(delay, signal.raise_signal, [signal.SIGINT])
            try:
                armed = True
                timer.start()
                while timer.is_alive():
                    monitor.update(x[monitor.rows_seen], y[monitor.rows_seen])
                armed = False
            except KeyboardInterrupt:
                armed, caught = False, caught + 1
            timer.join()
            monitor.save(tmp_path / "pump.shell")
    finally:
        signal.signal(signal.SIGINT, before)
    for row in range(1, monitor.rows_seen):
        unbroken.update(x[row], y[row])
    assert caught > 20
    assert content(sj.load(tmp_path / "pump.shell")) == content(unbroken)
