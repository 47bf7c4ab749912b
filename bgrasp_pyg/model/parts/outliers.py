"""Single wild readings."""

from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem

SHARE = 0.005
# In units of a channel's sd.
SIMULATED_SIZE = 20.0


class Outliers(Part):
    """A fit finds them first and takes them as gaps, so the part has no unknowns."""

    name = "outliers"
    example: ClassVar[dict[str, Any]] = {"outliers": True}
    without = "model.outliers=false"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require_series()
        self.require(not model.clamp, "no clamp")

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.outliers)

    def spoil(self, y: Tensor, rng: np.random.Generator) -> Tensor:
        errors = (rng.random(y.shape) < SHARE) * rng.standard_normal(y.shape)
        return y + SIMULATED_SIZE * y.std(0, correction=0) * y.new_tensor(errors)
