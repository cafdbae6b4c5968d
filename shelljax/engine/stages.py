"""Run a fit as several programs, which compile side by side and are kept one by one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
from jaxtyping import PyTree

from shelljax.engine.devices import Devices
from shelljax.engine.programs import Effort, Program, over_assets
from shelljax.model._stages import Round, Stages


@dataclass(frozen=True)
class Compiled(Stages):
    """Each stage is a program over a leading axis of assets. A `rehearsal` passes only shapes."""

    devices: Devices
    small: bool
    rehearsal: bool = False

    def _run(self, stage: Callable[..., PyTree], arguments: PyTree, effort: Effort) -> PyTree:
        program = Program(self.devices, over_assets(stage), effort)
        return program.prepare(*arguments) if self.rehearsal else program(*arguments)

    def light(self, stage: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        return self._run(stage, arguments, "least" if self.small else "usual")

    def heavy(self, stage: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        return self._run(stage, arguments, "short sums")

    def repeat(self, one_round: Round, estimate: Any) -> PyTree:
        while True:
            estimate, result = one_round(estimate)
            if self.rehearsal or self.devices.fetch(estimate.finished).all():
                return result

    def prepare(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        """Start compiling all the stages of `function(stages, *arguments)`."""
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
        function(replace(self, rehearsal=True), *shapes)
