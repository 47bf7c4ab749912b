"""The likelihood of stationary snapshots: each row of F solves ``K F = beta R(F) + source``."""

import dataclasses
from functools import cached_property

import numpy as np
from torch import Tensor

from bgrasp_pyg._internal.geometry import Geometry
from bgrasp_pyg.dynamics.stationary import stationary_state
from bgrasp_pyg.likelihood.base import Likelihood, Record
from bgrasp_pyg.likelihood.misfit import Misfit
from bgrasp_pyg.likelihood.stationary.cpu import NumpyStationary
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem


class Stationary(Likelihood):
    form, solver = "stationary", "dense"
    seams = frozenset({"log_prior", "mean"})
    parts = frozenset({"noise_per_node", "noise", "gain", "decay", "counts", "reaction"})

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self.misfit = Misfit(problem, layout.structure.correlation)

    @classmethod
    def obstacle(cls, problem: Problem, layout: Layout) -> str | None:
        if not problem.is_stationary:
            return "it needs a source for each snapshot"
        if layout.model.clamp:
            return "clamp applies to time steps, and snapshots have none; remove it"
        return super().obstacle(problem, layout)

    @classmethod
    def memory_needed(cls, problem: Problem, layout: Layout) -> float:
        return 8.0 * (10 + 3 * len(problem.y)) * problem.graph.num_nodes**2

    @property
    def geometry(self) -> Geometry:
        """A steady state saturates in the weights, so they are best left as logarithms."""
        return dataclasses.replace(self.layout.geometry(), exponential=())

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        return self.misfit.log_prob(self.readings(parameters), self._states(parameters))

    @cached_property
    def numpy_form(self) -> NumpyStationary | None:
        is_covered = NumpyStationary.covers(self.problem, self.layout)
        return NumpyStationary(self.problem, self.layout) if is_covered else None

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        parameters = self.layout.unpack(position)
        return self._record(parameters, self._states(parameters))

    def _states(self, parameters: Parameters) -> Tensor:
        assert self.problem.source is not None
        return stationary_state(self.layout.process(parameters), self.problem.source)
