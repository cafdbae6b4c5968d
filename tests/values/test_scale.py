import numpy as np
import pytest
from numpy.testing import assert_allclose

import shelljax as sj
from shelljax.values import scale


@pytest.mark.parametrize(
    ("dtype", "centre", "spread"),
    [
        (np.float32, 1024.0, 3.0),
        (np.float32, 1000.00001, 1e-3),
        (np.float64, 1e15, 7.0),
        (np.float64, 0.0, 1e-60),
        (np.float64, 3e60, 1e60),
    ],
)
def test_scaling_equals_float64_in_any_units(dtype, centre, spread):
    values = (centre + spread * np.array([-1.5, 0, 0.3, np.nan])).astype(dtype)
    out = np.empty(4, np.float32)
    scale.to_device(values, np.full(4, centre), np.full(4, spread), out)
    assert_allclose(out, (values.astype(float) - centre) / spread, rtol=1e-6)


def test_a_huge_reading_stays_finite_and_an_infinite_one_does_not():
    out = np.empty(3, np.float32)
    scale.to_device(np.array([1e300, -1e300, np.inf]), np.zeros(3), np.full(3, 1e-20), out)
    assert np.isfinite(out).tolist() == [True, True, False]
    assert out[0] == -out[1] > 1e38


@pytest.mark.filterwarnings("error::shelljax.DataWarning")
@pytest.mark.parametrize("value", [50.1, 100 * np.pi])
@pytest.mark.parametrize(("then", "now"), [("f8", "f4"), ("f4", "f8")])
def test_a_constant_channel_may_change_its_float_type(history, draw, value, then, now):
    (x, y), (u, v) = history, draw(60)
    y[:, 0] = v[:, 0] = value
    v[50, 0] *= 1.00001
    alarm = sj.Monitor().fit(x, y.astype(then)).score(u, v.astype(now)).alarm
    assert alarm[50]
    assert not alarm[:50].any()
