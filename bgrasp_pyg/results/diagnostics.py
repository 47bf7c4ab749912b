"""Intervals and diagnostics on plain arrays, the same under ArviZ 0.23 and 1.x."""

import functools
import warnings
from typing import Any

import numpy as np

from bgrasp_pyg.inference.running.convergence import ess_bulk, r_hat

__all__ = ["arviz", "ess_bulk", "hdi", "is_legacy_arviz", "pareto_smooth", "r_hat"]
HDI_PROBABILITY = 0.95


@functools.cache
def arviz() -> Any:
    """ArviZ, loaded on first use and without its notice about the 1.0 release."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def is_legacy_arviz() -> bool:
    return arviz().__version__.startswith("0.")


def hdi(draws: np.ndarray, probability: float = HDI_PROBABILITY) -> tuple[np.ndarray, np.ndarray]:
    """The shortest interval holding ``probability`` of ``[sample, ...]``, for all at once."""
    ordered = np.sort(draws, axis=0)
    span = min(int(probability * len(draws)), len(draws) - 1)
    start = (ordered[span:] - ordered[: len(draws) - span]).argmin(0)[None]
    return np.take_along_axis(ordered, start, 0)[0], np.take_along_axis(ordered, start + span, 0)[0]


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised Pareto-smoothed weights, and the tail's shape k. Above 0.7, distrust them."""
    finite = np.isfinite(log_weights)
    if finite.sum() < 25:
        return np.full(len(log_weights), 1 / len(log_weights)), np.inf
    smoothed, shape = log_weights[finite] - log_weights[finite].max(), 0.0
    if np.ptp(smoothed) > 1e-9:  # Equal weights have no tail to fit, and need no correction.
        try:
            fitted, shape = _psis(smoothed)
        except ValueError:  # A tail of tied weights has no shape.
            fitted, shape = smoothed, np.inf
        # Where ArviZ 0.23 gives infinity, 1.x gives NaN, which would pass every test against 0.7.
        shape = float(shape) if np.isfinite(shape) else np.inf
        smoothed = fitted if np.isfinite(fitted).all() else smoothed
    weights = np.zeros(len(log_weights))
    weights[finite] = np.exp(smoothed)
    return weights / weights.sum(), float(shape)


def _psis(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_legacy_arviz():
            return arviz().psislw(log_weights.copy())
        from arviz_stats.base import array_stats

        return array_stats.psislw(-log_weights)
