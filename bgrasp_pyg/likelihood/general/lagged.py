"""The general solver's gradient from `LaggedSums`, which costs nothing per row."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.replay import ValueAndGrad
from bgrasp_pyg.likelihood.collapsed import Collapsed
from bgrasp_pyg.likelihood.compiled.replayed import value_and_grad_of
from bgrasp_pyg.model.parts import BUILT_IN
from bgrasp_pyg.model.parts.regression import LinearMean
from bgrasp_pyg.model.problem import When
from bgrasp_pyg.statespace.innovations import Innovations
from bgrasp_pyg.statespace.lagged import LaggedSums, SlowFilterError


@dataclass
class ByLags:
    """Where the filter is too slow for the sums, the rows give the same value."""

    lagged: ValueAndGrad
    solver: Collapsed

    @cached_property
    def by_rows(self) -> ValueAndGrad:
        return value_and_grad_of(self.solver.log_prob, self.solver.dim)

    def value_and_grad(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return self.lagged(position)
        except SlowFilterError:
            return self.by_rows(position)


def by_lags(solver: Collapsed) -> ByLags | None:
    """It supports long, complete, even series with Gaussian readings, no reaction, an unknown first
    state, and the built-in parts but for levels, slow drivers and covariates that differ by node.
    """
    problem, layout, timeline = solver.problem, solver.layout, solver.problem.timeline
    model, parts = layout.model, layout.structure.parts
    is_plain = model.readings == "gaussian" and not model.bursts and model.reaction == "none"
    is_whole = len(timeline.steps) == 1 and not problem.y.isnan().any() and model.kappa != 0
    if not (is_plain and is_whole and all(type(part) in BUILT_IN for part in parts)):
        return None
    means = [part for part in parts if isinstance(part, LinearMean)]
    if callable(model.edge_model) or problem.given is not None:
        return None
    if model.levels != "fixed" or model.slow_drivers:
        return None  # Their filters forget too slowly, or their terms are too many.
    designs = [part.design(problem.when) for part in means]
    if any(design.size(1) > 1 for design in designs):
        return None
    # With the level taken out first, the sums do not cancel.
    level = layout.scales.level * ("baseline" in layout.blocks)
    z = torch.cat([problem.y - level, *(design[:, 0] for design in designs)], dim=1)
    sums = LaggedSums.of(list(z.tensor_split(timeline.starts[1:].tolist())))
    if sums is None:
        return None
    return ByLags(value_and_grad_of(partial(_log_prob, solver, sums, means), solver.dim), solver)


def _log_prob(
    solver: Collapsed, sums: LaggedSums, means: list[LinearMean], position: Tensor
) -> Tensor:
    layout, timeline = solver.layout, solver.problem.timeline
    parameters = layout.unpack(position)
    first_row = When(*(None if v is None else v[:1] for v in solver.problem.when))  # type: ignore[arg-type]
    process, readings = layout.process(parameters), layout.structure.readings(parameters, first_row)
    process.check_stable(timeline.steps[0], 0.0)
    values, channels = parameters.all_values, len(readings.noise)
    if "baseline" in values:
        values["baseline"] = values["baseline"] - layout.scales.level
    identity = torch.eye(channels, dtype=position.dtype)
    mixing = torch.cat([identity, *(-part.coefficients(values) for part in means)], dim=1)
    if readings.gain is not None:
        mixing = mixing / readings.gain[:, None]
    decay, variance = process.transition(timeline.steps, 0.0)
    operator = process.observation_matrix
    operator = operator if readings.operator is None else readings.operator @ operator
    form = Innovations.of(decay[0], variance[0], operator, readings.noise_covariance)
    first = torch.nn.functional.pad(layout.first_mean, (0, process.state_size - process.num_nodes))
    first = first.expand(len(timeline.starts), -1)
    total = sums.log_likelihood(form, mixing, first, process.first_variance(layout.first_sd**2))
    total = total + readings.log_jacobian(position.new_full((channels,), sums.rows))
    return total + layout.structure.log_prior(parameters) - position.dot(position) / 2
