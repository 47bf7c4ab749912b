"""The likelihood of stationary snapshots."""

from functools import cached_property

import numpy as np
from torch import Tensor

from bgrasp_pyg.dynamics.stationary import stationary_state
from bgrasp_pyg.likelihood.base import Likelihood, Record
from bgrasp_pyg.likelihood.misfit import Misfit
from bgrasp_pyg.likelihood.stationary_numpy import NumpyStationary
from bgrasp_pyg.model.parameters import Layout, Parameters
from bgrasp_pyg.model.problem import Problem


class Stationary(Likelihood):
    form, solver = "stationary", "dense"

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self.misfit = Misfit(problem)

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        return self.misfit.log_prob(parameters, self._states(parameters))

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
