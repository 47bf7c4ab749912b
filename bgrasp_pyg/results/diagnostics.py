"""ArviZ's diagnostics on plain arrays, the same under ArviZ 0.23 and 1.x."""

import functools
import warnings
from typing import Any

import numpy as np
import xarray as xr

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


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat of ``[chain, draw, variable]``."""
    if len(draws) == 1:  # ArviZ wants two chains; one chain's halves can still disagree.
        half = draws.shape[1] // 2
        draws = np.concatenate([draws[:, :half], draws[:, -half:]])
    return _per_variable("rhat", draws, "rank")


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    return _per_variable("ess", draws, "bulk")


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if is_legacy_arviz():
                smoothed, shape = arviz().psislw(smoothed)
            else:
                from arviz_stats.base import array_stats

                smoothed, shape = array_stats.psislw(-smoothed)
    weights = np.zeros(len(log_weights))
    weights[finite] = np.exp(smoothed)
    return weights / weights.sum(), float(shape)


def _per_variable(function: str, draws: np.ndarray, method: str) -> np.ndarray:
    if draws.shape[2] == 0 or draws.shape[1] < 4:
        return np.full(draws.shape[2], np.nan)
    dataset = xr.Dataset({"values": (("chain", "draw", "variable"), draws)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(arviz(), function)(dataset, method=method)["values"].to_numpy()
