"""What one pass of the filter says about each reading."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.statespace.filter import OneStep, one_step
from bgrasp_pyg.statespace.innovations import Innovations
from bgrasp_pyg.statespace.system import StateSpace

if TYPE_CHECKING:
    from bgrasp_pyg.likelihood.general.solver import General


@dataclass(frozen=True)
class FilterResult:
    """Each reading given the rows before it, at one position. Members are computed on first use.

    ``y [rows, channels]`` holds the readings, with values for any gaps that are unknowns.
    """

    solver: "General"
    readings: Readings
    system: StateSpace
    y: Tensor

    @cached_property
    def prediction(self) -> OneStep:
        """Each cell's mean and variance, in the state's units."""
        solver, system, form = self.solver, self.system, self._steady_form
        if form is None or solver.steady is None or not solver.starts_steady:
            return one_step(system)
        centre = system.y.index_add(1, solver.channels, -self._steady_errors)
        variances = form.update.covariance.diagonal()
        variance = torch.ones_like(centre[0]).index_copy(0, solver.channels, variances)
        filtered = solver.steady.filter(system, True, solver.compiled, form)
        return OneStep(filtered, centre, variance.expand_as(centre), system.y, system.noise)

    @property
    def row_scores(self) -> Tensor:
        """``[rows]``: the log density of each row."""
        solver, readings = self.solver, self.readings
        rows = solver.row_log_probs(readings, readings.normalized(self.y), self.prediction.filtered)
        return rows + readings.log_jacobian(solver.is_scored.to(rows))

    @property
    def cell_scores(self) -> Tensor:
        """``[rows, channels]``: the log density of each cell alone; NaN where it is not seen."""
        step, solver = self.prediction, self.solver
        cells = self.readings.log_prob(solver.grid, step.centre, step.variance)
        return cells.masked_fill(~(solver.seen & solver.is_scored), torch.nan)

    @property
    def errors(self) -> Tensor:
        """``[rows, channels]``: each error over its sd; NaN where there is none."""
        solver, system, form = self.solver, self.system, self._steady_form
        if form is not None:
            own = self._steady_errors / form.update.covariance.diagonal().sqrt()
            errors = torch.zeros_like(system.y).index_copy(1, solver.channels, own)
        elif system.counts is None:
            errors = (system.y - self.prediction.centre) / self.prediction.variance.sqrt()
        else:  # Pearson's residuals.
            step = self.prediction
            mean = torch.exp(self.readings.restored(step.centre) + step.variance / 2)
            errors = (system.counts - mean) / (mean + mean**2 * step.variance.expm1()).sqrt()
        is_predicted = solver.is_scored & (solver.problem.timeline.dt > 0)
        return errors.masked_fill(~is_predicted, torch.nan)

    @property
    def correlation(self) -> Tensor | None:
        """Of the errors, among the channels that are read. Only a steady filter has one."""
        if self._steady_form is None:
            return None
        covariance = self._steady_form.update.covariance
        return covariance / covariance.diagonal().outer(covariance.diagonal()).sqrt()

    @property
    def whitened(self) -> Tensor | None:
        """``[predicted rows, channels that are read]``: a steady filter's errors, under
        `symmetric_whitener`."""
        if self._steady_form is None:
            return None
        is_predicted = self.solver.is_scored.any(1) & (self.solver.problem.timeline.dt[:, 0] > 0)
        return (self._steady_errors @ self._steady_form.whitener.T)[is_predicted]

    @cached_property
    def _steady_form(self) -> Innovations | None:
        steady = self.solver.steady
        return None if steady is None else steady.innovations(self.system, self.solver.compiled)

    @cached_property
    def _steady_errors(self) -> Tensor:
        assert self.solver.steady is not None and self._steady_form is not None
        return self.solver.steady.errors(self.system, self._steady_form)
