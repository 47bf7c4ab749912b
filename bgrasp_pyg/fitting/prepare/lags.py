"""Where the search for each delay starts: the lag at which two nodes' changes correlate most."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from bgrasp_pyg.errors import DataError
from bgrasp_pyg.model.given import series_lengths
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import changes_of

_LONGEST_LAG, _CLIP = 200, 4.0
# A series must be this many times as long as a delay.
_LEAST_LENGTH = 5
# A standard score that is no chance, even as the largest among many lags and pairs.
_CLEAR = 5.0
# With no edge list, each node keeps this many sources, as every delay costs two more unknowns.
_SOURCES_PER_NODE = 3


@dataclass(frozen=True)
class Lags:
    """For each edge: the best lag in ``steps``, its standard ``score``, and whether it
    ``is_delayed``, which takes a clear peak that lies past the first step."""

    steps: np.ndarray
    score: np.ndarray
    is_delayed: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "Lags":
        if problem.observation_operator is not None or problem.is_stationary:
            none = np.zeros(problem.graph.num_edges)
            return cls(none, none, none > 0)
        changes = changes_of(problem, problem.shown_y).numpy()
        changes = np.nan_to_num(changes - np.nansum(changes, 0) / len(changes))
        for limit in (_CLIP, np.inf):
            changes = (changes / changes.std(0).clip(1e-300)).clip(-limit, limit)
        lengths = series_lengths(problem.series)
        longest = max(min(int(np.median(lengths)) // 3, _LONGEST_LAG), 2)
        effects = _beyond_the_others(changes) if problem.graph.is_unknown else changes
        # Zeros between the series keep one from correlating with the next.
        places = np.arange(len(changes)) + (longest + 2) * np.repeat(range(len(lengths)), lengths)
        size = fft.next_fast_len(places[-1] + longest + 3, real=True)
        padded = np.zeros((2, changes.shape[1], size))
        padded[..., places] = changes.T, effects.T
        (sources, targets), ends = fft.rfft(padded), problem.graph.edges.T.tolist()
        rows = [
            fft.irfft(sources[j].conj() * targets[i], size)[np.arange(-1, longest + 2)]
            for j, i in ends
        ]
        correlations = np.array(rows) / len(changes)
        # Measurement noise makes neighbouring lags err in opposite ways, so their mean errs less.
        smooth = (correlations[:, :-2] + 2 * correlations[:, 1:-1] + correlations[:, 2:]) / 4
        steps = 1 + smooth[:, 1:].argmax(1)
        peak = np.maximum(smooth, correlations[:, 1:-1])[np.arange(len(steps)), steps]
        score = peak * np.sqrt(len(changes))
        is_late = (steps > 1) & (peak > 1.2 * correlations[:, 1:3].max(1))
        return cls(steps, score, is_late & (score > _CLEAR))

    @property
    def promised_gain(self) -> float:
        """About the nats that the delayed edges would add to the log likelihood."""
        return float(np.square(self.score[self.is_delayed]).sum()) / 2


def _beyond_the_others(changes: np.ndarray) -> np.ndarray:
    """Each node's standardised residual from a ridge regression on the others at the same time.

    Shocks that all nodes share would otherwise make every pair look alike, and hide the true edges.
    """
    gram = changes.T @ changes
    residuals = np.linalg.solve(gram + len(gram) * np.eye(len(gram)), changes.T).T
    return residuals / residuals.std(0).clip(1e-300)


def with_lags(whole: Problem, training: Problem) -> Problem:
    """``whole`` with the lags of ``training`` in its `Given`, and the window that they need."""
    assert whole.given is not None
    graph, lags, notes = whole.graph, Lags.of(training), list(whole.notes)
    is_kept = np.ones(graph.num_edges, dtype=bool)
    if graph.is_unknown:
        is_kept = _likeliest_sources(whole, lags.score)
    if not is_kept.all():
        notes.append(
            f"Of {graph.num_edges:,} candidates, {is_kept.sum():,} were given a delay: at each "
            "node, those that best predict its changes. An edge among the others cannot be found."
        )
    # A peak that may be chance is no guide, and would only widen the window.
    steps = np.where(lags.score > _CLEAR - 1.5, lags.steps, 2)
    length = int(np.median(series_lengths(training.series)))
    is_too_long = is_kept & (steps * _LEAST_LENGTH > length)
    if (clear := is_too_long & lags.is_delayed).any() or length < 4 * _LEAST_LENGTH:
        edge = int(np.argmax(steps * clear))
        raise DataError(
            f"The delay of {graph.edge_names()[edge]!r} seems to be {steps[edge]} steps, too long "
            f"for a series of {length:,}; give one at least {_LEAST_LENGTH} times as long, or set "
            "model.delays=false."
        )
    steps = np.where(is_too_long, 2, steps)
    matrix, longest = torch.full((graph.num_nodes,) * 2, 2.0).double(), int(steps[is_kept].max())
    matrix[tuple(graph.edges)] = torch.from_numpy(steps).double()
    window, warm_up = min(2 * longest + 12, length // 2), min(int(1.3 * longest) + 2, length // 4)
    given = dataclasses.replace(whole.given, lags=matrix, window=window, warm_up=warm_up)
    truth = None if whole.true_weight is None else whole.true_weight[is_kept]
    graph = graph.with_edges(is_kept)
    return dataclasses.replace(whole, graph=graph, true_weight=truth, given=given, notes=notes)


def _likeliest_sources(problem: Problem, score: np.ndarray) -> np.ndarray:
    """The mask of each node's best few sources, and of the edges that the user has spoken for."""
    graph, is_kept = problem.graph, np.zeros(len(score), dtype=bool)
    target = graph.edges[1].numpy()
    for node in np.unique(target):
        own = np.flatnonzero(target == node)
        is_kept[own[np.argsort(-score[own])[:_SOURCES_PER_NODE]]] = True
    stated = graph.prior_probability
    return is_kept if stated is None else is_kept | ~stated.isnan().numpy()
