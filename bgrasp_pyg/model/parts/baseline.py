"""A constant level for each channel."""

from typing import Any, ClassVar

from torch import Tensor

from bgrasp_pyg.model.blocks import Block, Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parts.regression import LinearMean
from bgrasp_pyg.model.problem import Problem, When
from bgrasp_pyg.model.scales import Scales

# In units of the signal's size.
BASELINE_SD = 2.0


class Baseline(LinearMean):
    name = "baseline"
    example: ClassVar[dict[str, Any]] = {"baseline": True}
    without = "model.baseline=false"

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        """By default it is, unless the state's zero has a meaning."""
        if model.baseline != "auto":
            return bool(model.baseline)
        anchored = problem.is_stationary or problem.initial_state is not None
        return not (anchored or model.clamp or model.reaction != "none")

    def blocks(self, scales: Scales) -> list[Block]:
        sd = BASELINE_SD * (scales.signal * scales.sizes + unknown_level(self.problem, scales))
        return [Block("baseline", self.channels, centre=scales.level, scale=sd)]

    def design(self, when: When) -> Tensor:
        return when.times.new_ones(len(when.times), 1, 1)

    def coefficients(self, values: Values) -> Tensor:
        return values["baseline"][..., None]

    def mean(self, values: Values, when: When) -> Tensor:
        return values["baseline"]


def unknown_level(problem: Problem, scales: Scales) -> Tensor:
    """``[channels]``: the level of a node without readings may lie anywhere among the others'."""
    return problem.y.isnan().all(0) * scales.level.std(correction=0)
