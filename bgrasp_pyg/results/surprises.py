"""How far each reading lies from what earlier rows and the rest of its own row predict.

Anomalies and alarms both start here. With e a row's one-step errors and S their covariance, the
row's *pulls* are ``S^-1 e``. A cell's pull over its sd is its standard score given all the others.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from bgrasp_pyg.likelihood.general.count_check import as_gaussian
from bgrasp_pyg.linalg.doubling import accumulate
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.readings import Readings
from bgrasp_pyg.model.readings.student import Student
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.filtering import Period, periods
from bgrasp_pyg.statespace.innovations import Innovations
from bgrasp_pyg.statespace.robust import Ruling, filtered_means
from bgrasp_pyg.statespace.system import StateSpace
from bgrasp_pyg.statespace.update import Update

_SCORES = np.linspace(-6, 6, 241)
# Readings that follow no others are taken to come from a process that has run this many steps.
_STEPS_BEFORE = 1024


@dataclass
class Surprises:
    """Each array is ``[rows, channels]``.

    Attributes:
        p: The two-sided tail probability under the model; 1 where there is no reading.
        scores: Standard scores, as if the tails were Gaussian; NaN where there is no reading.
        pulls: Zero for the cells that the filter turned away.
        expected: The reading that was expected, in the model's units.
        filters: Each period's rows, and its steady filter.
    """

    p: np.ndarray
    scores: np.ndarray
    pulls: np.ndarray
    expected: np.ndarray
    filters: list[tuple[np.ndarray, Innovations]]


def find_surprises(
    estimate: Estimate, problem: Problem, used: np.ndarray, least: float, widest: np.ndarray
) -> Surprises:
    """A reading with a p under ``least`` counts as a gap, so that it draws no other one with it.

    Heavy tails would excuse any reading. So p is at most that of a Gaussian score with the sd
    ``widest [rows, channels]``.
    """
    blank = np.full(problem.y.shape, np.nan)
    found = Surprises(np.ones_like(blank), blank, np.zeros_like(blank), blank.copy(), [])
    for period in periods(estimate, problem, used):
        judge = _Judge(estimate, period, least, widest[period.rows])
        filtered_means(judge.system, judge)
        expected = period.readings.restored(torch.from_numpy(judge.centres))
        if period.system.counts is not None:
            expected = torch.exp(expected + period.readings.noise**2 / 2)
        for name in ("p", "scores", "pulls"):
            getattr(found, name)[period.rows] = getattr(judge, name)
        found.expected[period.rows] = expected.numpy()
        found.filters.append((period.rows, _steady_filter(judge.system)))
    is_unscored = ~problem.is_past_warm_up.numpy()
    found.p[is_unscored], found.scores[is_unscored], found.pulls[is_unscored] = 1.0, np.nan, 0.0
    return found


def _steady_filter(system: StateSpace) -> Innovations:
    step, noise = system.timeline.commonest, system.noise.median(0).values
    # A channel that is never read must not inform the filter.
    noise = noise + 1e9 * system.variance[step].diagonal().max() * ~system.seen.any(0)
    return Innovations.of(system.decay[step], system.variance[step], system.operator, noise.diag())


class _Judge:
    """The filter's gate. It turns away a row's worst reading until the rest are plausible."""

    def __init__(
        self, estimate: Estimate, period: Period, least: float, widest: np.ndarray
    ) -> None:
        system, self.readings = period.system, period.readings
        self.counts, self.least, self.widest = system.counts, least, widest
        has_no_past = "applied" in estimate.info and (period.problem.columns >= 0).all()
        if has_no_past and estimate.model.has_linear_drift and not estimate.model.is_driven:
            system = _long_running(system)
        self.system = system if system.counts is None else as_gaussian(system)
        self.y, self.p = self.system.y.numpy(), np.ones(system.y.shape)
        self.centres, self.scores, self.pulls = self.y.copy(), self.p * np.nan, self.p * 0
        self.offsets = self.readings.restored(torch.zeros_like(system.y)).numpy()
        self.last_refused = np.zeros(self.y.shape[1])
        self.levels = _level_directions(estimate, system)

    def __call__(self, row: int, channels: Tensor, errors: Tensor, update: Update) -> Ruling | None:
        precision, e, left = update.precision.numpy(), errors.numpy(), np.arange(len(channels))
        refused = np.zeros_like(self.last_refused)
        while len(left):
            own, pulls = channels.numpy()[left], precision @ e[left]
            variances = 1 / precision.diagonal()
            self.centres[row, own] = self.y[row, own] - pulls * variances
            self.scores[row, own] = scores = pulls * np.sqrt(variances)
            self.p[row, own] = p = self._tails(row, own, variances, pulls @ e[left])
            worst = int(np.lexsort((-np.abs(scores), p))[0])
            if p[worst] >= self.least:
                self.pulls[row, own] = pulls
                break
            refused[own[worst]] = pulls[worst] * variances[worst]
            precision = precision - np.outer(precision[worst], precision[worst]) * variances[worst]
            precision = np.delete(np.delete(precision, worst, 0), worst, 1)
            left = np.delete(left, worst)
        jumps, self.last_refused = refused * (refused * self.last_refused > 0), refused
        if len(left) == len(channels):
            return None
        if self.levels is None or not jumps.any():
            return Ruling(torch.from_numpy(left))
        # Two such readings in a row, on one side, are a new level, which the filter must follow.
        moved = self.levels * torch.from_numpy(3 * jumps)
        return Ruling(torch.from_numpy(left), moved @ moved.T)

    def _tails(self, row: int, own: np.ndarray, variances: np.ndarray, total: float) -> np.ndarray:
        if self.counts is not None:  # The Gaussian approximation's noise gives way to the count's.
            variances = variances + (self.readings.noise**2 - self.system.noise[row]).numpy()[own]
            logs = self.centres[row, own] + self.offsets[row, own]
            return _count_tails(self.counts[row].numpy()[own], logs, variances.clip(1e-12))
        scores = np.abs(self.scores[row, own])
        gaussian = special.erfc(scores / self.widest[row, own] / 2**0.5)
        return np.minimum(_model_tails(self.readings, scores, total), gaussian)


def _model_tails(readings: Readings, scores: np.ndarray, total: float) -> np.ndarray:
    """Two-sided, from each cell's score given the rest of its row, and the row's ``e' S^-1 e``."""
    if not isinstance(readings, Student):
        return special.erfc(scores / 2**0.5)
    degrees, others = float(readings.degrees), 0 if readings.by_cell else len(scores) - 1
    scale = (degrees + (total - scores**2).clip(0) * bool(others)) / (degrees + others)
    return 2 * special.stdtr(degrees + others, -scores / np.sqrt(scale))


