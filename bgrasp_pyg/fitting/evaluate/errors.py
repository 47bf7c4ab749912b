"""A fit's one-step errors, and from them each edge's ``link``."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from bgrasp_pyg._internal.sizes import DENSE_STEPS_UP_TO
from bgrasp_pyg.dynamics.paths import make_stepper
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.dynamics.timeline import lagged
from bgrasp_pyg.likelihood.base import Likelihood
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.completed import Completed
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.likelihood.segmented import Segmented
from bgrasp_pyg.model.problem import Problem

_MOST_NODES_TO_INVERT = 4000
_FALSE_LINKS = 0.05


class Errors(NamedTuple):
    """``values [rows, channels]`` are NaN where there is none. Under the model they are white
    from ``first_lag`` on, and have any ``correlation``, among the channels that are read."""

    values: np.ndarray
    first_lag: int
    correlation: Tensor | None = None


def completed(density: Likelihood, position: Tensor) -> tuple[Problem, Tensor]:
    """The readings with the values that the fit has for any gaps, and the parameters alone."""
    if isinstance(density, Completed):
        position, density = density.whole(position), density.joint
    problem, size = density.problem, density.num_parameters
    if isinstance(density, Collapsed) and density.dim > size:
        y = density.filled(position[size:]).masked_fill(~density.has_value, torch.nan)
        problem = problem.with_readings(y)
    return problem, position[:size]


def one_step_errors(density: Likelihood, position: Tensor) -> Errors | None:
    """From the filter if there is one. Otherwise they are what a step leaves of the readings
    themselves, which share their noise with the next."""
    (problem, position), layout = completed(density, position), density.layout
    if problem.is_stationary or layout.model.clamp:
        return None
    is_small = problem.graph.num_nodes <= DENSE_STEPS_UP_TO
    if isinstance(density, Collapsed) and (is_small or density.solver == "general"):
        own = (
            density
            if isinstance(density, Segmented)
            else General(problem, layout, density.reference)
        )
        errors, correlation = own.one_step_errors(position)
        return Errors(errors.numpy(), 1, correlation)
    if problem.observation_operator is not None:
        return None
    parameters, timeline = layout.unpack(position), problem.timeline
    y = density.readings(parameters).as_gaussian(problem.y)[0]
    stepper, states = make_stepper(layout.process(parameters), timeline), y.nan_to_num()
    if isinstance(stepper, Stepper):
        errors = stepper.implicit_side(states) - stepper.explicit_side(states)
    else:
        errors = states.clone()
        for dt, rows in zip(timeline.steps, timeline.groups, strict=True):
            errors[rows] -= stepper.carried(lagged(states)[rows], dt)
    errors = errors / timeline.dt.sqrt() + 0 * (y + lagged(y))
    return Errors(errors.index_fill(0, timeline.starts, torch.nan).numpy(), 2)


def links(problem: Problem, errors: Errors) -> tuple[np.ndarray, float] | None:
    """The partial correlation of the errors at each edge's ends, and the least that is no chance.

    The errors' own correlation is noisy, and the model's has the model's faults, so their mean is
    taken. With none from the model, it is shrunk toward zero as if by one more row for each node.
    """
    is_read, size = ~np.isnan(errors.values).all(0), problem.graph.num_nodes
    if problem.observation_operator is not None or not 1 < is_read.sum() <= _MOST_NODES_TO_INVERT:
        return None
    values = errors.values[:, is_read]
    values, rows = np.nan_to_num(values - np.nanmean(values, 0)), (~np.isnan(values)).sum(0).mean()
    values = values / np.linalg.norm(values, axis=0).clip(1e-300)
    own = errors.correlation
    target = np.eye(is_read.sum()) * size / rows
    if own is not None and len(own) == is_read.sum():
        target = own.numpy()
    precision = np.linalg.inv(values.T @ values + target)
    sd, partial = np.sqrt(precision.diagonal()), np.full((size, size), np.nan)
    partial[np.ix_(is_read, is_read)] = -precision / np.outer(sd, sd)
    return partial[tuple(problem.graph.edges.numpy())], _threshold(problem, rows)


def delayed_links(density: Likelihood, position: Tensor) -> tuple[np.ndarray, float]:
    """The same for delayed edges, whose ends' errors at one time say nothing of them.

    It is the partial correlation r of what an edge carries with its target's errors. Cutting the
    edge loses ``-rows log(1 - r^2) / 2`` of the log likelihood, which gives r.
    """
    parameters, gaps = density.layout.unpack(position), position[density.num_parameters :]
    rows, losses = len(density.problem.y), []
    with torch.no_grad():
        whole = float(density.log_likelihood(parameters, gaps))
        for is_cut in torch.eye(len(parameters.weights), dtype=torch.bool):
            cut = replace(parameters, weights=parameters.weights * ~is_cut)
            losses.append(whole - float(density.log_likelihood(cut, gaps)))
    return np.sqrt(-np.expm1(-2 * np.clip(losses, 0, None) / rows)), _threshold(
        density.problem, rows
    )


def _threshold(problem: Problem, rows: float) -> float:
    return float(ndtri(1 - _FALSE_LINKS / problem.graph.num_edges) / np.sqrt(rows))
