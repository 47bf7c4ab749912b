"""What the fitted readings were like. New readings are judged against that."""

from dataclasses import dataclass, fields

import numpy as np
import torch

from bgrasp_pyg.results import detectors
from bgrasp_pyg.results.estimate import Estimate
from bgrasp_pyg.results.filtering import last_rows
from bgrasp_pyg.results.surprises import Surprises, find_surprises

PREFIX = "healthy_"
"""Of the names under which an applied result holds its fit's `Healthy`, among its paths."""
_MOST_ROWS, _MOST_WORK = 2000, 2e9
# A reading that lasts this long without a change, and twice as long as any healthy one, is stuck.
_SHORTEST_STUCK_RUN = 5


@dataclass(frozen=True)
class Healthy:
    """Each array is ``[channels]``, or ``[detectors, channels]``.

    Attributes:
        constant: The value of a channel that never changed; NaN for the others.
        longest_run: Of equal readings in a row.
        typical_score, largest_score: The median and the greatest size of the standard scores.
        spread: Each of the `detectors`' robust sd, which is 1 if the model is right.
        peak: Each one's greatest value.
    """

    constant: np.ndarray
    longest_run: np.ndarray
    typical_score: np.ndarray
    largest_score: np.ndarray
    spread: np.ndarray
    peak: np.ndarray

    def as_paths(self) -> dict[str, np.ndarray]:
        return {PREFIX + name: values for name, values in vars(self).items()}


def healthy_of(estimate: Estimate) -> Healthy:
    """From the latest fitted rows. It is found once for each result."""
    if PREFIX + "peak" in estimate.paths:
        return Healthy(*(estimate.paths[PREFIX + field.name] for field in fields(Healthy)))
    if PREFIX not in vars(estimate):
        vars(estimate)[PREFIX] = _measured(estimate)
    return vars(estimate)[PREFIX]


def _measured(estimate: Estimate) -> Healthy:
    problem, fitted = estimate.problem, estimate.fitted_rows
    y, size = problem.y.numpy(), problem.graph.num_nodes * estimate.model.states_per_node
    low, high = np.fmin.reduce(y[fitted]), np.fmax.reduce(y[fitted])
    is_constant = (low == high) & ((~np.isnan(y[fitted])).sum(0) > _SHORTEST_STUCK_RUN)
    is_constant &= estimate.model.readings != "counts" and not is_constant.all()
    set_aside = estimate.paths.get("set_aside", np.zeros(y.shape, dtype=bool)) | is_constant
    used = last_rows(estimate, fitted, int(np.clip(_MOST_WORK / size**3, 200, _MOST_ROWS)))
    clean = problem.without_cells(torch.from_numpy(set_aside))
    found = find_surprises(estimate, clean, used, detectors.GATE, np.full(y.shape, np.inf))
    sizes = np.abs(detectors.statistics(found, problem.series))[:, used]
    scores = np.abs(found.scores[used])
    return Healthy(
        constant=np.where(is_constant, low, np.nan),
        longest_run=(run_lengths(y) * ~set_aside)[fitted].max(0),
        typical_score=_quantile(scores, 0.5, default=0.6745),
        largest_score=_quantile(scores, 1.0, default=np.inf),
        spread=np.stack([_quantile(own, 0.9, default=1.645) / 1.645 for own in sizes]),
        peak=np.stack([_quantile(own, 1.0, default=0.0) for own in sizes]),
    )


def judged(estimate: Estimate, least: float) -> tuple[Surprises, np.ndarray]:
    """Every reading's surprise, and the mask of those that are stuck or have left a constant.

    Those, and a constant channel's other readings, are gaps to the filter. Their neighbours are
    then not blamed for them.
    """
    problem, healthy, is_new = estimate.problem, healthy_of(estimate), estimate.new_rows[:, None]
    y, is_constant = problem.y.numpy(), ~np.isnan(healthy.constant)
    repeats = y == np.roll(y, 1, 0)
    is_stuck = repeats & estimate.paths.get("set_aside", False)
    if estimate.model.readings != "counts":
        limit = np.maximum(2 * healthy.longest_run, _SHORTEST_STUCK_RUN)
        is_stuck |= repeats & is_new & (run_lengths(y) >= limit)
    clean = problem.without_cells(torch.from_numpy(is_stuck | is_constant))
    widest = np.where(is_new, healthy.largest_score / 2, np.inf).clip(1.0)
    found = find_surprises(estimate, clean, np.ones(len(y), dtype=bool), least, widest)
    has_moved = is_constant & ~np.isnan(y) & (y != healthy.constant)
    found.p[has_moved], found.expected[:, is_constant] = 0.0, healthy.constant[is_constant]
    return found, (is_stuck & ~is_constant) | has_moved


def run_lengths(y: np.ndarray) -> np.ndarray:
    """For each cell, the number of equal readings in a row that it belongs to."""
    starts = np.vstack([np.ones_like(y[:1], dtype=bool), y[1:] != y[:-1]])
    runs = np.cumsum(starts.T.ravel()) - 1
    return np.bincount(runs)[runs].reshape(y.shape[::-1]).T


def _quantile(values: np.ndarray, level: float, default: float) -> np.ndarray:
    """Of each column's known values."""
    known = (column[~np.isnan(column)] for column in values.T)
    return np.array([np.quantile(own, level) if len(own) else default for own in known])
