"""The Gaussian density of the readings, given the states."""

import torch
from torch import Tensor

from bgrasp_pyg.likelihood.base import LOG_TWO_PI
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import expected_readings, noise_correlation, noise_levels
from bgrasp_pyg.movable import Movable


class Misfit(Movable):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        seen = ~problem.y.isnan()
        self.y, self.seen, self.counts = problem.y.nan_to_num(), seen.double(), seen.sum(0).double()
        self.constant = -LOG_TWO_PI * float(seen.sum()) / 2
        # Correlated noise is whitened once for each pattern of missing channels.
        self.whiteners: list[tuple[Tensor, Tensor, Tensor]] = []
        if (correlation := noise_correlation(problem)) is not None:
            patterns, label = seen.unique(dim=0, return_inverse=True)
            for number, pattern in enumerate(patterns):
                rows = (label == number).nonzero()[:, 0]
                factor = torch.linalg.cholesky(correlation[pattern][:, pattern])
                self.constant -= len(rows) * float(factor.diagonal().log().sum())
                self.whiteners.append((rows, pattern, torch.linalg.inv(factor).T))

    def log_prob(self, parameters: Parameters, states: Tensor) -> Tensor:
        levels = noise_levels(self.problem, parameters)
        errors = (self.y - expected_readings(self.problem, parameters, states)) * (
            self.seen / levels
        )
        if self.whiteners:
            parts = [errors[rows][:, pattern] @ matrix for rows, pattern, matrix in self.whiteners]
            errors = torch.cat([part.flatten() for part in parts])
        errors = errors.flatten()
        return self.constant - self.counts.dot(levels.log()) - errors.dot(errors) / 2
