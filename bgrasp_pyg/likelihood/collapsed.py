"""Likelihoods with the states integrated out."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.replay import by_autograd
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.reactions import PolynomialReaction, Scalar
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.likelihood.base import FindMode, Likelihood, Record
from bgrasp_pyg.likelihood.gaps import are_few
from bgrasp_pyg.likelihood.information import (
    has_closed_form,
    has_own_states,
    information,
    own_places,
    prior_precision,
)
from bgrasp_pyg.likelihood.surrogate import linearize, log_importance_weight
from bgrasp_pyg.linalg.arrowhead import DIFFERENCE_STEP, Arrowhead
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.priors import LogNormal
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.statespace.impute import Slope
from bgrasp_pyg.statespace.innovations import Innovations

_RELINEARIZATIONS = 3
# Whittle's information leaves out the ends of each series, so it needs this many rows between.
_LONG_SERIES = 60


class GivenParameters(NamedTuple):
    """The readings' Gaussian distribution at one position, for a `GapSolver`."""

    slope: Slope
    perturbation: Tensor
    weights: Tensor | None = None
    precisions: Tensor | None = None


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
    linearizes_pointwise = False

    def __init__(self, problem: Problem, layout: Layout, reference: Tensor | None = None) -> None:
        super().__init__(problem, layout)
        if reference is None and not layout.model.has_linear_drift:
            reference = layout.first_mean.repeat(len(problem.y), 1)
        self.reference = reference
        self.slope_at: Tensor | None = None
        self.has_value = ~problem.y.isnan()
        self.grid = problem.y if self.has_value.all() else problem.y.nan_to_num()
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
        if not cells.any():
            return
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

    @property
    def information_kind(self) -> str | None:
        problem, timeline = self.problem, self.problem.timeline
        if self.needs_weights or not has_closed_form(problem, self.layout):
            return None
        is_long = len(timeline) >= _LONG_SERIES * len(timeline.starts)
        left = (problem.gaps & ~self.has_value)[:, self.has_value.any(0)]
        is_whole = not left.any() or are_few(left)
        is_steady = is_long and is_whole and len(timeline.steps) == 1
        is_gaussian = self.layout.model.readings == "gaussian"
        is_exact = is_steady and is_gaussian and problem.initial_state is None
        # A driven response can resemble a cycle or a covariate, which its information ignores.
        names = self.layout.structure.names
        is_exact &= not (self.layout.model.is_driven and {"periods", "covariates"} & {*names})
        return "fisher" if is_exact and not has_own_states(self.layout) else "stand_in"

    def information(self, position: Tensor, is_precise: bool = True) -> Arrowhead:
        """On the CPU. Gaps that are unknowns get a diagonal."""
        found, of_one = self._information(position, is_precise)
        found = found.plus(
            prior_precision(self.layout, position[: self.num_parameters], found.entries())
        )
        gaps = of_one[self.gap_cells % len(of_one)] * self.gap_sd**2
        found = replace(found, diagonal=np.append(found.diagonal, gaps.clamp_min(1e-6)))
        if not len(own := own_places(self.layout)):
            return found
        gradient, rows = self.value_and_grad(position)[1], []
        for place in own:
            nudged = position.clone()
            nudged[place] += DIFFERENCE_STEP
            rows.append((gradient - self.value_and_grad(nudged)[1]).numpy() / DIFFERENCE_STEP)
        return found.with_rows(own, np.stack(rows))

    def information_of_data(self, position: Tensor, is_precise: bool) -> Arrowhead:
        """Without the prior, about the parameters alone."""
        return self._information(position, is_precise)[0]

    def _information(self, position: Tensor, is_precise: bool) -> tuple[Arrowhead, Tensor]:
        own, errors = position[: self.num_parameters], self.error_function(position)
        with torch.no_grad():
            return information(self.problem, self.layout, own, self.has_value, is_precise, errors)

    def whitened_errors(self, position: Tensor) -> Tensor | None:
        """``[rows, channels that are read]``, under `symmetric_whitener`, if a steady filter gives
        them. The rows that start a series are left out."""
        return None

    def given_parameters(
        self, position: Tensor, rng: np.random.Generator, is_drawn: bool
    ) -> GivenParameters:
        """``is_drawn`` says whether the gaps in ``position`` are a draw, or only a guess."""
        raise NotImplementedError

    def _gaussian_given(
        self,
        parameters: Parameters,
        log_density: Callable[[Tensor], Tensor],
        rng: np.random.Generator,
    ) -> GivenParameters:
        """The slope at a simulated data set is ``N(0, P)``."""
        problem, layout, slope = self.problem, self.layout, slope_of(log_density)
        process, count = layout.process(parameters), len(problem.timeline.starts)
        first = torch.from_numpy(rng.standard_normal((count, process.state_size)))
        known, size = problem.initial_state, process.num_nodes
        sd = layout.first_sd if known is None else 0.0
        if process.state_size > size:
            values, vectors = torch.linalg.eigh(process.first_variance(sd**2))
            first = first * values.clamp_min(0).sqrt() @ vectors.T
        else:
            first = sd * first
        first[:, :size] += layout.first_mean if known is None else known
        simulated = self.readings(parameters).simulate(process, problem.timeline, first, rng).y
        return GivenParameters(slope, slope(simulated))

    @property
    def seconds_per_pass(self) -> float:
        """Nominal, for the part of a gradient that goes over the rows."""
        return self.nominal_seconds / 2

    def error_function(self, position: Tensor) -> Callable[[Innovations], Tensor] | None:
        """From the steady filter at ``position`` to its one-step errors, if it has them."""
        return None

    def row_log_likelihoods(self, position: Tensor) -> np.ndarray:
        return self.one_step_scores(position)[0]

    def on(self, problem: Problem) -> Self:
        """The same solver and model for other rows."""
        return type(self)(problem, self.layout)

    def _with_series(self, rows: np.ndarray) -> tuple[Self, Tensor | None]:
        """Unknown gaps keep their coordinates, and a surrogate its slope."""
        is_gap, sd = self.has_value & self.problem.y.isnan(), torch.zeros_like(self.grid)
        sd[is_gap] = self.gap_sd
        whole = self.problem.with_readings(self.grid.masked_fill(~self.has_value, torch.nan))
        other = self.on(whole.with_series(rows))
        other._impute(is_gap[rows], (self.grid[rows], sd[rows]))
        if self.reference is not None:
            slope_at = self.reference if self.slope_at is None else self.slope_at
            other = other.linearized_about(self.reference[rows], slope_at)
        return other, torch.from_numpy(rows).to(sd.device)[self.gap_cells // sd.size(1)]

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
            weight = log_importance_weight(
                stepper, self.reference, states, forcing, self.linearizes_pointwise
            )
            record["log_weight"] = np.array(weight)
        return record


def slope_of(log_density: Callable[[Tensor], Tensor]) -> Slope:
    return lambda y: by_autograd(log_density, y)[1]
