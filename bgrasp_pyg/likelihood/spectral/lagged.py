"""The middle of a long series, from sums that are taken once, so that its length costs nothing.

Away from the ends, a mode's readings have a Toeplitz precision whose entries fall as rho^lag. So
the series' ``-2 log p`` is that of its two ends joined together, plus, for each mode v::

    v' (level M + gain sum(rho^(k - 1) V[k])) v + n log(2 pi (high + low)^2 / 4)

    low^2, high^2 = q + s^2 (1 -+ a)^2          rho = (high - low) / (high + low)
    level = (1 - a)^2 / low^2                   gain = (a - rho) (1 - a rho) / (high low)

with a, q and s as in `Spectral`. ``M [N, N]`` sums the squares of the n middle rows about the
baseline. ``V[k]`` sums those of the changes over k rows, less that sum for the joined ends.
"""

import math
from typing import NamedTuple

import numpy as np

from bgrasp_pyg._internal.compiled import compiled
from bgrasp_pyg.likelihood.spectral.kernels import (
    BY_EIGENVALUE,
    BY_RATE,
    DECAY,
    VARIANCE,
    are_close,
)

END_ROWS = 24
# Of the last lag's weight times the largest squared reading, in units of a typical change.
_TOLERANCE = 1e-9
# One lag costs as much as N / 3 rows.
_LAGS_PER_ROW = 3


class LaggedStatistics(NamedTuple):
    """``sums [END_ROWS, N, N]`` holds M about ``centre [N]``, and then each V."""

    sums: np.ndarray
    centre: np.ndarray
    rows: int
    log_tolerance: float

    @classmethod
    def of(cls, y: np.ndarray) -> "LaggedStatistics | None":
        """``None`` unless ``y [rows, N]`` is long enough for its middle to be worth summing."""
        middle, size = y[END_ROWS:-END_ROWS], y.shape[1]
        if len(middle) < max(4 * END_ROWS, 3 * size):
            return None
        centre, ends = middle.mean(0), np.concatenate([y[:END_ROWS], y[-END_ROWS:]])
        sums = [_squares(middle - centre)] + [
            _squares(y[k:] - y[:-k]) - _squares(ends[k:] - ends[:-k]) for k in range(1, END_ROWS)
        ]
        largest, typical = np.abs(y - centre).max() ** 2, (np.diff(y, axis=0) ** 2).mean()
        if not 0 < typical < math.inf:
            return None
        return cls(np.stack(sums), centre, len(middle), math.log(_TOLERANCE * typical / largest))

    def lags_needed(self, rate: float, intensity: float, noise: float) -> int | None:
        """For the exact scheme with white forcing, where the slowest mode has the largest rho.

        ``rate`` and ``intensity`` are per step. ``None`` if the rows themselves are the cheaper.
        """
        a, q = math.exp(-rate), intensity * (-math.expm1(-2 * rate) / (2 * rate) if rate else 1.0)
        low, high = (math.sqrt(q + noise * (1 + sign * a) ** 2) for sign in (-1, 1))
        if not 0 < low <= high < 10 * low:
            return None
        rho = max((high - low) / (high + low), 1e-6)
        lags = math.ceil(self.log_tolerance / math.log(rho)) + 1
        pays = lags * len(self.centre) < _LAGS_PER_ROW * self.rows
        return lags if lags < END_ROWS and pays else None


