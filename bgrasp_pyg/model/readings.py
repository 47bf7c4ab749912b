"""From states to readings: the observation operator, the baseline and the noise."""

import torch
from torch import Tensor

from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.problem import Problem


def expected_readings(problem: Problem, parameters: Parameters, states: Tensor) -> Tensor:
    operator = problem.observation_operator
    readings = states if operator is None else states @ operator.T
    return readings if parameters.baseline is None else readings + parameters.baseline


def noise_levels(problem: Problem, parameters: Parameters) -> Tensor:
    """Each channel's noise sd. Levels given with the data set the ratios between channels."""
    given = problem.noise_std
    if problem.noise_cov is not None:
        given = problem.noise_cov.diagonal().sqrt()
    relative = problem.y.new_ones(problem.y.size(1)) if given is None else given / given.mean()
    if parameters.noise_factor is not None:
        relative = relative * parameters.noise_factor
    return parameters.scalars["noise_std"] * relative


def noise_correlation(problem: Problem) -> Tensor | None:
    if problem.noise_cov is None:
        return None
    levels = problem.noise_cov.diagonal().sqrt()
    return problem.noise_cov / torch.outer(levels, levels)


def noise_covariance(problem: Problem, parameters: Parameters) -> Tensor:
    levels, correlation = noise_levels(problem, parameters), noise_correlation(problem)
    if correlation is None:
        return torch.diag(levels**2)
    return correlation * torch.outer(levels, levels)


def measurement_noise(problem: Problem, parameters: Parameters, normal: Tensor) -> Tensor:
    """Noise for each row of the standard normal ``normal [rows, channels]``."""
    if (correlation := noise_correlation(problem)) is not None:
        normal = normal @ torch.linalg.cholesky(correlation).T
    return normal * noise_levels(problem, parameters)


def is_isotropic(problem: Problem, model: Model) -> bool:
    """Whether every node is read directly, with one noise level."""
    levels = problem.noise_std
    return (
        problem.observation_operator is None
        and problem.noise_cov is None
        and not model.noise_per_node
        and (levels is None or bool((levels == levels[0]).all()))
    )
