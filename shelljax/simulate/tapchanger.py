"""An on-load tap changer, monitored through the envelope of its vibration."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e, i1e
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from shelljax import signals
from shelljax.errors import InputError
from shelljax.simulate.checks import finite_array, require_between, require_whole
from shelljax.simulate.contacts import SAMPLE_RATE, SAMPLES, ContactFault, Mechanism, wear
from shelljax.simulate.draws import Stream, generator, red_noise
from shelljax.simulate.run import Run

_DECIMATION = 8
_CHANNELS = SAMPLES // _DECIMATION
_ROWS_PER_DAY = 4
# Raw waveforms exist for this many rows at a time.
_CHUNK = 32
_CALIBRATION_ROWS = 256


def tap_changer(
    rows: int,
    *,
    noise: float = 0.05,
    fault: ContactFault | None = None,
    seed: int = 0,
    unit: int = 0,
) -> Run:
    """Simulate operations of a tap changer, four a day from midwinter on.

    Six contacts strike in turn, later when the oil is cold. The one condition is the temperature.
    The 1,000 channels are the envelope of a 200 ms vibration record, one every 0.2 ms.

    An envelope rectifies noise, so `truth` is the expected healthy envelope, noise floor included.
    The run's `noise` is measured on 256 separate healthy operations spread over a year; it is
    larger inside a burst than between bursts, so it varies somewhat with temperature.

    Args:
        rows: The number of operations.
        noise: The standard deviation of the raw sensor noise. Bursts peak near 1.
        fault: A physical fault, applied before the waveform is made.
        seed: Draws the temperatures and the noise.
        unit: Picks the mechanism.

    >>> tap_changer(40, fault=ContactFault(start=30, contact=2, delay=1.0))
    Run(rows=40, conditions=1, channels=1000, faulty=10)
    """
    require_whole(0, rows=rows, seed=seed, unit=unit)
    require_between(0, 100, noise=noise)
    mechanism, damage = Mechanism.of(unit), wear(rows, fault)
    manifold = partial(_expected, mechanism, noise)

    day = np.arange(rows) / _ROWS_PER_DAY
    weather = red_noise(generator(Stream.CONDITIONS, seed), rows, 1, 0.92)
    conditions = _climate(day)[:, None] + 4 * weather
    probes = _climate(np.linspace(0, 365, _CALIBRATION_ROWS))[:, None]
    healthy = wear(_CALIBRATION_ROWS, None)
    spread = _measured(mechanism, noise, probes, healthy, Stream.CALIBRATION, unit)
    return Run(
        conditions=conditions,
        responses=_measured(mechanism, noise, conditions, damage, Stream.NOISE, seed),
        truth=manifold(conditions),
        noise=np.sqrt(np.mean((spread - manifold(probes)) ** 2, axis=0)),
        faulty=np.count_nonzero(damage, axis=(1, 2)) > 0,
        state=np.zeros(rows, dtype=int),
        condition_names=("temperature_C",),
        channel_names=tuple(
            f"envelope_{1000 * sample / SAMPLE_RATE:.1f}ms"
            for sample in range(0, SAMPLES, _DECIMATION)
        ),
        _sheets=(manifold,),
    )


def tap_changer_waveforms(
    temperatures: ArrayLike,
    *,
    noise: float = 0.05,
    fault: ContactFault | None = None,
    seed: int = 0,
    unit: int = 0,
) -> tuple[Float[np.ndarray, " samples"], Float[np.ndarray, "rows samples"]]:
    """Return the time in seconds and one raw record (8,000 samples at 40 kHz) per temperature.

    Given a run's conditions and the options of `tap_changer`, these are the records whose
    `signals.envelope(records, 8)` are its responses.
    """
    require_whole(0, seed=seed, unit=unit)
    require_between(0, 100, noise=noise)
    temperature = _temperatures(temperatures)
    rows = len(temperature)
    records = Mechanism.of(unit).ring(temperature, wear(rows, fault))
    records += noise * generator(Stream.NOISE, seed).standard_normal((rows, SAMPLES))
    return np.arange(SAMPLES) / SAMPLE_RATE, records


def _climate(day: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    return 20 - 20 * np.cos(2 * np.pi * day / 365) - 3 * np.cos(2 * np.pi * day)


def _temperatures(values: ArrayLike) -> Float[np.ndarray, " rows"]:
    temperature = finite_array("temperatures", values)
    if temperature.shape[1:] not in ((), (1,)) or (temperature < -273.15).any():
        raise InputError("Give one temperature per row, in °C and above absolute zero.")
    return temperature.ravel()


def _measured(
    mechanism: Mechanism,
    noise: float,
    conditions: Float[np.ndarray, "rows 1"],
    damage: Float[np.ndarray, "rows 2 contacts"],
    stream: Stream,
    seed: int,
) -> Float[np.ndarray, "rows channels"]:
    rng = generator(stream, seed)

    def reduce(clean: np.ndarray) -> Array:
        return _envelope((clean + noise * rng.standard_normal(clean.shape)).astype(np.float32))

    return _in_chunks(reduce, mechanism, conditions, damage)


def _expected(
    mechanism: Mechanism, noise: float, conditions: Float[np.ndarray, "rows 1"]
) -> Float[np.ndarray, "rows channels"]:
    def reduce(clean: np.ndarray) -> Array:
        return _mean_envelope(clean.astype(np.float32), np.float32(noise))

    return _in_chunks(reduce, mechanism, conditions, wear(len(conditions), None))


def _in_chunks(
    reduce: Callable[[np.ndarray], Array],
    mechanism: Mechanism,
    conditions: Float[np.ndarray, "rows 1"],
    damage: Float[np.ndarray, "rows 2 contacts"],
) -> Float[np.ndarray, "rows channels"]:
    temperature = _temperatures(conditions)
    rows = len(temperature)
    envelopes = np.empty((rows, _CHANNELS))
    for start in range(0, rows, _CHUNK):
        # Repeating the last row keeps every chunk one shape, which compiles once.
        chunk = np.minimum(np.arange(start, start + _CHUNK), rows - 1)
        reduced = np.asarray(reduce(mechanism.ring(temperature[chunk], damage[chunk])))
        envelopes[start : start + _CHUNK] = reduced[: rows - start]
    return envelopes


_envelope = jax.jit(partial(signals.envelope, decimation=_DECIMATION))


@jax.jit
def _mean_envelope(
    clean: Float[Array, "rows samples"], noise: Float[Array, ""]
) -> Float[Array, "rows channels"]:
    """Average the envelope over the noise: each sample is Rice distributed, the filter linear."""
    noise = jnp.maximum(noise, 1e-9)
    ratio = (signals.envelope(clean) / (2 * noise)) ** 2
    rice = noise * (np.pi / 2) ** 0.5 * ((1 + 2 * ratio) * i0e(ratio) + 2 * ratio * i1e(ratio))
    return signals.decimate(rice, _DECIMATION)
