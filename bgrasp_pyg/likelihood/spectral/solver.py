"""The collapsed likelihood in L's eigenbasis.

Each mode is a scalar autoregression plus noise. Its residuals r_t = y_t - a y_(t-1) - b c_t have
a tridiagonal covariance C, with q + s^2 (1 + a^2) on the diagonal and -a s^2 beside it. So

    log p(y) = -sum over the modes of (r' C^-1 r + log det C + rows log 2 pi) / 2

The torch form solves C by cyclic reduction (Hockney 1965). Arrays are ``[rows, N]``.
"""

from functools import cache, cached_property, partial

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import FLOPS
from bgrasp_pyg.dynamics.timeline import lagged
from bgrasp_pyg.likelihood.base import Record
from bgrasp_pyg.likelihood.isotropic import Isotropic
from bgrasp_pyg.likelihood.spectral.cpu import NumpySpectral
from bgrasp_pyg.likelihood.spectral.paths import draw_record, draw_states
from bgrasp_pyg.linalg.tridiagonal import cyclic_reduction
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.statespace.update import gaussian_log_density

_REACTION_SCALARS = {"beta", "psi", "gamma"}


class Spectral(Isotropic):
    """One ``eigh`` per evaluation. On the CPU, gradients come from `NumpySpectral`."""

    solver = "spectral"
    parts, seams = frozenset({"baseline"}), frozenset({"log_prior"})
    scores_rows = True

    @classmethod
    def memory_needed(cls, problem: Problem, layout: Layout) -> float:
        rows, size = len(problem.y), problem.graph.num_nodes
        return 8.0 * ((10 + 4 * len(problem.timeline.steps)) * size**2 + 20 * rows * size)

    @property
    def nominal_seconds(self) -> float:
        rows, size = len(self.problem.y), self.problem.graph.num_nodes
        return 1e-4 + (30 * size**3 + 8 * rows * size**2) / FLOPS

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        problem, timeline = self.problem, self.problem.timeline
        process = self.layout.process(parameters)
        slope, offsets = self.linear_reaction(process)
        process.check_stable(max(timeline.steps), slope)
        spectrum, y = process.spectrum, self.whole_grid(self.readings(parameters), extra)
        noise = parameters.scalars["noise_std"] ** 2 * self.is_noisy
        is_known = problem.initial_state is not None
        first_variance = 1.0 if is_known else self.layout.first_sd**2

        matrices = cache(partial(process.step_matrices, timeline.steps, slope))

        def by_step(part: str, rows: Tensor) -> Tensor:
            return timeline.multiply(matrices(part), rows)

        residual = y - by_step("decay", lagged(y))
        if offsets is not None:
            residual = residual - by_step("gain", offsets.expand_as(y))
        first = y[timeline.starts]
        first = torch.zeros_like(first) if is_known else first - self.layout.first_mean
        residual = residual.index_copy(0, timeline.starts, first)

        step = process.linear_step(
            spectrum.tracked_values(), y.new_tensor(timeline.steps)[:, None], slope
        )
        decay = torch.cat([step.decay, torch.zeros_like(y[:1])])[timeline.index]
        variance = torch.cat([step.variance, first_variance * torch.ones_like(y[:1])])[
            timeline.index
        ]
        dual, log_determinant = cyclic_reduction(
            variance + noise + decay**2 * lagged(noise),
            -decay * lagged(noise),
            residual.detach() @ spectrum.vectors,
        )

        # -r' C^-1 r / 2 is the minimum over m of m' C m / 2 - m' r. With m held at the minimum,
        # the gradient passes through functions of L only, and never through its eigenvectors.
        dual = dual.detach() @ spectrum.vectors.T
        misfit = dual - by_step("decay", dual).roll(-1, 0)
        energy = (dual * by_step("variance", dual)).sum() + (noise * misfit**2).sum()
        energy = energy + first_variance * dual[timeline.starts].square().sum()
        squares = 2 * (dual * residual).sum() - energy
        return gaussian_log_density(squares, log_determinant, self.is_noisy.sum() * y.size(1))

    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        states = draw_states(self._on_cpu(position), position.cpu().numpy(), rng)
        return torch.from_numpy(states).to(position)

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        if not position.is_cpu:
            return super().record(position, rng)
        return draw_record(self._on_cpu(position), position.numpy(), rng)

    def one_step_scores(self, position: Tensor) -> tuple[np.ndarray, None]:
        return self._on_cpu(position).row_log_likelihoods(position.cpu().numpy()), None

    @cached_property
    def numpy_form(self) -> NumpySpectral | None:
        if not _REACTION_SCALARS.isdisjoint(self.layout.priors):
            return None
        return self._with_reaction_at(self.problem.y.new_zeros(self.layout.dim))

    def _on_cpu(self, position: Tensor) -> NumpySpectral:
        return self.numpy_form or self._with_reaction_at(position)

    def _with_reaction_at(self, position: Tensor) -> NumpySpectral:
        return NumpySpectral(self, self.layout.process(self.layout.unpack(position)))
