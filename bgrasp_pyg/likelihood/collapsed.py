"""Likelihoods with the states integrated out."""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import PolynomialReaction, Scalar
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.likelihood.base import FindMode, Likelihood, Record
from bgrasp_pyg.likelihood.surrogate import linearize, log_importance_weight
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem

_RELINEARIZATIONS = 3


class Collapsed(Likelihood):
    """Exact for a linear drift. Otherwise a linear surrogate, whose draws carry weights.

    Args:
        reference: ``[rows, N]``, the path about which a nonlinear reaction is linearized.

    Attributes:
        grid: ``[rows, channels]``, the readings, with the centre of each gap that is an unknown.
        has_value: Where ``grid`` holds either; elsewhere it is 0.
    """

    form = "collapsed"
    scores_rows = False
    """Whether it has `one_step_scores`."""

    def __init__(self, problem: Problem, layout: Layout, reference: Tensor | None = None) -> None:
        super().__init__(problem, layout)
        if reference is None and not layout.model.has_linear_drift:
            reference = layout.first_mean.repeat(len(problem.y), 1)
        self.reference = reference
        self.slope_at: Tensor | None = None
        self.grid, self.has_value = problem.y.nan_to_num(), ~problem.y.isnan()
        self.gap_cells, self.gap_sd = problem.timeline.starts[:0], problem.y.new_zeros(0)

    @classmethod
    def obstacle(cls, problem: Problem, layout: Layout) -> str | None:
        if problem.is_stationary:
            return "it fits series, not stationary snapshots"
        if layout.model.clamp:
            return "it cannot integrate out a clamped process"
        if layout.model.readings == "counts" and not layout.model.has_linear_drift:
            return "its filter for counts needs a linear drift"
        return super().obstacle(problem, layout)

    def _impute(self, cells: Tensor, guess: tuple[Tensor, Tensor]) -> None:
        """Makes unknowns of ``cells``. The guessed mean and sd only place their coordinates."""
        mean, sd = guess
        self.gap_cells, self.gap_sd = cells.flatten().nonzero()[:, 0], sd[cells]
        self.grid, self.has_value = torch.where(cells, mean, self.grid), self.has_value | cells
        self._add_block("missing", len(self.gap_cells))

    def filled(self, extra: Tensor) -> Tensor:
        """``grid`` with the unknown gaps at their coordinates ``extra``."""
        if not len(extra):
            return self.grid
        return (
            self.grid.flatten().index_add(0, self.gap_cells, self.gap_sd * extra).view_as(self.grid)
        )

    def one_step_scores(self, position: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
        """The log density of each row given those before it, and of each cell if it can tell."""
        raise SettingError(f'The {self.solver} solver gives totals only; use solver="dense".')

    def row_log_likelihoods(self, position: Tensor) -> np.ndarray:
        return self.one_step_scores(position)[0]

    def on(self, problem: Problem) -> Self:
        """The same solver and model for other rows."""
        return type(self)(problem, self.layout)

    def relinearized(self, position: Tensor) -> Self:
        """With the surrogate taken about the smoothed mean at ``position``."""
        density = self
        for _ in range(_RELINEARIZATIONS if self.needs_weights else 0):
            density = density.linearized_about(density.states(position))
        return density

    def prepared(self, find_mode: FindMode) -> tuple[Likelihood, Tensor, list[str]]:
        """A surrogate is best about the smoothed mean at the MAP, which takes a first MAP."""
        if not self.needs_weights:
            return super().prepared(find_mode)
        density = self.relinearized(self.start())
        mode = find_mode(density)
        return density.relinearized(mode), mode, []

    @abstractmethod
    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        """An exact draw of the states given the data, or without ``rng`` their mean."""

    @property
    def needs_weights(self) -> bool:
        return self.reference is not None

    @property
    def exponential_coordinate(self) -> tuple[int, float] | None:
        """The noise and the rest share the readings' variance, so the rest move with noise^2."""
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
