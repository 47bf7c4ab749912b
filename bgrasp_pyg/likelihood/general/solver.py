"""The general solver: a model and its data as a `StateSpace`, filtered."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.sizes import FLOPS, REPLAY_UP_TO
from bgrasp_pyg.dynamics.process import Process, Transition
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.likelihood.base import Likelihood, NumpyForm, Record
from bgrasp_pyg.likelihood.collapsed import Collapsed, GivenParameters, slope_of
from bgrasp_pyg.likelihood.compiled.replayed import replayed
from bgrasp_pyg.likelihood.gaps import are_scattered, choose_treatment, guess_from_neighbours
from bgrasp_pyg.likelihood.general.count_check import as_gaussian, count_filter_error
from bgrasp_pyg.likelihood.general.lagged import by_lags
from bgrasp_pyg.likelihood.general.result import FilterResult
from bgrasp_pyg.likelihood.spectral import Spectral
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.parameters import Parameters
from bgrasp_pyg.model.part import SEAMS
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.readings.student import Student, filtered_covariance
from bgrasp_pyg.statespace.filter import OneStep, filter_cells
from bgrasp_pyg.statespace.innovations import Innovations
from bgrasp_pyg.statespace.smoother import smooth
from bgrasp_pyg.statespace.steady import Steady
from bgrasp_pyg.statespace.system import Filtered, StateSpace

_DRAWS_FOR_GAP_GUESS = 40


class General(Collapsed):
    """Costs about ``n^3 + n^2 rows`` where `Steady` applies, and otherwise up to ``n^3 rows``.

    Args:
        gap_guess: Makes the gaps of every channel that has readings into unknowns, which keeps
            the filter steady. By default they are integrated out.
    """

    solver = "general"
    seams = frozenset(SEAMS)
    scores_rows = True
    compiled = True
    """Whether to use numba on the CPU. Other devices always run the torch forms."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        reference: Tensor | None = None,
        gap_guess: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(problem, layout, reference)
        if gap_guess is not None:
            self._impute(problem.gaps & ~problem.y.isnan().all(0), gap_guess)
        self.law = type(self.readings(layout.unpack(problem.y.new_zeros(layout.dim))))
        self.starts_steady = self.law.starts_steady
        self.has_warm_up = not bool(problem.is_past_warm_up.all())
        self.is_scored = self.has_value & problem.is_past_warm_up[:, None]
        self.seen, starts = self.has_value.clone(), problem.timeline.starts
        if self.starts_steady:
            self.seen[starts] = False
        self.state_size = layout.process(layout.unpack(problem.y.new_zeros(layout.dim))).state_size
        self.counts = self.seen.sum(1).to(problem.y)
        self.channels = self.has_value.any(0).nonzero()[:, 0]
        # Without decay, a part of the graph that nothing reads has no steady covariance.
        is_direct = problem.observation_operator is None and len(self.channels) == self.seen.size(1)
        may_settle = is_direct or (layout.model.kappa != 0 and layout.model.has_linear_drift)
        is_linear = self.law.is_gaussian_given_state
        self.steady = Steady.of(problem.timeline, self.seen) if may_settle and is_linear else None

    @classmethod
    def memory_needed(cls, problem: Problem, layout: Layout) -> float:
        rows, size = len(problem.y), max(problem.graph.num_nodes, problem.y.size(1))
        size *= layout.model.states_per_node
        matrices = (
            100
            + 50 * len(problem.timeline.steps)
            + 2 * rows * (choose_treatment(problem, layout) == "filter")
        )
        return 8.0 * (matrices * size**2 + 30 * rows * size)

    @property
    def loops_over_time(self) -> bool:
        return self.steady is None

    @property
    def nominal_seconds(self) -> float:
        problem, size = self.problem, self.state_size
        rows, products = len(problem.y), 330 if problem.graph.directed else 170
        flops = products * len(problem.timeline.steps) * size**3 + 20 * rows * size**2
        if self.steady is None:
            flops += 25 * rows * size**3
        # Heavy tails cell by cell need a matrix root in every row, which is taken in torch.
        by_row = 1e-3 * rows * (self.steady is None and self.law.by_cell)
        return 4e-4 + flops / FLOPS + 5e-8 * problem.y.numel() + by_row

    def log_likelihood(self, parameters: Parameters, extra: Tensor) -> Tensor:
        readings = self.readings(parameters)
        system = self._state_space(parameters, readings, extra)
        filtered = self._filter(system)
        total = self.row_log_probs(readings, system.y, filtered).sum()
        if (
            self.has_warm_up
        ):  # The first state no longer matters, and those rows' gaps need a prior.
            is_free = (~self.is_scored.flatten()[self.gap_cells]).to(extra)
            total = total - (is_free * extra**2).sum() / 2
        else:
            total = total + filtered.rest
        return total + readings.log_jacobian(self.is_scored.sum(0).to(total))

    @cached_property
    def numpy_form(self) -> NumpyForm | None:
        if not self.compiled:
            return None
        return by_lags(self) or (replayed(self) if self.state_size <= REPLAY_UP_TO else None)

    def _with_series(self, rows: np.ndarray) -> tuple[Self, Tensor | None]:
        other, extra = super()._with_series(rows)
        if self.steady is None:  # Under heavy tails, the two filters are different approximations.
            other.steady, other.channels = None, self.channels
        return other, extra

    def filtered(self, position: Tensor) -> FilterResult:
        y = self.filled(position[self.num_parameters :])
        return FilterResult(self, *self._at(position), y)

    def one_step_scores(self, position: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
        result = self.filtered(position)
        return result.row_scores.cpu().numpy(), result.cell_scores.cpu().numpy()

    def whitened_errors(self, position: Tensor) -> Tensor | None:
        return self.filtered(position).whitened

    def error_function(self, position: Tensor) -> Callable[[Innovations], Tensor] | None:
        if (steady := self.steady) is None:
            return None
        return lambda form: steady.errors(self._at(position)[1], form)

    def one_step(self, position: Tensor) -> OneStep:
        """The released name of ``filtered(position).prediction``."""
        return self.filtered(position).prediction

    def one_step_errors(self, position: Tensor) -> tuple[Tensor, Tensor | None]:
        result = self.filtered(position)
        return result.errors, result.correlation

    def given_parameters(
        self, position: Tensor, rng: np.random.Generator, is_drawn: bool
    ) -> GivenParameters:
        """Student-t errors are Gaussian given their scales, which are drawn first."""
        assert self.steady is not None
        (readings, system), steady = self._at(position), self.steady
        form = steady.innovations(system, self.compiled)

        def gaussian(y: Tensor) -> Tensor:
            filtered = self._filter(replace(system, y=readings.normalized(y)), form)
            return filtered.rest - filtered.squares.sum() / 2

        if not isinstance(readings, Student):
            return self._gaussian_given(self.layout.unpack(position), gaussian, rng)
        starts = self.problem.timeline.starts
        first_sd = (self.layout.first_sd**2 + system.noise).sqrt()
        process = self.layout.process(self.layout.unpack(position))

        def whitened(y: Tensor) -> Tensor:
            y = readings.normalized(y)
            own = replace(system, y=y, first_mean=self._first_mean(y, process))
            first = (y[starts] - self.layout.first_mean) / first_sd * self.has_value[starts]
            white = steady.errors(own, form) @ form.whitener.T
            return white.index_copy(0, starts, first[:, self.channels])

        y = self.filled(position[self.num_parameters :])
        weights = torch.ones_like(y[:, :1])
        if is_drawn:
            weights = readings.draw_precisions(whitened(y), rng).index_fill(0, starts, 1.0)
        normal = y.new_tensor(rng.standard_normal((len(y), len(self.channels)))) * weights.sqrt()
        perturbation = slope_of(lambda y: (whitened(y) * normal).sum())(y)
        slope = slope_of(lambda y: -(weights * whitened(y) ** 2).sum() / 2)
        by_channel = torch.ones_like(y).index_copy(1, self.channels, weights.expand_as(normal))
        if not readings.by_cell:
            return GivenParameters(slope, perturbation, by_channel)
        own = torch.ones_like(y).index_copy(
            1, self.channels, weights.expand_as(normal) @ form.whitener.square()
        )
        unit = 1.0 if readings.gain is None else readings.gain
        return GivenParameters(slope, perturbation, by_channel, own / unit**2)

    @property
    def seconds_per_pass(self) -> float:
        rows, size = len(self.problem.y), self.state_size
        return 5e-4 + 12 * rows * size**2 / FLOPS + 3e-8 * self.problem.y.numel()

    def states(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        return self._smooth(position, rng)[:, : self.problem.graph.num_nodes]

    def hidden_readings(self, position: Tensor) -> Tensor:
        """``[rows, channels]``: the smoothed mean of what the hidden states add to the readings."""
        parameters, states = self.layout.unpack(position), self._smooth(position)
        process = self.layout.process(parameters)
        sizes = [len(own.rates) for own in process.hidden_states]
        own_states, *hidden = states.split([states.size(1) - sum(sizes), *sizes], dim=1)
        nodes = own_states[:, : process.num_nodes]
        pairs = zip(hidden, process.hidden_states, strict=True)
        total = sum((u @ own.reads.T for u, own in pairs if own.reads is not None), 0 * nodes)
        return self.readings(parameters).read(total)

    def record(self, position: Tensor, rng: np.random.Generator) -> Record:
        if self.needs_weights:
            return super().record(position, rng)
        timeline, size = self.problem.timeline, self.problem.graph.num_nodes
        states, parameters = self._smooth(position, rng), self.layout.unpack(position)
        forcing = Stepper(self.layout.process(parameters), timeline).forcing(states)
        record = self._record(parameters, states[:, :size], forcing[:, :size])
        # A model in innovations form goes on from its filter's mean.
        final = (self._smooth(position) if self.starts_steady else states)[timeline.ends]
        if self.dim > self.num_parameters:
            record["filled"] = self.filled(position[self.num_parameters :]).cpu().numpy()
        record["final_state"] = final[:, :size].cpu().numpy()
        hidden = final[:, size:].tensor_split([size * bool(self.layout.model.memory)], dim=1)
        for name, values in zip(("final_memory", "final_hidden"), hidden, strict=True):
            if values.numel():
                record[name] = values.cpu().numpy()
        return record

    def approximations(self, position: Tensor) -> list[dict[str, Any]]:
        if self.law.is_gaussian_given_state:
            return []
        return [count_filter_error(self._at(position)[1])]

    def for_sampling(self, position: Tensor) -> tuple[Likelihood, Tensor]:
        """Scattered gaps are far cheaper to sample as unknowns than to filter."""
        if self.dim > self.num_parameters or not self.can_impute():
            return self, position
        parameters, rng = self.layout.unpack(position), np.random.default_rng(0)
        readings, mean = self.readings(parameters), self.states(position)
        draws = (self.states(position, rng) for _ in range(_DRAWS_FOR_GAP_GUESS))
        spread = torch.stack([readings.read(draw - mean) ** 2 for draw in draws]).mean(0)
        sd = (spread + readings.noise**2).sqrt() * (1 if readings.gain is None else readings.gain)
        imputing = self.imputing((readings.expected(mean), sd))
        return imputing, torch.cat([position, position.new_zeros(imputing.dim - self.dim)])

    def sampling_stand_in(self) -> Likelihood:
        return self.imputing() if self.dim == self.num_parameters and self.can_impute() else self

    def can_impute(self) -> bool:
        """Whether there are gaps, and a cheaper solver would be left if they were unknowns."""
        problem = self.problem
        gaps = problem.gaps & ~problem.y.isnan().all(0)
        has_cheaper = len(problem.timeline.steps) == 1 or not Spectral.obstacle(
            problem, self.layout
        )
        is_linear = self.law.is_gaussian_given_state
        return bool(gaps.any()) and has_cheaper and is_linear and are_scattered(gaps)

    def imputing(self, guess: tuple[Tensor, Tensor] | None = None) -> Collapsed:
        problem, layout = self.problem, self.layout
        is_plain = not Spectral.obstacle(problem, layout) and are_scattered(problem.gaps)
        guess = guess or guess_from_neighbours(problem, layout.scales)
        return (Spectral if is_plain else type(self))(problem, layout, self.reference, guess)

    def state_space(self, parameters: Parameters) -> StateSpace:
        """With no gaps as unknowns."""
        return self._state_space(parameters, self.readings(parameters), self.grid.new_zeros(0))

    def _at(self, position: Tensor) -> tuple[Readings, StateSpace]:
        parameters = self.layout.unpack(position)
        readings, extra = self.readings(parameters), position[self.num_parameters :]
        return readings, self._state_space(parameters, readings, extra)

    def _smooth(self, position: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        system = replace(self._at(position)[1], by_cell=False)
        if system.counts is not None:
            return smooth(as_gaussian(system), partial(filter_cells, compiled=self.compiled), rng)
        form = None if self.steady is None else self.steady.innovations(system, self.compiled)
        if form is not None and self.starts_steady:
            # The first state must spread as the filter takes it to, or slow states keep the error.
            system = replace(system, first_variance=form.update.filtered(form.predicted))
        return smooth(system, partial(self._filter, form=form), rng)

    def _filter(self, system: StateSpace, form: Innovations | None = None) -> Filtered:
        if self.steady is None:
            return filter_cells(system, self.compiled)
        return self.steady.filter(system, self.starts_steady, self.compiled, form)

    def row_log_probs(self, readings: Readings, y: Tensor, filtered: Filtered) -> Tensor:
        rows = readings.row_log_probs(filtered.squares, filtered.log_determinants, self.counts)
        if self.has_warm_up:
            return rows * self.problem.is_past_warm_up.to(rows)
        if not self.starts_steady or self.problem.initial_state is not None:
            return rows
        # The filter takes its first row as given, so that row is scored under the prior.
        starts, variance = self.problem.timeline.starts, self.layout.first_sd**2 + readings.noise**2
        errors = y.index_select(0, starts) - self.layout.first_mean
        cells = Readings.row_log_probs(
            readings, errors**2 / variance, variance.log(), torch.ones_like(errors)
        )
        return rows.index_add(0, starts, (cells * self.has_value[starts].to(cells)).sum(1))

    def _first_mean(self, y: Tensor, process: Process) -> Tensor:
        """``[series, n]``. A filter that starts steady starts at the first reading.

        The baseline is then where a single series' drifting levels start.
        """
        first, starts = self.problem.initial_state, self.problem.timeline.starts
        if first is None:
            first = self.layout.first_mean.expand(len(starts), -1)
            if self.starts_steady:
                is_read = self.has_value[starts].to(y)
                shown = first + is_read * (y.index_select(0, starts) - first)
                is_known = len(starts) == 1 and self.problem.starts_with_fit
                return process.starting_at(shown, first, levels_known=is_known)
        spare = self.state_size - first.size(1)
        return torch.cat([first, first.new_zeros(len(first), spare)], dim=1) if spare else first

    def _steps(self, process: Process) -> tuple[Timeline, Transition, Tensor | None]:
        """The rows' timeline, the transition of each of its steps, and any offsets by row."""
        timeline, (slope, offsets) = self.problem.timeline, self.linear_reaction(process)
        process.check_stable(max(timeline.steps), slope)
        if offsets is not None:
            gains = process.step_gains(timeline.steps, slope).mT
            offsets = timeline.multiply(gains, offsets.expand(len(timeline), -1))
        return timeline, process.transition(timeline.steps, slope, self.compiled), offsets

    def _state_space(self, parameters: Parameters, readings: Readings, extra: Tensor) -> StateSpace:
        problem, process = self.problem, self.layout.process(parameters)
        timeline, transition, offsets = self._steps(process)
        operator = process.observation_matrix
        if readings.operator is not None:
            operator = readings.operator @ operator

        counts = None if self.law.is_gaussian_given_state else self.grid
        y = readings.normalized(self.filled(extra) if counts is None else torch.zeros_like(counts))
        is_known = problem.initial_state is not None
        first_variance = process.first_variance(0.0 if is_known else self.layout.first_sd**2)
        if self.starts_steady and self.steady is None:  # `Steady` finds this one itself.
            noise = readings.noise_covariance.index_select(0, self.channels)
            read = (operator[self.channels], noise.index_select(1, self.channels))
            first_variance = filtered_covariance(transition, timeline, *read, self.compiled)
        return StateSpace(
            timeline,
            *transition,
            offsets,
            self._first_mean(y, process),
            first_variance,
            operator,
            readings.noise[None] ** 2,
            readings.correlation,
            y,
            self.seen,
            counts,
            is_direct=readings.operator is None,
            by_cell=self.law.by_cell,
        )
