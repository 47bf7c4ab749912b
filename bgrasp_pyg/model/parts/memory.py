"""Forcing that lingers."""

from dataclasses import replace
from typing import Any, ClassVar

from bgrasp_pyg.dynamics.process import Memory, Process
from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import Scales


class LingeringForcing(Part):
    """A second forcing of the same shape, smoothed over ``memory_time``; see `Memory`.

    Over long times it is ``memory_scale`` times as strong as the first. Both are scaled down so
    that one step's shocks keep about the size that the other unknowns give them.
    """

    name = "memory"
    example: ClassVar[dict[str, Any]] = {"memory": True}
    without = "model.memory=false"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_exact_steps()

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.memory)

    def blocks(self, scales: Scales) -> list[Block]:
        return [
            Block("memory_time", prior=LogNormal(2 * scales.time, 1.0)),
            # Once it is large, the data see only the variance that the first forcing keeps.
            Block("memory_scale", prior=LogNormal(2.0, 0.8), linear_in=(None, -2.0)),
        ]

    def process(self, process: Process, values: Values) -> Process:
        time, scale = values["memory_time"], values["memory_scale"]
        x = self.problem.first_step / time
        # About the share of the second forcing's variance that shows within one step.
        direct = (1 + scale**2 * x**2 / (1.6 + x + x**2)).rsqrt()
        return replace(process, memory=Memory(time, scale * direct, direct))
