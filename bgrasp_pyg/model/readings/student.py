"""Readings whose one-step errors are Student-t, in innovations form (Hannan and Deistler 1988)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal.compiled import as_array
from bgrasp_pyg.dynamics.process import Process, Transition
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.model.readings.gaussian import Path, Readings
from bgrasp_pyg.statespace.kernels import propagate
from bgrasp_pyg.statespace.riccati import steady_covariance
from bgrasp_pyg.statespace.update import condition, symmetric_whitener


@dataclass(frozen=True, kw_only=True)
class Student(Readings):
    """The Gaussian filter's mean and covariance S, with ``e_t ~ t(degrees, 0, S)`` for each row.

    The filter starts at the first reading, with the steady covariance of the commonest step.
    """

    degrees: Tensor
    starts_steady: ClassVar[bool] = True

    @property
    def inflation(self) -> float:
        return float(self.degrees / (self.degrees - 2))

    def row_log_probs(self, squares: Tensor, log_determinants: Tensor, counts: Tensor) -> Tensor:
        return student_log_density(self.degrees, squares, counts) - log_determinants / 2

    def simulate(
        self, process: Process, timeline: Timeline, first: Tensor, rng: np.random.Generator
    ) -> Path:
        """The states are the filter's means, as this model defines no others."""
        transition, noise = process.transition(timeline.steps, 0.0), self.noise_covariance
        operator = process.observation_matrix
        settled = filtered_covariance(transition, timeline, operator, noise)
        shape, degrees = (len(timeline), len(noise)), float(self.degrees)
        errors = rng.standard_normal(shape)
        errors *= np.sqrt(
            degrees / rng.chisquare(degrees, shape if self.by_cell else (shape[0], 1))
        )
        white = torch.from_numpy(errors).index_fill(0, timeline.starts, 0)
        y, inputs = torch.zeros_like(white), first.new_zeros(len(white), process.state_size)
        covariance, index = settled, timeline.index.tolist()
        # With one step length the covariance never changes, so all rows share one update.
        is_even = len(timeline.steps) == 1
        for rows, k in [(slice(None), 0)] if is_even else enumerate(index):
            if k == len(timeline.steps):
                covariance = settled
                continue
            decay = transition.decay[k]
            predicted = decay @ covariance @ decay.T + transition.variance[k]
            update = condition(predicted, operator, noise, compiled=False)
            y[rows] = white[rows] @ self._root(update.covariance).T
            inputs[rows], covariance = y[rows] @ update.gain.T, update.filtered(predicted)
        starting = inputs.index_copy(0, timeline.starts, first)
        arrays = map(as_array, (transition.decay, timeline.index, starting))
        states = torch.from_numpy(propagate(*arrays))
        return Path(self.restored(y + (states - inputs) @ operator.T), states, None)

    def draw_precisions(self, white: Tensor, rng: np.random.Generator) -> Tensor:
        """Given the whitened errors ``[rows, channels]``: the factor on each row's precision, or
        each cell's, under which it is Gaussian."""
        squares = white**2 if self.by_cell else (white**2).sum(1, keepdim=True)
        degrees = float(self.degrees) + (1 if self.by_cell else white.size(1))
        return white.new_tensor(rng.chisquare(degrees, squares.shape)) / (self.degrees + squares)

    def _root(self, covariance: Tensor) -> Tensor:
        return torch.linalg.cholesky(covariance)


@dataclass(frozen=True, kw_only=True)
class CellwiseStudent(Student):
    """Each entry of ``W e_t`` is Student-t on its own, where W is the `symmetric_whitener` of S."""

    by_cell: ClassVar[bool] = True

    def row_log_probs(self, squares: Tensor, log_determinants: Tensor, counts: Tensor) -> Tensor:
        tails = (squares / self.degrees).log1p()
        tails = tails.sum(-1) if squares.dim() > counts.dim() else tails
        peak = student_log_density(self.degrees, counts.new_zeros(()), counts.new_ones(()))
        return counts * peak - (log_determinants + (self.degrees + 1) * tails) / 2

    def _root(self, covariance: Tensor) -> Tensor:
        return covariance @ symmetric_whitener(covariance, compiled=False).T


def student_log_density(degrees: Tensor, squares: Tensor, counts: Tensor) -> Tensor:
    """Of ``counts`` errors with the scale matrix I, from the sum of their squares."""
    total = (degrees + counts) / 2
    constant = total.lgamma() - (degrees / 2).lgamma() - counts / 2 * (math.pi * degrees).log()
    return constant - total * (squares / degrees).log1p()


def filtered_covariance(
    transition: Transition,
    timeline: Timeline,
    operator: Tensor,
    noise: Tensor,
    compiled: bool = True,
) -> Tensor:
    """The steady covariance after a reading, at the commonest step, ``[n, n]``."""
    k = timeline.commonest
    predicted = steady_covariance(
        transition.decay[k], transition.variance[k], operator, noise, compiled
    )
    return condition(predicted, operator, noise, compiled).filtered(predicted)
