import numpy as np
from numpy.testing import assert_allclose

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


def test_states_persist_and_shift_some_channels_visibly():
    run = hydro_unit(20_000, states=3)
    assert 70 < np.count_nonzero(np.diff(run.state)) < 130
    for state in (1, 2):
        part = run[run.state == state]
        assert_allclose(part.truth, part.manifold(part.conditions, state))
        shift = (part.responses - part.manifold(part.conditions)).mean(axis=0) / run.noise
        assert (shift > 4.5).sum() == 4
        assert (np.abs(shift) < 0.2).sum() == 10
