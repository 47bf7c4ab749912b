"""The linearisation of a nonlinear reaction, and the importance weight that corrects it."""

import math
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.dynamics.timeline import lagged
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings

LOG_WEIGHT_TOLERANCE = 1e-4
_BATCH_ENTRIES = 2**22
Array = TypeVar("Array", Tensor, np.ndarray)


def linearize(
    process: Process, reference: Tensor, slope_at: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """``R(F) ~ offset_t + slope * F``, exact on the reference path.

    One slope keeps L's modes apart. It is the mean of R' over ``slope_at``, or else the path.
    """
    point = _where_reaction_acts(process, reference)
    slope = process.reaction.secant(reference if slope_at is None else slope_at).mean()
    return slope, process.reaction(point) - slope * point


def linearize_pointwise(process: Process, reference: Tensor) -> tuple[Tensor, Tensor]:
    """The same with a slope ``[rows, N]`` for each state."""
    point = _where_reaction_acts(process, reference)
    slopes = process.reaction.secant(point)
    return slopes, process.reaction(point) - slopes * point


def log_importance_weight(
    stepper: Stepper, reference: Tensor, states: Tensor, forcing: Tensor, pointwise: bool = False
) -> float:
    """``log p(F | x) - log p_surrogate(F | x)``, where ``forcing`` is F's true z."""
    process, timeline = stepper.process, stepper.timeline
    slope, offsets = (linearize_pointwise if pointwise else linearize)(process, reference)
    point = _where_reaction_acts(process, states)
    neglected = process.reaction(point) - slope * point - offsets
    shift = stepper.standardized(timeline.dt * neglected)
    weight = float((shift * (forcing + shift / 2)).sum())
    if process.scheme == "implicit":
        mean = slope.mean()
        excess = timeline.dt * (process.reaction.derivative(states) - mean)
        for dt, group in zip(timeline.steps, timeline.groups, strict=True):
            matrix = dt * process.operator + (1 - dt * mean) * process.identity
            weight += log_determinant_ratio(matrix, excess[group])
            if pointwise:
                weight -= log_determinant_ratio(matrix, dt * (slope - mean)[group])
    return weight


def log_determinant_ratio(matrix: Tensor, diagonals: Tensor) -> float:
    """The sum over rows d of ``log det(matrix - diag(d)) - log det(matrix)``."""
    if (series := log_determinant_series(torch.linalg.inv(matrix), diagonals)) is not None:
        return series
    total = -len(diagonals) * float(torch.linalg.slogdet(matrix).logabsdet)
    for batch in diagonals.split(max(_BATCH_ENTRIES // matrix.numel(), 1)):
        factors, failed = torch.linalg.cholesky_ex(matrix - torch.diag_embed(batch))
        if failed.any():
            # The path lies on the implicit step's other branch, which no forcing reaches.
            return -math.inf
        total += 2 * float(factors.diagonal(dim1=1, dim2=2).log().sum())
    return total


def log_determinant_series(inverse: Array, diagonals: Array) -> float | None:
    """Two terms of `log_determinant_ratio`'s series, if the remainder is provably negligible."""
    first = float((diagonals @ inverse.diagonal()).sum())
    second = float(((diagonals @ (inverse * inverse)) * diagonals).sum())
    radius = float(abs(diagonals).max() * abs(inverse).sum(0).max())
    if radius < 0.5 and second * radius / (3 * (1 - radius)) < LOG_WEIGHT_TOLERANCE:
        return -first - second / 2
    return None


def _where_reaction_acts(process: Process, path: Tensor) -> Tensor:
    return path if process.scheme == "implicit" else lagged(path)


def latest_readings(problem: Problem, layout: Layout, readings: Readings) -> Tensor:
    """A path to linearize about in which no row depends on its own reading or a later one."""
    path = layout.first_mean.repeat(len(problem.y), 1)
    if problem.observation_operator is not None:
        return path
    y = readings.normalized(problem.y)
    for row in range(len(path)):
        path[row] = torch.where(y[row].isnan(), path[max(row - 1, 0)], y[row])
    if layout.model.effective_scheme != "implicit":
        return path  # These schemes take the reaction at the row before.
    return torch.cat([path[:1], path[:-1]])
