"""The collapsed likelihood by Kalman filter: any gaps, noise covariance or observation operator."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.likelihood.base import LOG_TWO_PI, Likelihood
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.kalman_kernels import CompiledFilter, filter_arrays, smooth
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.readings import is_isotropic, measurement_noise, noise_covariance

# Past these, sampling the missing cells mixes too slowly to beat the filter.
_MOST_GAPS_TO_SAMPLE = 0.25
_LONGEST_GAP_TO_SAMPLE = 12
_DRAWS_FOR_GAP_GUESS = 40


class StateSpace(NamedTuple):
    """``F_t = decay[k] F_(t-1) + mean_t + N(0, variance[k])`` with ``k = step_index[t]``, and
    ``y_t = operator F_t + N(0, noise)``. The last k starts a series, and its decay is zero."""

    decay: Tensor
    variance: Tensor
    mean: Tensor
    noise: Tensor
    y: Tensor
    operator: Tensor
    step_index: Tensor


class Kalman(Collapsed):
    """Costs N^3 per row, but next to nothing while the covariance is in its steady state."""

    solver = "kalman"
    compiled = True
    """Whether to use numba on the CPU. Other devices always run `filter_in_torch`."""

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        system = self._state_space(parameters)
        if self.compiled and system.y.is_cpu:
            return CompiledFilter.apply(*system)
        return filter_in_torch(system)

    def row_log_likelihoods(self, position: Tensor) -> np.ndarray:
        """The log density of each row given those before it."""
        return filter_arrays(*self._state_space(self.layout.unpack(position)))[0]

    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        """Draws by correcting a draw from the prior with the smoother of its own readings."""
        parameters = self.layout.unpack(position)
        system = self._state_space(parameters)
        if rng is not None:
            values, vectors = torch.linalg.eigh(system.variance)
            roots = vectors * values.clamp_min(0).sqrt()[:, None]
            normal = torch.from_numpy(rng.standard_normal(tuple(system.mean.shape))).to(position)
            kicks = (roots[system.step_index] @ normal[..., None])[..., 0]
            normal = torch.from_numpy(rng.standard_normal(tuple(system.y.shape))).to(position)
            noise = measurement_noise(self.problem, parameters, normal)
            system = system._replace(mean=system.mean + kicks, y=system.y - noise)
        return torch.from_numpy(smooth(*system)).to(position)

    def for_sampling(self, position: Tensor) -> tuple[Likelihood, Tensor]:
        """Scattered gaps are far cheaper to sample as unknowns of the spectral likelihood."""
        gaps = self.problem.gaps
        if (
            not is_isotropic(self.problem, self.layout.model)
            or gaps.double().mean() > _MOST_GAPS_TO_SAMPLE
            or _longest_run(gaps.cpu().numpy()) > _LONGEST_GAP_TO_SAMPLE
        ):
            return self, position
        parameters, rng = self.layout.unpack(position), np.random.default_rng(0)
        mean = self.states(position)
        draws = (self.states(position, rng) for _ in range(_DRAWS_FOR_GAP_GUESS))
        spread = torch.stack([(draw - mean) ** 2 for draw in draws]).mean(0)
        sd = (spread + parameters.scalars["noise_std"] ** 2).sqrt()
        if parameters.baseline is not None:
            mean = mean + parameters.baseline
        imputing = Spectral(self.problem, self.layout, self.reference, gap_guess=(mean, sd))
        return imputing, torch.cat([position, position.new_zeros(imputing.dim - self.dim)])

    def _state_space(self, parameters: Parameters) -> StateSpace:
        problem, timeline = self.problem, self.problem.timeline
        process = self.layout.process(parameters)
        slope, offsets = self.linear_reaction(process)
        process.check_stable(max(timeline.steps), slope)

        matrices = partial(process.step_matrices, timeline.steps, slope)
        identity, first = process.identity, problem.initial_state
        first_variance = self.layout.first_sd**2 if first is None else 0.0
        if first is None:
            first = self.layout.first_mean.expand(len(timeline.starts), -1)
        mean = identity.new_zeros(len(timeline), len(identity)).index_copy(
            0, timeline.starts, first
        )
        if offsets is not None:
            mean = mean + timeline.multiply(matrices("gain"), offsets.expand_as(mean))
        operator = problem.observation_operator
        return StateSpace(
            torch.cat([matrices("decay"), 0 * identity[None]]),
            torch.cat([matrices("variance"), first_variance * identity[None]]),
            mean,
            noise_covariance(problem, parameters),
            problem.y if parameters.baseline is None else problem.y - parameters.baseline,
            identity if operator is None else operator,
            timeline.index,
        )


def filter_in_torch(system: StateSpace) -> Tensor:
    """The textbook filter, differentiated by autograd."""
    state, covariance = torch.zeros_like(system.mean[0]), torch.zeros_like(system.decay[0])
    total = state.new_zeros(())
    for k, mean, reading in zip(system.step_index.tolist(), system.mean, system.y, strict=True):
        state = system.decay[k] @ state + mean
        covariance = system.decay[k] @ covariance @ system.decay[k].T + system.variance[k]
        seen = ~reading.isnan()
        if not seen.any():
            continue
        operator = system.operator[seen]
        cross = operator @ covariance
        factor = torch.linalg.cholesky(cross @ operator.T + system.noise[seen][:, seen])
        stacked = torch.cat([cross, (reading[seen] - operator @ state)[:, None]], dim=1)
        whitened = torch.linalg.solve_triangular(factor, stacked, upper=False)
        gain, error = whitened[:, :-1], whitened[:, -1]
        state, covariance = state + gain.T @ error, covariance - gain.T @ gain
        total = (
            total - (error @ error + len(error) * LOG_TWO_PI) / 2 - factor.diagonal().log().sum()
        )
    return total


def _longest_run(gaps: np.ndarray) -> int:
    counts = gaps.cumsum(0)
    return int((counts - np.maximum.accumulate(np.where(gaps, 0, counts))).max())
