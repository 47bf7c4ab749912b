"""The error of the moment-matching filter for counts, against the exact latent form."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.statespace.filter import filter_cells, one_step
from bgrasp_pyg.statespace.poisson import tilted_moments
from bgrasp_pyg.statespace.smoother import smooth
from bgrasp_pyg.statespace.system import StateSpace
from bgrasp_pyg.statespace.update import gaussian_log_density

_CELLS, _PATHS = 150, 200


def as_gaussian(system: StateSpace) -> StateSpace:
    """The Gaussian readings that would move the filter as the counts do."""
    step = one_step(system)
    return replace(system, y=step.stand_in, noise=step.stand_in_noise, counts=None)


def count_filter_error(system: StateSpace) -> dict[str, Any]:
    """The exact log probability of the first rows by importance sampling, less the filter's.

    The proposal is the posterior of the paths under `as_gaussian`.
    """
    system = _first_rows(system)
    assert system.counts is not None
    gaussian, rng, seen = as_gaussian(system), np.random.default_rng(0), system.seen
    normal = filter_cells(gaussian, True)
    log_weights = []
    for _ in range(_PATHS):
        read = smooth(gaussian, lambda s: filter_cells(s, True), rng) @ system.operator.T
        exact = tilted_moments(system.counts, read - system.y, system.noise)[0]
        squares = (gaussian.y - read) ** 2 / gaussian.noise
        stand_in = gaussian_log_density(squares, gaussian.noise.log(), 1)
        log_weights.append((exact - stand_in)[seen].sum())
    logs, cells = torch.stack(log_weights), int(seen.sum())
    constant = gaussian_log_density(normal.squares.sum(), normal.log_determinants.sum(), cells)
    exact = constant + logs.logsumexp(0) - math.log(_PATHS)
    error = exact + filter_cells(system, True).squares.sum() / 2
    return {
        "name": "count_filter",
        "counts_checked": cells,
        "error_per_count": abs(float(error)) / cells,
        "monte_carlo_error": float(logs.softmax(0).std() * _PATHS**0.5) / cells,
    }


def _first_rows(system: StateSpace) -> StateSpace:
    assert system.counts is not None
    whole = system.timeline
    stop = min(max(int((system.seen.sum(1).cumsum(0) < _CELLS).sum()) + 1, 3), len(whole))
    starts = whole.starts[whole.starts < stop]
    groups = tuple(group[group < stop] for group in whole.groups)
    return replace(
        system,
        timeline=Timeline(whole.steps, whole.index[:stop], groups, starts, whole.dt[:stop]),
        offsets=None if system.offsets is None else system.offsets[:stop],
        first_mean=system.first_mean[: len(starts)],
        y=system.y[:stop],
        seen=system.seen[:stop],
        counts=system.counts[:stop],
    )
