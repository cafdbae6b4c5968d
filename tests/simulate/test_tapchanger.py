import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from shelljax.errors import InputError
from shelljax.simulate import ContactFault, Fault, tap_changer, tap_changer_waveforms


def test_responses_are_the_envelopes_of_the_raw_records():
    options = {"fault": ContactFault(20, 3, delay=2, ramp=10), "seed": 2, "unit": 1}
    run = tap_changer(40, **options)
    _, records = tap_changer_waveforms(run.conditions, **options)
    expected = signal.resample_poly(
        np.abs(signal.hilbert(records)), 1, 8, axis=-1, window="hamming", padtype="reflect"
    )
    assert_allclose(run.responses, expected, atol=1e-5)
    assert_array_equal(run.faulty, np.arange(40) >= 20)


def test_cold_oil_delays_the_last_contact():
    cold, mild, hot = tap_changer(0).manifold([-10, 20, 50])[:, 690:].argmax(axis=1)
    assert cold > mild > hot


def test_contact_faults_move_or_scale_one_burst():
    def record(fault):
        return tap_changer_waveforms([20], noise=0, fault=fault)[1][0]

    healthy = record(None)
    burst = healthy - record(ContactFault(0, 2, weakening=1))
    assert np.abs(burst).max() > 0.3
    assert_allclose(record(ContactFault(0, 2, weakening=0.25)), healthy - burst / 4, atol=1e-9)
    late = healthy - burst + np.roll(burst, 40)
    assert_allclose(record(ContactFault(0, 2, delay=1)), late, atol=1e-4)


def test_without_noise_responses_are_the_truth():
    run = tap_changer(5, noise=0)
    assert_allclose(run.responses, run.truth, atol=1e-5)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (ContactFault(0, 6, delay=1), "contact"),
        (ContactFault(0, 1), "changes nothing"),
        (ContactFault(0, 1, weakening=2), "weakening"),
        (Fault(0, 1, 0), "with_fault"),
    ],
)
def test_bad_faults(fault, message):
    with pytest.raises(InputError, match=message):
        tap_changer(5, fault=fault)
