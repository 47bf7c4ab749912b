"""Readings that are counts."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.blocks import Values
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.readings.poisson import Poisson


class Counts(Part):
    """`Poisson` readings. The signal is the log of the rate per head of ``population``."""

    name = "counts"
    example: ClassVar[dict[str, Any]] = {"readings": "counts"}
    without = "model.readings=gaussian"

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        self.require("gain" not in model.per_node, "per_node without gain, as counts have no unit")
        self.require(not (model.bursts or model.outliers), "bursts=false and outliers=false")
        self.require(problem.noise_cov is None, "independent noise, with no noise_cov")
        y, names = problem.y, problem.channel_names
        if (bad := (y < 0) | (y.nan_to_num() % 1 != 0)).any():
            row, channel = bad.nonzero()[0].tolist()
            raise DataError(
                f"Node {names[channel]!r} has the reading {y[row, channel]:g} at "
                f"{problem.time_label(row)}, but counts are whole and not negative; correct it, "
                "leave it blank, or set model.readings=gaussian."
            )
        population = y.new_ones(y.size(1)) if problem.population is None else problem.population
        if not (population > 0).all():
            channel = int((~(population > 0)).nonzero()[0])
            raise DataError(
                f"Node {names[channel]!r} has population {population[channel]:g}; it is the "
                "exposure of the counts, so give each node a positive one."
            )
        self.log_exposure = population.log()

    @classmethod
    def is_in(cls, problem: Problem, model: Model) -> bool:
        return model.readings == "counts"

    def as_signal(self, y: Tensor) -> Tensor:
        return torch.log(y + 0.5) - self.log_exposure

    def readings(self, readings: Readings, values: Values) -> Readings:
        mean = self.log_exposure if readings.mean is None else readings.mean + self.log_exposure
        return Poisson.like(replace(readings, mean=mean))
