"""The mechanics of a tap changer: contacts that strike in turn and make the tank ring."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from shelljax.errors import InputError
from shelljax.simulate.checks import require_between, require_whole
from shelljax.simulate.draws import Stream, generator
from shelljax.simulate.run import severity

SAMPLE_RATE = 40_000
SAMPLES = 8_000
CONTACTS = 6
_MODES = 3
# 50 ms, after which the slowest mode has fallen below 1e-4 of its start.
_RING = 2_000


@dataclass(frozen=True)
class ContactFault:
    """One contact of a tap changer strikes late, or weakly, or both.

    Attributes:
        start: The first faulty row.
        contact: Which contact, from 0 to 5 in the order in which they strike.
        delay: How late it strikes at full size, in milliseconds. Negative is early.
        weakening: The share of its amplitude lost at full size, from 0 to 1.
        stop: The first row that is healthy again. `None` lasts to the end.
        ramp: The rows taken to grow linearly to full size. 0 is sudden.
    """

    start: int
    contact: int
    delay: float = 0.0
    weakening: float = 0.0
    stop: int | None = None
    ramp: int = 0


def wear(rows: int, fault: ContactFault | None) -> Float[np.ndarray, "rows 2 contacts"]:
    """Return each contact's delay in seconds and its lost share of amplitude, row by row."""
    damage = np.zeros((rows, 2, CONTACTS))
    if fault is None:
        return damage
    if not isinstance(fault, ContactFault):
        raise InputError(
            f"fault is a {type(fault).__name__}: give a ContactFault. "
            "A Fault goes to run.with_fault."
        )
    require_whole(0, contact=fault.contact)
    require_between(0, CONTACTS - 1, contact=fault.contact)
    require_between(-200, 200, delay=fault.delay)
    require_between(0, 1, weakening=fault.weakening)
    if fault.delay == fault.weakening == 0:
        raise InputError("The contact fault changes nothing: give it a delay or a weakening.")
    share = severity(rows, fault.start, fault.stop, fault.ramp)
    damage[:, :, fault.contact] = np.outer(share, [fault.delay / 1000, fault.weakening])
    return damage


@dataclass(frozen=True, eq=False)
class Mechanism:
    """When each contact strikes at 20 °C, in seconds, and the damped modes that it excites."""

    strikes: Float[np.ndarray, " contacts"]
    poles: Complex[np.ndarray, "contacts modes"]
    weights: Complex[np.ndarray, "contacts modes"]

    @classmethod
    def of(cls, unit: int) -> "Mechanism":
        """Draw the mechanism of one unit."""
        rng, shape = generator(Stream.UNIT, unit), (CONTACTS, _MODES)
        strikes = np.linspace(0.025, 0.145, CONTACTS) + rng.uniform(-0.005, 0.005, CONTACTS)
        hertz = rng.uniform(4_000, 9_000, (CONTACTS, 1)) + rng.uniform(-600, 600, shape)
        poles = -1 / rng.uniform(0.002, 0.005, shape) + 2j * np.pi * hertz
        weights = rng.uniform(0.5, 1.5, (CONTACTS, 1)) * 0.4 ** np.arange(_MODES)
        weights = weights * np.exp(2j * np.pi * rng.random(shape))
        # Subtracting a fast-dying twin of each mode gives the burst a rise time of 0.4 ms.
        return cls(strikes, np.hstack([poles, poles - 2_500]), np.hstack([weights, -weights]))

    def ring(
        self,
        temperature: Float[np.ndarray, " rows"],
        damage: Float[np.ndarray, "rows 2 contacts"],
    ) -> Float[np.ndarray, "rows samples"]:
        """Return the noiseless vibration of one operation per temperature."""
        # Cold oil is more viscous: it slows the whole sequence and cushions each strike.
        drag = np.expm1((20 - temperature[:, None]) / 50)
        onset = (self.strikes * (1 + 0.02 * drag) + damage[:, 0]) * SAMPLE_RATE
        strength = (1 - damage[:, 1]) / (1 + 0.1 * drag)
        # The margins take whatever rings outside the record.
        onset = np.clip(onset, -_RING, SAMPLES)
        first = np.ceil(onset).astype(int)
        record = np.zeros((len(temperature), SAMPLES + 2 * _RING))
        for contact, poles in enumerate(self.poles / SAMPLE_RATE):
            # A strike between two samples only changes each mode's starting value.
            start = np.exp(np.outer(first[:, contact] - onset[:, contact], poles))
            start *= np.outer(strength[:, contact], self.weights[contact])
            modes = np.exp(np.outer(poles, np.arange(_RING)))
            bursts = np.hstack([start.real, -start.imag]) @ np.vstack([modes.real, modes.imag])
            for row, at, burst in zip(record, first[:, contact] + _RING, bursts, strict=True):
                row[at : at + _RING] += burst
        return record[:, _RING:-_RING]
