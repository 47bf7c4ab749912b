"""The paper's posterior over the weights and the forcing together.

    log p(x, z, y) = -|x|^2 / 2 - |z|^2 / 2 + log p(y | F(x, z))

The path F ``[rows, N]`` follows from the standard normal forcing z by `Stepper`.
"""

import copy
import dataclasses
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.geometry import Geometry
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.likelihood.base import FindMode, Likelihood, Record
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.latent.cpu import NumpyLatent
from bgrasp_pyg.likelihood.latent.guided import GuidedProposal
from bgrasp_pyg.likelihood.misfit import Misfit
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import PER_NODE
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem

# Jointly with z these have no useful mode: z can fit every reading, which sends the noise to 0.
_VARIANCE_WORDS = ("noise", "forcing", "gain", "driver", "loadings", "local", "nearness")


class Latent(Likelihood):
    """Valid for every model, clamped and strongly nonlinear ones included.

    Args:
        guide: The coordinates of the forcing; by default those for the prior's centre.
        compiled: As in `Stepper`. Left open, the paper's models also skip autograd.
    """

    form, solver = "latent", "dense"
    seams = frozenset({"log_prior", "mean"})
    parts = frozenset(
        {"noise_per_node", *PER_NODE, "drivers", "local_forcing", "counts", "directed", "reaction"}
    )

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        guide: GuidedProposal | None = None,
        compiled: bool | None = None,
    ) -> None:
        super().__init__(problem, layout)
        centre = layout.unpack(problem.y.new_zeros(layout.dim))
        self.guide = guide or GuidedProposal.of(problem, layout, centre)
        self.keep = 1 - self.guide.gain
        self.misfit, self.compiled = Misfit(problem, layout.structure.correlation), compiled
        self.random_rows = torch.from_numpy(np.flatnonzero(problem.columns >= 0)).to(
            problem.y.device
        )
        self._add_block("forcing", len(self.random_rows) * problem.graph.num_nodes)

    @classmethod
    def obstacle(cls, problem: Problem, layout: Layout) -> str | None:
        if problem.is_stationary:
            return "it fits series, not stationary snapshots"
        return super().obstacle(problem, layout)

    @property
    def loops_over_time(self) -> bool:
        return True

    @property
    def geometry(self) -> Geometry:
        """No change of coordinates, as the joint mode's curvature says little about them."""
        return Geometry()

    def prepared(self, find_mode: FindMode) -> tuple[Likelihood, Tensor, list[str]]:
        """Steers and starts from the mode of the linear, unclamped surrogate."""
        problem, layout, start = self.problem, self.layout, self.start()
        if layout.blocks.keys() <= {"x"}:
            return self, start, []
        unclamped = copy.copy(layout)
        unclamped.model = dataclasses.replace(layout.model, clamp=None)
        kind = General if problem.gaps.any() or Spectral.obstacle(problem, unclamped) else Spectral
        if not kind.obstacle(problem, unclamped):
            with suppress(NumericalError):  # The prior's centre then has to do.
                surrogate = kind(problem, unclamped)
                start[: layout.dim] = find_mode(surrogate.relinearized(surrogate.start()))
        first = ("noise_std", *layout.blocks)
        held = [
            n for n in dict.fromkeys(first) if n in layout.blocks and n.startswith(_VARIANCE_WORDS)
        ]
        return (
            Latent(problem, layout, GuidedProposal.of(problem, layout, layout.unpack(start))),
            start,
            held,
        )

    def _with_series(self, rows: np.ndarray) -> tuple[Likelihood, Tensor]:
        guide = GuidedProposal(*(values[rows] for values in vars(self.guide).values()))
        is_own = torch.from_numpy(rows).to(self.keep.device)[self.random_rows]
        other = Latent(self.problem.with_series(rows), self.layout, guide, self.compiled)
        return other, is_own.repeat_interleave(self.problem.graph.num_nodes)

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        states, forcing = self._path(parameters, extra)
        forcing = forcing.flatten()
        return self.misfit.log_prob(self.readings(parameters), states) - forcing.dot(forcing) / 2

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
