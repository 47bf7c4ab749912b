"""What simple statistics of the changes say of each part, in rough nats of evidence.

They give the search its first guess, and on a large graph they take its place.
"""

import math

import numpy as np
from scipy.sparse.linalg import svds
from torch import Tensor

from bgrasp_pyg.fitting.auto.periods import Period
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.scales import changes_of, relative_sizes

MOST_DRIVERS = 6
# The plain model's own nodes differ in size by up to about this much, through their degrees.
_USUAL_SPREAD = 0.2
# And its changes' covariance has eigenvalues up to about this many times their mean.
_USUAL_EIGENVALUE = 1.6
# In nats.
_PER_HARMONIC = 3.0


def gain_evidence(problem: Problem, signal: Tensor) -> float:
    logs = relative_sizes(changes_of(problem, signal))[1].log().numpy()
    rows, chance = len(signal), _USUAL_SPREAD**2 + 1.5 / len(signal)
    if logs.var() <= chance and np.abs(logs).max() < 1.5:
        return 0.0
    return max(rows * len(logs) * float(np.log(np.exp(2 * logs).mean()) / 2 - chance), 1.0)


def level_evidence(problem: Problem, signal: Tensor) -> float:
    """Of the series' means, against the differences between the halves of each."""
    series = signal.tensor_split(problem.timeline.starts[1:].tolist())
    halves = np.array([[half.nanmean(0) for half in own.tensor_split(2)] for own in series])
    halves = halves[..., ~np.isnan(halves).any((0, 1))]
    if len(series) < 2 or not halves.size:
        return 0.0
    within = np.square(halves[:, 0] - halves[:, 1]).mean() / 4
    ratio = halves.mean(1).var(0, ddof=1).mean() / max(within, 1e-300)
    # A slow process makes the halves alike too, so only a clear excess counts.
    return float(halves[1:, 0].size / 2 * (ratio - 1 - np.log(ratio))) if ratio > 3 else 0.0


def driver_evidence(problem: Problem, signal: Tensor) -> list[float]:
    """For each eigenvalue of the changes' correlation that stands clear of the bulk's edge."""
    raw = changes_of(problem, signal)
    changes = (raw / raw.square().nanmean(0).sqrt()).nan_to_num(0, 0, 0).numpy()
    rows, size = changes.shape
    if min(rows, size) <= MOST_DRIVERS + 1:
        values = np.linalg.svd(changes, compute_uv=False)[:-1]
    else:
        values = svds(
            changes, MOST_DRIVERS, return_singular_vectors=False, v0=np.ones(min(rows, size))
        )
    values = np.sort(values)[::-1] ** 2 / rows
    rest = (size - np.cumsum(values)).clip(1e-9) / (size - 1 - np.arange(len(values)))
    # The bulk of a sample covariance ends at (1 + sqrt(size / rows))^2 (Marchenko and Pastur 1967).
    ratios = values / rest
    is_clear = ratios > _USUAL_EIGENVALUE * (1 + (size / rows) ** 0.5) ** 2
    count = int(np.flatnonzero(is_clear).max(initial=-1)) + 1
    return [max(rows / 2 * float(r - 1 - np.log(r)) - size, 1.0) for r in ratios[:count]]


def clear_harmonics(period: Period) -> int:
    """As many as stand out of the spectrum together.

    The spectrum nearby is the yardstick, as under a model that misses some of its shape, any
    harmonics would earn their place by filling it in.
    """
    return int(np.cumsum([0.0, *(_harmonic_evidence(period) - _PER_HARMONIC)]).argmax())


def cycle_evidence(period: Period, channels: int) -> float:
    return float(_harmonic_evidence(period)[: clear_harmonics(period)].sum())


def _harmonic_evidence(period: Period) -> np.ndarray:
    """The mean of k exponential powers has a median of about ``1 - 0.3 / k``."""
    ratios = (np.array(period.strengths) * (1 - 0.3 / period.channels)).clip(1)
    return period.channels * (ratios - 1 - np.log(ratios))


def may_linger(problem: Problem, signal: Tensor) -> bool:
    """Whether the readings are no autoregression plus noise, whose changes' autocovariances are
    all negative and fall evenly from the second lag on. It serves the estimate of the cost."""
    changes = changes_of(problem, signal)
    changes = (changes / changes.square().nanmean(0).sqrt()).nan_to_num(0, 0, 0)
    lags = [float((changes[lag:] * changes[:-lag]).mean()) for lag in (1, 2, 3)]
    return max(lags) > 0 or lags[1] < 2 * lags[2] - 4 / math.sqrt(changes.numel())
