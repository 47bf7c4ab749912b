"""Readings that are rounded."""

from dataclasses import replace
from typing import Any, ClassVar

from bgrasp_pyg.model.blocks import Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings


class Rounding(Part):
    """Rounding to a step q adds ``q^2 / 12`` to the variance of a channel's noise (Sheppard 1898).

    Without that floor, a run of repeats would pass for a node that has no noise at all.
    """

    name = "rounding"
    example: ClassVar[dict[str, Any]] = {"rounding": True}
    without = "model.rounding=false"

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return bool(model.rounding) and problem.resolution is not None

    def readings(self, readings: Readings, values: Values) -> Readings:
        assert self.problem.resolution is not None
        step = self.problem.resolution
        step = step if readings.gain is None else step / readings.gain
        return replace(readings, noise=(readings.noise**2 + step**2 / 12).sqrt())
