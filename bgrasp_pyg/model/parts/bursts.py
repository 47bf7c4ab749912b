"""Calm and stormy times."""

from typing import Any, ClassVar

from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.readings.student import CellwiseStudent, Student
from bgrasp_pyg.model.scales import Scales


class Bursts(Part):
    """`Student` or `CellwiseStudent` readings with ``2 + burst_degrees`` degrees of freedom."""

    name = "bursts"
    example: ClassVar[dict[str, Any]] = {"bursts": True}
    without = "model.bursts=false"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        self.require(model.reaction == "none" and not model.clamp, "no reaction and no clamp")
        self.require(problem.observation_operator is None, "nodes that are read directly")
        self.require(model.kappa != 0 or not problem.y.isnan().all(0).any(), "kappa above 0")

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.bursts)

    def blocks(self, scales: Scales) -> list[Block]:
        return [Block("burst_degrees", prior=LogNormal(6.0, 1.0))]

    def readings(self, readings: Readings, values: Values) -> Readings:
        kind = CellwiseStudent if self.model.bursts == "per_node" else Student
        return kind.like(readings, degrees=2 + values["burst_degrees"])
