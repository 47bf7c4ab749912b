"""The paper's posterior over the weights and the forcing together."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.likelihood.base import Likelihood, Record
from bgrasp_pyg.likelihood.guide import Guide
from bgrasp_pyg.likelihood.latent_numpy import NumpyLatent
from bgrasp_pyg.likelihood.misfit import Misfit
from bgrasp_pyg.model.parameters import Layout, Parameters
from bgrasp_pyg.model.problem import Problem


class Latent(Likelihood):
    """Valid for every model, clamped and strongly nonlinear ones included.

    Args:
        guide: The coordinates of the forcing; by default `Guide.of` at the prior's centre.
        compiled: As in `Stepper`. Left open, the paper's models also skip autograd.
    """

    form, solver = "latent", "dense"

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        guide: Guide | None = None,
        compiled: bool | None = None,
    ) -> None:
        super().__init__(problem, layout)
        centre = layout.unpack(problem.y.new_zeros(layout.dim))
        self.guide = guide or Guide.of(problem, layout, centre)
        self.keep = 1 - self.guide.gain
        self.misfit, self.compiled = Misfit(problem), compiled
        self.random_rows = torch.from_numpy(np.flatnonzero(problem.columns >= 0)).to(
            problem.y.device
        )
        self._add_block("forcing", len(self.random_rows) * problem.graph.num_nodes)

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        states, forcing = self._path(parameters, extra)
        forcing = forcing.flatten()
        return self.misfit.log_prob(parameters, states) - forcing.dot(forcing) / 2

    @cached_property
    def numpy_form(self) -> NumpyLatent | None:
        is_covered = self.compiled is None and NumpyLatent.covers(self.problem, self.layout)
        return NumpyLatent(self.problem, self.layout, self.guide) if is_covered else None

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        parameters = self.layout.unpack(position)
        states, forcing = self._path(parameters, position[self.num_parameters :])
        return self._record(
            parameters, states, forcing.index_fill(0, self.problem.timeline.starts, 0)
        )

    def _path(self, parameters: Parameters, extra: Tensor) -> tuple[Tensor, Tensor]:
        """The states and z. An unknown first state's z is its distance from the prior's mean."""
        problem, guide, starts = self.problem, self.guide, self.problem.timeline.starts
        stepper = Stepper(self.layout.process(parameters), problem.timeline, self.compiled)
        free = extra.view(len(self.random_rows), -1)
        free = torch.zeros_like(self.keep).index_copy_(0, self.random_rows, free) * guide.spread

        first = problem.initial_state
        if first is None:
            mean, sd = self.layout.first_mean, self.layout.first_sd
            first = mean + guide.gain[starts] * (guide.target[starts] - mean) + sd * free[starts]
        aim = stepper.implicit_side(guide.target)
        inputs = torch.addcmul(stepper.kicks(free), guide.gain, aim).index_copy_(0, starts, first)
        states = stepper.run_blended(inputs, self.keep)

        forcing = free + stepper.standardized(guide.gain * (aim - stepper.explicit_side(states)))
        if problem.initial_state is None:
            forcing = forcing.index_copy(0, starts, (first - mean) / sd)
        return states, forcing
