"""Padding and threads change what is compiled, and no result."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal

import shelljax as sj
from shelljax.engine import blas, programs, widths


def answer(x, y, **options):
    monitor = sj.Monitor(**options).fit(x[:2000], y[:2000])
    result = monitor.update(x[2000:], y[2000:])
    return monitor, result, result.events()


@pytest.fixture
def rows(draw):
    x, y = draw(3000)
    y[:, 1] += 3 * y[:, 0]
    y[2500:2600, 2] += 1
    y[::37, 3] = np.nan
    return x, y


def test_another_length_and_width_compile_no_fit_and_no_step(rows):
    x, y = rows
    answer(x, y[:, :7])
    before = set(programs._loaded)
    answer(x[100:], y[100:, :6])
    assert all("_bounds" in key[1] or "init" in key[1] for key in set(programs._loaded) - before)


def typical_limits(x, y, **options):
    """The median of three fits that differ by rounding, which can make one fit's limit jump."""
    nudges = 1e-7 * np.random.default_rng(0).normal(size=(3, *y.shape))
    fits = [sj.Monitor(**options).fit(x[:2000], (y + nudge)[:2000]) for nudge in nudges]
    limits = [one._fleet._live.fitted.model.limits.upper for one in fits]
    return jax.tree.map(lambda *tables: np.median(tables, axis=0), *limits)


@pytest.mark.parametrize("method", ["calibrated", "paper"])
def test_padded_channels_take_no_part(rows, monkeypatch, method):
    x, y = rows
    padded, ours = (run(x, y[:, :5], method=method) for run in (answer, typical_limits))
    monkeypatch.setattr(widths, "_STEP", 1)
    plain, theirs = (run(x, y[:, :5], method=method) for run in (answer, typical_limits))
    assert [one[0]._fleet._live.fitted.widened.width for one in (padded, plain)] == [8, 5]
    shapes = [
        jax.tree.map(np.shape, (one[0]._fleet._live.fitted.model, one[0]._fleet._live[1].state))
        for one in (padded, plain)
    ]
    assert shapes[0] == shapes[1]
    # Budgets from one event in `event_gap` rows down. Above that alarms merge, and their count is
    # so flat that one row's rounding moves the limit far.
    for name, table in ours.items():
        assert_allclose(table.by_budget[..., 8:30], theirs[name].by_budget[..., 8:30], rtol=0.01)
        assert_allclose(table.by_rate[..., :30], theirs[name].by_rate[..., :30], rtol=0.01)
    # Two fits round apart by as much as an asset alone and in a fleet do.
    for name in ("score", "trend"):
        assert_allclose(getattr(padded[1], name), getattr(plain[1], name), rtol=5e-3, atol=0.02)
    assert_array_equal(padded[1].status, plain[1].status)
    assert padded[2]
    for ours, theirs in zip(padded[2], plain[2], strict=True):
        assert ours.channels[0].share == pytest.approx(theirs.channels[0].share, abs=5e-3)


def threads():
    return {one["num_threads"] for one in blas._libraries().select(user_api="blas").info()}


def test_blas_gets_its_threads_back_after_the_last_job():
    with threadpoolctl.threadpool_limits(1):
        threads()
    with threadpoolctl.threadpool_limits(2):
        with blas.on_one_thread():
            with blas.on_one_thread():
                assert threads() == {1}
            assert threads() == {1}
        assert threads() == {2}


def test_a_job_may_end_on_another_thread_than_it_began_on():
    threads()
    before = blas._libraries().limit(limits=2, user_api="blas")
    blas._release()
    try:
        with ThreadPoolExecutor(1) as pool:
            job = blas.on_one_thread()
            pool.submit(job.__enter__).result()
            assert threads() == {1}
            job.__exit__(None, None, None)
            assert threads() == {2}
            # The pool's thread is still alive, and must not keep the user from setting a limit.
            with threadpoolctl.threadpool_limits(1):
                assert threads() == {1}
    finally:
        before.restore_original_limits()
        blas._release()


def test_a_closure_is_refused_since_its_name_would_not_tell_it_apart():
    with pytest.raises(TypeError, match="no lasting name"):
        programs._name(programs.over_assets(lambda x: x))


def test_old_programs_are_unloaded_before_the_mappings_run_out(monkeypatch):
    monkeypatch.setattr(programs, "_loaded", dict.fromkeys(range(103)))
    programs.at_home(jax.numpy.flip, "least")(np.zeros(2, np.float32))
    assert len(programs._loaded) == 104
    monkeypatch.setattr(programs, "_mappings", lambda: 60_000)
    assert programs.at_home(jax.numpy.flip, "least")(np.arange(3.0)).tolist() == [2, 1, 0]
    assert list(programs._loaded)[:51] == list(range(52, 103))