def _count_tails(counts: np.ndarray, logs: np.ndarray, variances: np.ndarray) -> np.ndarray:
    rates = np.exp(logs + np.sqrt(variances) * _SCORES[:, None])
    weights = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()
    above = np.where(counts > 0, special.pdtrc((counts - 1).clip(0), rates), 1.0)
    return (2 * np.minimum(weights @ special.pdtr(counts, rates), weights @ above)).clip(max=1)


def _long_running(system: StateSpace) -> StateSpace:
    """With a first state that the model can judge, where the fit's was left wide open."""
    decay, variance = (v[system.timeline.commonest] for v in (system.decay, system.variance))
    kept = torch.linalg.matrix_power(decay, _STEPS_BEFORE)
    settled = accumulate(decay, variance, _STEPS_BEFORE) + kept @ system.first_variance @ kept.T
    is_usable = system.offsets is None and bool(settled.isfinite().all())
    if not is_usable or system.first_mean.any() or not system.first_variance.any():
        return system
    return dataclasses.replace(system, first_variance=settled)


def _level_directions(estimate: Estimate, system: StateSpace) -> Tensor | None:
    """``[states, N]``: how the state changes when one node's drifting level does."""
    model, size = estimate.model, estimate.problem.graph.num_nodes
    if model.levels != "drifting" or not system.is_direct:
        return None
    independent = system.with_independent_noise()
    states = torch.eye(independent.decay.size(1), dtype=system.y.dtype)
    first = size * (model.states_per_node - 1)
    return states[:, :size] + states[:, first : first + size]
