"""The variance of a sum of terms that are correlated over time."""

import numpy as np


def long_run_variance(deviations: np.ndarray, lags: int) -> float:
    """Of the sum of ``deviations``, whose mean is zero (Newey and West 1987)."""
    variance = deviations @ deviations
    for lag in range(1, lags + 1):
        variance += 2 * (1 - lag / (lags + 1)) * (deviations[lag:] @ deviations[:-lag])
    return float(variance)
