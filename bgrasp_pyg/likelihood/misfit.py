"""The density of the readings, given the states."""

import torch
from torch import Tensor

from bgrasp_pyg._internal.movable import Movable
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings


class Misfit(Movable):
    def __init__(self, problem: Problem, correlation: Tensor | None) -> None:
        seen = ~problem.y.isnan()
        self.y, self.seen = problem.y.nan_to_num(), seen.double()
        # Correlated noise is whitened once for each pattern of missing channels.
        self.whiteners: list[tuple[Tensor, Tensor, Tensor]] = []
        if correlation is not None:
            patterns, label = seen.unique(dim=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                rows, channels = (label == number).nonzero()[:, 0], pattern.nonzero()[:, 0]
                factor = torch.linalg.cholesky(correlation[channels][:, channels])
                self.whiteners.append((rows, channels, torch.linalg.inv(factor).T))

    def log_prob(self, readings: Readings, states: Tensor) -> Tensor:
        read = readings.read(states)
        total = (readings.log_prob(self.y, read, readings.noise**2) * self.seen).sum()
        for rows, channels, whitener in self.whiteners:
            # From independent errors z to correlated ones: |z|^2 becomes |z W|^2.
            errors = ((readings.normalized(self.y) - read) / readings.noise)[rows][:, channels]
            excess = (errors @ whitener).square().sum() - errors.square().sum()
            total = total - excess / 2 + len(rows) * whitener.diagonal().log().sum()
        return total
