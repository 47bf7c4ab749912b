"""Statistics that reveal a fault at one node. Each is standard normal while the model holds.

- ``spike``: the reading's own score.
- ``step``: the next `WINDOW` errors, matched to those that a lasting step in the node's readings
  would cause (Willsky and Jones 1976). It peaks where the step begins.
- ``offset``: the mean score in the window about the row. It stays high while a shift lasts.
- ``scatter``: the mean squared score in that window.
"""

import numpy as np
from scipy import special

from bgrasp_pyg.results.surprises import Surprises
from bgrasp_pyg.statespace.innovations import Innovations

DETECTORS = ("spike", "step", "offset", "scatter")
WINDOW = 30
GATE = 1e-5
"""The filter turns away a reading whose tail probability is below this."""
# So that one spike cannot pass for a fault that lasts.
_CLIP = 3.0


def statistics(found: Surprises, series: np.ndarray) -> np.ndarray:
    """``[detectors, rows, channels]``, with NaN where there is no reading."""
    is_seen = ~np.isnan(found.scores)
    # Heavy-tailed errors are first given the Gaussian scores with their tail probabilities.
    normal = -special.ndtri(found.p.clip(1e-300) / 2) * np.sign(np.nan_to_num(found.scores))
    clipped = normal.clip(-_CLIP, _CLIP)
    with np.errstate(divide="ignore", invalid="ignore"):
        pulls = np.nan_to_num(found.pulls * clipped / found.scores)
    result = np.zeros((len(DETECTORS), *normal.shape))
    result[0] = normal
    for period, form in found.filters:
        signature, sds = _step_signature(form)
        for number in np.unique(series[period]):
            rows = period & (series == number)
            result[1, rows] = _matched(pulls[rows], signature, sds)
            counts = _window_sums(is_seen[rows]).clip(1)
            result[2, rows] = _window_sums(clipped[rows]) / np.sqrt(counts)
            # The cube root of a mean of squares is nearly Gaussian (Wilson and Hilferty 1931).
            root, variance = np.cbrt(_window_sums(clipped[rows] ** 2) / counts), 2 / (9 * counts)
            result[3, rows] = ((root - 1 + variance) / np.sqrt(variance)).clip(0)
    return np.where(is_seen, result, np.nan)


def _step_signature(form: Innovations) -> tuple[np.ndarray, np.ndarray]:
    """g ``[lags, channels, stepping channel]``, the errors after a unit step; and the sd
    ``[lags, channels]`` of the sum of ``g' S^-1 e`` up to each lag."""
    closed, gain, operator = (v.numpy() for v in (form.closed, form.gain, form.operator))
    state, errors = np.zeros_like(gain), []
    for _ in range(WINDOW):
        errors.append(np.eye(len(operator)) - operator @ state)
        state = closed @ state + gain
    signature = np.stack(errors)
    variances = (signature * (form.update.precision.numpy() @ signature)).sum(1)
    return signature, np.sqrt(variances.cumsum(0))


def _matched(pulls: np.ndarray, signature: np.ndarray, sds: np.ndarray) -> np.ndarray:
    total, rows = np.zeros_like(pulls), len(pulls)
    for lag, errors in enumerate(signature[:rows]):
        total[: rows - lag] += pulls[lag:] @ errors
    return total / sds[np.arange(rows)[::-1].clip(max=WINDOW - 1)]


def _window_sums(values: np.ndarray) -> np.ndarray:
    """Over the `WINDOW` rows about each row, or as many as there are."""
    sums, rows = np.vstack([0 * values[:1], values]).cumsum(0), np.arange(len(values))
    return sums[(rows + WINDOW // 2).clip(max=len(values))] - sums[(rows - WINDOW // 2).clip(0)]
