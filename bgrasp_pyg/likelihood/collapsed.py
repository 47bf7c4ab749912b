"""Likelihoods with the states integrated out."""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np
from torch import Tensor

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import PolynomialReaction, Scalar
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.likelihood.base import Likelihood, Record
from bgrasp_pyg.likelihood.surrogate import linearize, log_importance_weight
from bgrasp_pyg.model.parameters import Layout
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem


class Collapsed(Likelihood):
    """Exact for a linear drift. Otherwise a linear surrogate, whose draws carry weights.

    Args:
        reference: ``[rows, N]``, the path about which a nonlinear reaction is linearized.
    """

    form = "collapsed"

    def __init__(self, problem: Problem, layout: Layout, reference: Tensor | None = None) -> None:
        super().__init__(problem, layout)
        if reference is None and not layout.model.has_linear_drift:
            reference = layout.first_mean.repeat(len(problem.y), 1)
        self.reference = reference
        self.slope_at: Tensor | None = None

    @abstractmethod
    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        """An exact draw of the states given the data, or without ``rng`` their mean."""

    @property
    def needs_weights(self) -> bool:
        return self.reference is not None

    @property
    def exponential_coordinate(self) -> tuple[int, float] | None:
        """The readings' variance splits between the noise and the rest, so they go with s^2."""
        prior = self.layout.priors.get("noise_std")
        if not isinstance(prior, LogNormal):
            return None
        return self.blocks["noise_std"].start, 2 * prior.sigma

    def linearized_about(self, reference: Tensor, slope_at: Tensor | None = None) -> Self:
        other = copy.copy(self)
        other.reference, other.slope_at = reference, slope_at
        return other

    def linear_reaction(self, process: Process) -> tuple[Scalar, Tensor | None]:
        """The slope, and the offsets: ``[rows, N]``, ``[1, N]`` if constant, or none."""
        if self.reference is not None:
            return linearize(process, self.reference, self.slope_at)
        reaction = process.reaction
        assert isinstance(reaction, PolynomialReaction)
        if isinstance(reaction.constant, float) and reaction.constant == 0:
            return reaction.slope, None
        return reaction.slope, reaction.constant * process.weights.new_ones(1, process.num_nodes)

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        states, parameters = self.states(position, rng), self.layout.unpack(position)
        stepper = Stepper(self.layout.process(parameters), self.problem.timeline)
        forcing = stepper.forcing(states)
        record = self._record(parameters, states, forcing)
        if self.reference is not None:
            weight = log_importance_weight(stepper, self.reference, states, forcing)
            record["log_weight"] = np.array(weight)
        return record
