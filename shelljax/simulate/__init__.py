"""Simulated machines whose healthy manifold, noise and faults are known.

In every simulator `unit` picks the machine and `seed` picks one history of it.
"""

from shelljax.simulate.contacts import ContactFault
from shelljax.simulate.hydro import hydro_unit
from shelljax.simulate.run import Fault, Run
from shelljax.simulate.sinusoid import machine
from shelljax.simulate.tapchanger import tap_changer, tap_changer_waveforms

__all__ = [
    "ContactFault",
    "Fault",
    "Run",
    "hydro_unit",
    "machine",
    "tap_changer",
    "tap_changer_waveforms",
]
