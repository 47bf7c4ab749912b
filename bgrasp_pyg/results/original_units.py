"""From the model's readings back to the units that they came in."""

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.units import ACROSS_TIME, undone

# Gauss and Hermite's rule for a mean under the standard normal.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


def original_readings(problem: Problem) -> Tensor:
    """``[rows, channels]``. A cell that was blanked after its transform is blank here too."""
    if problem.units is None:
        return problem.shown_y
    if "difference" in problem.units.steps:
        return problem.units.original
    return problem.units.original.masked_fill(problem.shown_y.isnan(), torch.nan)


def undo_paths(
    problem: Problem, paths: Tensor, last: Tensor | int, guesses: Tensor | None = None
) -> Tensor:
    """For ``paths [..., steps, channels]`` that go on from the rows ``last [...]``.

    After a difference, a path goes on from the level in its last row. Where that was not read, it
    is the latest known level plus the changes since, which ``guesses [..., rows, channels]``
    estimate. A ``last`` of -1 stands for the level before the first row.
    """
    guesses = torch.zeros_like(problem.y) if guesses is None else guesses
    for step, before, after in _backward(problem):
        guesses = torch.where(after.isnan(), guesses, after)
        if step == "difference":
            sums = guesses.nan_to_num().cumsum(-2)
            guesses = sums + _filled_forward(before - sums)
            first = guesses[..., :1, :] - sums[..., :1, :]
            paths = paths.cumsum(-2) + torch.cat([guesses, first], dim=-2)[..., last, :].unsqueeze(
                -2
            )
        elif step == "cumsum":
            first = after[:1] - before[:1]
            earlier = torch.cat([guesses, first.expand_as(guesses[..., :1, :])], dim=-2)
            paths = paths.diff(
                dim=-2, prepend=earlier[..., last, :].unsqueeze(-2).expand_as(paths[..., :1, :])
            )
            guesses = guesses.diff(dim=-2, prepend=earlier[..., -1:, :])
        else:
            paths, guesses = (undone(step, v, problem.population) for v in (paths, guesses))
    return paths


def undo_gaps(
    problem: Problem, mean: Tensor, sd: Tensor, scores: list[float]
) -> tuple[Tensor, list[Tensor]]:
    """The means of normal cells ``[rows, channels]``, and their quantiles at ``scores``."""
    weights = torch.from_numpy(_WEIGHTS / _WEIGHTS.sum())
    points = mean.new_tensor([*_NODES, *scores])[:, None, None]
    values = mean + sd * points
    for step, before, _ in _backward(problem):
        if step in ACROSS_TIME:
            mean = torch.tensordot(weights, values[: len(weights)], 1)
            variance = torch.tensordot(weights, (values[: len(weights)] - mean) ** 2, 1)
            mean, variance = _levels(problem, before, mean, variance)
            values = mean + variance.sqrt() * points
        else:
            values = undone(step, values, problem.population)
    return torch.tensordot(weights, values[: len(weights)], 1), list(values[len(weights) :])


def _backward(problem: Problem) -> list[tuple[str, Tensor, Tensor]]:
    """The steps from the last to the first, each with the readings before and after it."""
    if problem.units is None:
        return []
    stages = problem.units.stages(problem.series, problem.population)
    stages[-1] = problem.shown_y
    return list(zip(problem.units.steps, stages, stages[1:], strict=False))[::-1]


def _filled_forward(values: Tensor) -> Tensor:
    rows = torch.arange(values.size(-2))[:, None] * ~values.isnan()
    return values.gather(-2, rows.cummax(-2).values)


def _levels(
    problem: Problem, known: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The gaps of ``known`` from the distribution of its changes: a random walk that
    is tied to the levels on either side. A series that was summed has no gaps."""
    means, variances = [], []
    for rows in torch.arange(len(known)).tensor_split(problem.timeline.starts[1:].tolist()):
        path, clock = mean[rows].cumsum(0), (variance[rows] + 1e-300).cumsum(0)
        sides = []
        for flip in ((), (0,)):
            offsets, when = (
                (values + 0 * known[rows]).flip(flip) for values in (known[rows] - path, clock)
            )
            distance = (clock - _filled_forward(when).flip(flip)).abs().clamp_min(1e-300)
            sides.append((_filled_forward(offsets).flip(flip), (1 / distance).nan_to_num(0.0)))
        precision = sides[0][1] + sides[1][1]
        offset = sum((offset * (weight / precision)).nan_to_num() for offset, weight in sides)
        means.append((path + offset).masked_fill(precision == 0, torch.nan))
        variances.append(1 / precision)
    return torch.cat(means), torch.cat(variances)
