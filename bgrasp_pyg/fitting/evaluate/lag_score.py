"""Whether a node's neighbours predict it, by tests that shared shocks do not fool.

Without coupling, ``r = y[t] - a y[t - 1]`` is unrelated to all readings up to ``t - 2``, whatever
the noise and the covariance of the forcing. So those serve as instruments (Anderson and Hsiao
1981). A score is r's mean product with the neighbours' earlier sum, over its Newey-West error.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from bgrasp_pyg.fitting.prepare.candidates import likeliest_pairs
from bgrasp_pyg.linalg.long_run import long_run_variance
from bgrasp_pyg.model.problem import Problem

_PARTNERS = 4
_WINDOW, _FEWEST_ROWS = 30, 10
_NODES_PER_COMPONENT, _MOST_COMPONENTS = 10, 6
_NEWTON_STEPS = 6


def lag_score(problem: Problem, rest: np.ndarray, has_slow_parts: bool = False) -> float | None:
    """With the neighbours at ``t - 2``. It is standard normal if no node is coupled, and ``None``
    where it cannot be taken. ``rest [rows, N]`` is the readings less their fitted mean.

    If that may hold slow parts, r loses the mean of the next rows, and an instrument that of the
    rows before it, which keeps the two unrelated (Arellano and Bover 1995). The instruments also
    lose their leading principal components. That costs much power, which large graphs can spare.
    """
    return _score(problem, rest, 2, 2, has_slow_parts)


def first_lag_score(problem: Problem, rest: np.ndarray) -> float | None:
    """The score with the neighbours at ``t - 1``. It has far more power, but needs an unbiased
    autoregressive coefficient a.

    Noise makes least squares understate a, and smooth forcing makes the instrument do so. Either
    would pass for coupling, so this is the smaller of their two scores.
    """
    scores = [_score(problem, rest, 1, own_lag, False) for own_lag in (1, 2)]
    return None if None in scores else min(scores)  # type: ignore[type-var]


def _score(problem: Problem, y: np.ndarray, lag: int, own_lag: int, is_slow: bool) -> float | None:
    """The node's own reading at ``own_lag`` is the instrument for a."""
    dt, size, series = problem.timeline.dt.numpy(), y.shape[1], problem.series
    if problem.observation_operator is not None:
        return None

    def mean(values: np.ndarray) -> np.ndarray:
        return np.nansum(values, 0) / (~np.isnan(values)).sum(0).clip(1)

    def earlier(values: np.ndarray, rows: int) -> np.ndarray:
        is_known = (series == np.roll(series, rows)) & (np.arange(len(y)) >= rows)
        return np.where(is_known[:, None], np.roll(values, rows, 0), np.nan)

    def deviation(values: np.ndarray) -> np.ndarray:
        return values - _mean_before(values[::-1], series[::-1])[::-1] if is_slow else values

    if is_slow:
        y = y - mean(y - earlier(y, 1)) / dt[dt > 0].mean() * np.cumsum(dt)[:, None]
    units = np.sqrt(mean((y - earlier(y, 1)) ** 2))
    y = (y - mean(y)) / np.where(units > 0, units, np.inf)
    last, known = earlier(y, 1), y - _mean_before(y, series) if is_slow else y
    is_usable = ~np.isnan(deviation(y - last) + earlier(known, own_lag))
    if is_usable.any(1).sum() < _FEWEST_ROWS:
        return None
    count = min(size // _NODES_PER_COMPONENT, _MOST_COMPONENTS) * is_slow
    known, graph = _without_components(np.nan_to_num(known), count), problem.graph
    ends = likeliest_pairs(problem, _PARTNERS) if graph.is_unknown else graph.pairs.numpy()
    adjacency = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    others = np.nan_to_num(earlier(((adjacency + adjacency.T) @ known.T).T, lag)) * is_usable
    own = np.nan_to_num(earlier(known, own_lag)) * is_usable

    # Over a step of any other length, a is raised to the power of their ratio.
    ratios, carry = dt / np.median(dt[dt > 0]), np.full(size, 0.5)
    is_even = len(problem.timeline.steps) == 1
    for _ in range(2 if is_even else _NEWTON_STEPS):
        errors, slopes = (
            np.nan_to_num(deviation(values)) * is_usable
            for values in (y - carry**ratios * last, ratios * carry ** (ratios - 1) * last + 0 * y)
        )
        carried = (own * slopes).sum(0)
        # Where a node does not predict itself, the instrument would only add noise.
        is_strong = carried > 3 * np.sqrt((own**2 * slopes**2).sum(0))
        carried = np.where(is_strong, carried, np.inf)
        carry = carry + (own * errors).sum(0) / carried
        carry = np.where(carry == 0, 1e-9, carry) if is_even else carry.clip(0.02, 1.2)
    others = others - own * ((others * slopes).sum(0) / carried)
    sizes = np.sqrt((errors**2).mean(0) * (others**2).mean(0))
    scores = ((errors * others) @ (is_strong / sizes.clip(1e-300)))[is_usable.any(1)]
    lags = int(np.clip(len(y) // _WINDOW, 3, _WINDOW)) if is_slow else 3
    variance = long_run_variance(scores - scores.mean(), lags)
    return float(scores.sum() / np.sqrt(variance)) if variance > 0 else 0.0


def _mean_before(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Of up to `_WINDOW` earlier rows of the same series; NaN where those have no value."""
    rows = np.arange(len(values))
    starts = np.maximum.accumulate(np.where(series != np.roll(series, 1), rows, 0))
    first = np.maximum(rows - _WINDOW, starts)
    sums, counts = (
        np.cumsum(np.vstack([np.zeros(values.shape[1]), each[:-1]]), axis=0)
        for each in (np.nan_to_num(values), ~np.isnan(values))
    )
    counts = counts - counts[first]
    return (sums - sums[first]) / np.where(counts > 0, counts, np.nan)


def _without_components(rows: np.ndarray, count: int) -> np.ndarray:
    if not 0 < count < min(rows.shape) or not rows.any():
        return rows
    axes = svds(rows, count, v0=np.ones(min(rows.shape)))[2]
    return rows - rows @ axes.T @ axes
