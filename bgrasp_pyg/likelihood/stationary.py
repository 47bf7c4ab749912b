"""The likelihood of stationary snapshots."""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.stationary import stationary_state
from bgrasp_pyg.likelihood.base import Likelihood, Record
from bgrasp_pyg.likelihood.misfit import Misfit
from bgrasp_pyg.likelihood.stationary_numpy import NumpyStationary
from bgrasp_pyg.model.parameters import Layout, Parameters
from bgrasp_pyg.model.problem import Problem


class Stationary(Likelihood):
    form, solver = "stationary", "dense"
    _numpy: NumpyStationary | None = None

    def __init__(self, problem: Problem, layout: Layout) -> None:
        super().__init__(problem, layout)
        self.misfit = Misfit(problem)

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        return self.misfit.log_prob(parameters, self._states(parameters))

    def _value_and_grad(self, position: Tensor) -> tuple[float, Tensor]:
        if not (position.is_cpu and NumpyStationary.covers(self.problem, self.layout)):
            return super()._value_and_grad(position)
        self._numpy = self._numpy or NumpyStationary(self.problem, self.layout)
        value, gradient = self._numpy.value_and_grad(position.numpy())
        return value, torch.from_numpy(gradient)

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        parameters = self.layout.unpack(position)
        return self._record(parameters, self._states(parameters))

    def _states(self, parameters: Parameters) -> Tensor:
        assert self.problem.source is not None
        return stationary_state(self.layout.process(parameters), self.problem.source)