def _squares(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows


@compiled
def _coefficients(a: float, q: float, noise: float, da: float, dq: float, d_noise: float) -> tuple:
    """rho, level, gain and the log variance, and then their slopes along the given direction."""
    low, high = math.sqrt(q + noise * (1 - a) ** 2), math.sqrt(q + noise * (1 + a) ** 2)
    d_log_low = (dq + (1 - a) * (d_noise * (1 - a) - 2 * noise * da)) / (2 * low**2)
    d_log_high = (dq + (1 + a) * (d_noise * (1 + a) + 2 * noise * da)) / (2 * high**2)
    rho, level = (high - low) / (high + low), ((1 - a) / low) ** 2
    gain = (a - rho) * (1 - a * rho) / (high * low)
    d_rho = (1 - rho**2) * (d_log_high - d_log_low) / 2
    d_level = -2 * (1 - a) * da / low**2 - 2 * level * d_log_low
    d_gain = ((da - d_rho) * (1 - a * rho) - (a - rho) * (a * d_rho + rho * da)) / (high * low)
    d_gain -= gain * (d_log_low + d_log_high)
    d_log_variance = 2 * (high * d_log_high + low * d_log_low) / (high + low)
    return rho, level, gain, 2 * math.log((high + low) / 2), d_rho, d_level, d_gain, d_log_variance


@compiled
def middle_terms(
    sums: np.ndarray,
    shift: np.ndarray,
    rows: int,
    values: np.ndarray,
    vectors: np.ndarray,
    table: np.ndarray,
    noise: float,
) -> tuple[float, np.ndarray, np.ndarray]:
    """``sums`` is ``[(1 + lags) N, N]``, and ``shift`` the centre less the baseline, by mode.

    Returns:
        The term above; the log likelihood's gradient in L, in the eigenbasis; and ``[4, modes]``,
        its gradients in the rate, the log intensity, the log noise variance and the baseline.
    """
    size, twice_loss = len(values), 0.0
    rho, products, images = np.empty(size), np.dot(sums, vectors), np.zeros((3 * size, size))
    for j in range(size):
        rho[j] = _coefficients(table[DECAY, 0, j], table[VARIANCE, 0, j], noise, 0.0, 0.0, 0.0)[0]
    # By Horner's rule, for each mode: M v, the sum over the lags, and that sum's slope in rho.
    for i in range(size):
        for k in range(len(sums) // size - 1, 0, -1):
            for j in range(size):
                images[2 * size + i, j] = images[2 * size + i, j] * rho[j] + images[size + i, j]
            for j in range(size):
                images[size + i, j] = images[size + i, j] * rho[j] + products[k * size + i, j]
    squares, lagged = np.dot(vectors.T, products[:size]), np.dot(vectors.T, images[size : 2 * size])
    turned = np.dot(vectors.T, images[2 * size :])

    forms, slopes, grad_mode = np.empty((size, size)), np.empty((size, size)), np.empty((4, size))
    for j in range(size):
        a, q = table[DECAY, 0, j], table[VARIANCE, 0, j]
        for i in range(size):
            squares[i, j] += rows * shift[i] * shift[j]
        # The directions are the rate, the log intensity, the log noise, and last L's eigenvalue.
        for way in range(4):
            by, is_scalar = BY_EIGENVALUE if way else BY_RATE, 0 < way < 3
            da = 0.0 if is_scalar else table[DECAY + by, 0, j]
            dq = q * (way == 1) if is_scalar else table[VARIANCE + by, 0, j]
            _, level, gain, log_variance, d_rho, d_level, d_gain, d_log_variance = _coefficients(
                a, q, noise, da, dq, noise * (way == 2)
            )
            for i in range(size) if way == 3 else range(j, j + 1):
                forms[i, j] = level * squares[i, j] + gain * lagged[i, j]
                slopes[i, j] = d_level * squares[i, j] + d_gain * lagged[i, j]
                slopes[i, j] += gain * d_rho * turned[i, j]
            slopes[j, j] += rows * d_log_variance
            grad_mode[way, j] = rows * level * shift[j] if way == 3 else -slopes[j, j] / 2
        twice_loss += forms[j, j] + rows * log_variance

    grad_laplacian = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            rise, mean_slope = forms[j, i] - forms[i, j], (slopes[i, j] + slopes[j, i]) / 2
            is_close = are_close(values[i], values[j], values[-1])
            grad_laplacian[i, j] = -(mean_slope if is_close else rise / (values[i] - values[j])) / 2
    return twice_loss, grad_laplacian, grad_mode
