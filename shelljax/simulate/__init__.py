"""Simulated machines whose healthy manifold, noise and faults are known.

In every simulator `unit` picks the machine and `seed` picks one history of it.
"""

from shelljax.simulate.run import Fault, Run
from shelljax.simulate.sinusoid import machine

__all__ = ["Fault", "Run", "machine"]
