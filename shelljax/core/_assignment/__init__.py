"""The clusterer's sequential part: which cluster each row joins, and which clusters fuse.

`plain.py` is the rule as the paper gives it, and the one to learn from. `cpu.py` and `parallel.py`
reach the same decisions sooner, on a CPU and on an accelerator.
"""

from shelljax.core import _loops
from shelljax.core._assignment import cpu, parallel
from shelljax.core._assignment.plain import Decision, Rules, Sketch, scales

__all__ = ["Decision", "Rules", "Sketch", "decide", "scales", "trace_back"]

decide = _loops.kernel(cpu.decide, lockstep=False, elsewhere=parallel.decide)
trace_back = _loops.kernel(cpu.trace_back, lockstep=False, elsewhere=parallel.trace_back)
