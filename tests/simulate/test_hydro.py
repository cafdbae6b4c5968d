import numpy as np
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from shelljax.simulate import hydro_unit


def test_conditions_are_plausible_cyclic_and_driven_by_few_factors():
    run = hydro_unit(8760, 120)
    named = dict(zip(run.condition_names, run.conditions.T, strict=True))
    gate, water = named["gate_opening_pct"], named["cooling_water_C"]
    assert 0 < gate.min() < gate.max() < 100
    assert gate[18::24].mean() > gate[2::24].mean() + 15
    assert 0 < water[:1000].mean() < water[5000:6000].mean() - 10
    assert np.linalg.eigvalsh(np.corrcoef(run.conditions.T))[-4:].sum() > 9
    assert run.responses.min() > 0
    assert len(set(run.channel_names)) == 120


def test_only_temperatures_lag_and_each_by_its_own_time_constant():
    settled, run = hydro_unit(500), hydro_unit(500, lag=4)
    hours = {0: 4, 1: 8, 2: 6, 10: 3, 11: 2}
    assert [c for c, name in enumerate(run.channel_names) if name.endswith("_C")] == list(hours)
    expected = settled.truth.copy()
    for channel, constant in hours.items():
        keep, steady = np.exp(-1 / constant), settled.truth[:, channel]
        expected[:, channel] = steady[0] + lfilter([1 - keep], [1, -keep], steady - steady[0])
    assert_allclose(run.truth, expected)
    assert_allclose(run.manifold(run.conditions), settled.truth)


def test_a_season_turns_over_in_half_a_year():
    run = hydro_unit(8760, season=3)
    swing = (run.responses - hydro_unit(8760).responses) / run.noise
    assert_allclose(swing.max(axis=0), 3, rtol=1e-6)
    assert_allclose(swing[:4380], -swing[4380:], atol=1e-9)


def test_states_persist_and_shift_some_channels_visibly():
    run = hydro_unit(20_000, states=3)
    assert 70 < np.count_nonzero(np.diff(run.state)) < 130
    for state in (1, 2):
        part = run[run.state == state]
        assert_allclose(part.truth, part.manifold(part.conditions, state))
        shift = (part.responses - part.manifold(part.conditions)).mean(axis=0) / run.noise
        assert (shift > 4.5).sum() == 4
        assert (np.abs(shift) < 0.2).sum() == 10
