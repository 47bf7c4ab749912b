"""Edges that act one way."""

from dataclasses import replace
from typing import Any, ClassVar

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.model.blocks import Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem


class Directed(Part):
    """``w[source -> target]`` pulls the target toward the source: ``L = diag(in-weights) - A``."""

    name = "directed"
    example: ClassVar[dict[str, Any]] = {"directed": True}
    without = "model.directed=false"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        self.require(
            isinstance(model.alpha, float) and model.alpha % 2 == 0,
            f"alpha=2 or 4, as its operator has no fractional power, but got alpha={model.alpha}",
        )
        self.require(model.normalization is None, "normalization=null")
        self.require(model.forcing == "white", 'forcing="white"')
        is_exact = model.effective_scheme == "exact" and not model.clamp
        self.require(is_exact, 'a linear drift, scheme="exact" and no clamp')

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return problem.graph.directed

    def process(self, process: Process, values: Values) -> Process:
        return replace(process, directed=True)
