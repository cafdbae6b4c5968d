import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from shelljax.errors import InputError
from shelljax.simulate import Fault, hydro_unit, machine, tap_changer

every_simulator = pytest.mark.parametrize("simulate", [machine, hydro_unit, tap_changer])


@every_simulator
def test_seed_picks_the_history_and_unit_the_machine(simulate):
    run, again, other = simulate(40), simulate(40, seed=1), simulate(40, unit=1)
    assert run.responses.dtype == run.truth.dtype == run.conditions.dtype == np.float64
    assert_allclose(simulate(70)[:40].responses, run.responses, atol=1e-6)
    assert not np.allclose(again.conditions, run.conditions)
    assert_allclose(again.manifold(run.conditions), run.truth)
    assert_array_equal(again.noise, run.noise)
    assert_array_equal(other.conditions, run.conditions)
    assert not np.allclose(other.truth, run.truth, atol=0.1)


@every_simulator
def test_responses_scatter_about_truth_by_the_stated_noise(simulate):
    run = simulate(1460)
    residual = (run.responses - run.truth) / run.noise
    assert np.abs(residual.mean(axis=0)).max() < 4.5 / np.sqrt(len(run))
    assert_allclose(residual.std(axis=0), 1, atol=0.25)
    assert_allclose(residual.std(), 1, atol=0.02)
    assert len(set(run.channel_names)) == run.responses.shape[1]


@every_simulator
def test_no_rows(simulate):
    run = simulate(0)
    assert run.responses.shape == (0, len(run.channel_names))


def test_a_ramped_fault_adds_what_it_says_and_leaves_the_original():
    run = machine(8, 3, noise=[1, 2, 3])
    hurt = run.with_fault(Fault(2, [4, -8], ["channel_1", -1], stop=7, ramp=4))
    share = np.array([0, 0, 0.25, 0.5, 0.75, 1, 1, 0])
    assert_allclose(hurt.responses - run.responses, np.outer(share, [0, 8, -24]))
    assert_array_equal(hurt.faulty, share > 0)
    assert_array_equal(hurt.truth, run.truth)
    assert not run.faulty.any()


@pytest.mark.parametrize("condition", [1, "condition_1"])
def test_a_repair_can_show_only_at_high_load(condition):
    run = machine(200, 2, 2, noise=0.5)
    repaired = run.with_fault(Fault(50, -6, 1, above=(condition, 0.7)))
    shows = (np.arange(200) >= 50) & (run.conditions[:, 1] > 0.7)
    assert 30 < shows.sum() < 60
    assert_allclose(repaired.responses - run.responses, np.outer(shows, [0, -3]))
    assert_array_equal(repaired.faulty, shows)


def test_faults_accumulate_and_survive_slicing():
    run = machine(8).with_fault(Fault(1, 3, range(2), stop=2)).with_fault(Fault(6, 3, "channel_0"))
    assert run[1:7].faulty.tolist() == [True, False, False, False, False, True]
    assert_array_equal(run[1:7].responses, run.responses[1:7])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (Fault(10, 1, 0), "earlier"),
        (Fault(5, 1, 0, stop=5), "stop"),
        (Fault(5, 1, 8), "no channel 8"),
        (Fault(5, 1, "oil"), "no channel 'oil'"),
        (Fault(5, 1, [True, False]), "no channel True"),
        (Fault(5, 1, [0, "channel_0"]), "only once"),
        (Fault(5, [1, 2], 0), "size has shape"),
        (Fault(5, np.nan, 0), "finite"),
        (Fault(5, 1, 0, above=0.5), "a condition and a level"),
        (Fault(5, 1, 0, above=("load", 0.5)), "no condition 'load'"),
        (Fault(5, 1, 0, above=(0, np.nan)), "above is nan"),
    ],
)
def test_bad_faults(fault, message):
    with pytest.raises(InputError, match=message):
        machine(10).with_fault(fault)


def test_bad_queries():
    run = machine(10)
    with pytest.raises(InputError, match="slice"):
        run[3]
    with pytest.raises(InputError, match="shape"):
        run.manifold(np.ones((4, 2)))
    with pytest.raises(InputError, match="no state 1"):
        run.manifold([0.5], state=1)
